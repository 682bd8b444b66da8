import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_surelet.estimate.spectrum import measure_spectrum


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def level(spectrum, lowest=0.0):
    bins = spectrum.bins
    return np.average(bins.power, weights=bins.counts * (bins.radius > lowest))


@given(st.sampled_from([(30_000,), (201, 149), (9, 61, 64)]), st.floats(0.01, 100))
def test_white_noise_reads_its_variance(shape, sigma):
    spectrum = measure_spectrum([sigma * (noise(shape) + 40)])
    assert level(spectrum) == pytest.approx(sigma**2, rel=0.04)


def test_a_wave_lands_in_the_bin_of_its_frequency():
    y, x = np.indices((128, 128))
    bins = measure_spectrum([np.cos(0.9 * y + 0.5 * x).astype(np.float32)]).bins
    assert bins.frequencies[:, bins.power.argmax()] == pytest.approx([0.9, 0.5], abs=0.06)


def test_the_borders_of_a_ramp_leave_the_floor_alone():
    image = noise((128, 128)) + 5 * np.arange(128, dtype=np.float32)
    assert level(measure_spectrum([image]), 1) == pytest.approx(1, rel=0.05)


def test_counts_give_the_scatter_of_the_bins():
    bins = measure_spectrum([noise((128, 128), seed) for seed in range(3)]).bins
    # A frequency and its opposite are one value, and its neighbours share in it by the window.
    assert 0.6 < np.mean((bins.power - 1) ** 2 * bins.counts) < 1.2


def test_the_smear_of_a_hann_window_is_its_closed_form():
    smear = measure_spectrum([noise((24, 32, 32))]).smear
    assert smear == pytest.approx(4 * np.pi**2 / 3 / np.array([24, 32, 32]) ** 2, rel=0.01)


def test_row_noise_is_left_out_of_the_bins():
    assert not measure_spectrum([noise((128, 128))]).striped
    for lines in ((128, 1), (1, 128)):
        spectrum = measure_spectrum([noise((128, 128)) + noise(lines, 1)])
        assert spectrum.striped
        assert level(spectrum, 1) == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(
    "gap", [np.s_[3::17, 5::13], np.s_[:, 70], np.s_[60:90, 40:100], np.s_[:, 110:]]
)
def test_gaps_in_a_bright_scene_add_no_power_to_the_floor(gap):
    image = 300 * ndimage.gaussian_filter(noise((160, 160), 1), 3) + noise((160, 160))
    image[gap] = np.nan
    before = image.copy()
    assert level(measure_spectrum([image]), 2) == pytest.approx(1, rel=0.06)
    np.testing.assert_array_equal(image, before)


@pytest.mark.parametrize("value", [0.1, np.nan])
def test_a_flat_or_blank_patch_has_no_power(value):
    assert not measure_spectrum([np.full((20, 20), value, np.float32)]).power.any()
