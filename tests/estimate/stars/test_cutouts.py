import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_surelet.estimate.stars.cutouts import average, centred, cut_out, offsets

GRID, NOISE = offsets([12, 12]), 0.01
CORE = np.hypot(*GRID) <= 4


def spot(place=(0, 0), fwhm=4):
    return 16.0 ** -np.sum((GRID.T - place) ** 2 / fwhm**2, axis=-1).T


def noisy(count):
    return spot() + np.random.default_rng(0).normal(0, NOISE, (count, *CORE.shape))


@given(st.floats(-2, 2), st.floats(-2, 2))
def test_a_source_is_moved_to_the_middle(y, x):
    moved = centred(spot((y, x)), np.array([y, x]))
    assert abs(moved - spot())[CORE].max() < 0.002


def test_what_lies_beyond_the_image_is_unknown():
    cutout = cut_out(np.arange(9, dtype="f").reshape(3, 3), (0, 2), offsets([1, 1]))
    np.testing.assert_array_equal(cutout, [[np.nan] * 3, [1, 2, np.nan], [4, 5, np.nan]])


def test_the_mean_has_the_noise_of_its_number_and_the_halves_show_that():
    found = average(noisy(16), np.full(16, NOISE), CORE)
    assert np.sqrt(np.mean((found.mean - spot()) ** 2)) == pytest.approx(NOISE / 4, rel=0.1)
    assert found.error.std() == pytest.approx(NOISE / 4, rel=0.1)


def test_a_neighbour_that_half_of_the_sources_have_stays_out():
    cutouts = noisy(6)
    cutouts[:3] += spot((0, 9))
    assert abs(average(cutouts, np.full(6, NOISE), CORE).mean - spot()).max() < 4 * NOISE


def test_a_wider_source_is_left_out():
    cutouts = noisy(6)
    cutouts[2] += spot(fwhm=5.5) - spot()
    assert average(cutouts, np.full(6, NOISE), CORE).kept.tolist() == [1, 1, 0, 1, 1, 1]
