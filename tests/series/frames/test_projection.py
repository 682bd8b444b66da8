import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_surelet.series.frames import asterisms
from napari_surelet.series.frames.projection import Footprint, affine, mapped, resampled, turned

WHOLE, INNER = (slice(0, 64),) * 2, (slice(20, 44),) * 2
angles, shifts = st.floats(-4, 4), st.tuples(st.floats(-4, 4), st.floats(-4, 4))


@given(angles, shifts, st.floats(-5e-4, 5e-4))
def test_a_cubic_surface_is_interpolated_exactly(angle, shift, perspective):
    def cubic(places):
        y, x = np.moveaxis(places / 32 - 1, -1, 0)
        return y**3 - 2 * x * y**2 + x

    matrix = turned(angle, (32, 32), np.add(shift, 32))
    matrix[2, 0] = perspective
    places = np.moveaxis(np.indices((64, 64)), 0, -1)
    found = resampled(cubic(places).astype("f"), matrix, INNER)
    np.testing.assert_allclose(found, cubic(mapped(matrix, places[INNER])), atol=3e-4)


@given(shifts)
def test_a_shift_keeps_the_flux_and_moves_the_centroid(shift):
    point = np.zeros((64, 64), "f")
    point[32, 32] = 1
    moved = resampled(point, affine(1, shift), INNER)
    assert moved.sum() == pytest.approx(1, abs=1e-5)
    centroid = np.tensordot(np.mgrid[INNER], moved)
    np.testing.assert_allclose(centroid, np.subtract(32, shift), atol=3e-3)


def test_a_stack_is_moved_along_z_too_and_is_unknown_beyond_its_ends():
    z, y, x = np.indices((16, 64, 64), "f")
    moved = resampled(z + 2 * y - x, affine(1, (2.5, 1, -3)), (slice(0, 16), *INNER))
    np.testing.assert_allclose(moved[2:9], (z + 2 * y - x + 7.5)[2:9, *INNER], atol=1e-3)
    assert np.isnan(moved[13:]).all()


def test_the_noise_that_is_left_is_as_stated():
    noise = np.random.default_rng(0).standard_normal((256, 256), "f")
    matrix, region = affine(1, (0.5, 0.25)), (slice(8, 248),) * 2
    stated = Footprint(matrix, region, noise.shape).noise_left.mean()
    assert resampled(noise, matrix, region).var() == pytest.approx(stated, rel=0.02)


def test_a_saturated_star_gets_no_dark_ring():
    star = np.zeros((64, 64), "f")
    star[30:34, 30:34] = 1000
    assert np.nanmin(resampled(star, affine(1, (0.5, 0.5)), WHOLE, dip=2)) == -2


@given(angles, st.floats(0.9, 1.1), st.booleans())
def test_stars_are_matched_at_any_angle_when_half_are_others(angle, zoom, mirrored):
    rng = np.random.default_rng(0)
    own = rng.uniform(0, 500, (60, 2))
    matrix = affine((zoom, -zoom if mirrored else zoom), (7, -40)) @ turned(angle)
    other = np.where(own[:, :1] < 250, mapped(matrix, own), 2000 + rng.uniform(0, 400, (60, 2)))
    found = asterisms.matched(*(it @ (1j, 1) for it in (own, rng.permutation(other))))
    np.testing.assert_allclose(found, matrix, atol=1e-6)


@given(st.integers(0, 1000), st.sampled_from([100, 500]))
def test_unrelated_stars_are_not_matched_however_crowded(seed, side):
    assert (
        asterisms.matched(*np.random.default_rng(seed).uniform(0, side, (2, 60, 2)) @ (1j, 1))
        is None
    )
