import numpy as np
import pytest

import napari_surelet as sl
from fields import blur, filaments, noisy
from napari_surelet.restore.adaptive.streaks import excess_power

PSF = sl.Gaussian((10, 10))
SCENE = 30 * blur(filaments((400, 400)), PSF.kernel())


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("deviation", [0, 0.3])
def test_an_offset_in_each_line_raises_the_power_by_its_variance_over_a_psf(axis, deviation):
    offsets = np.expand_dims(deviation * np.random.default_rng(3).normal(size=400), axis)
    # White noise of variance 1 keeps the sum of the squared taps, and an offset keeps all of its.
    pixels = 1 / np.sum(PSF.kernel().sum(axis=0) ** 2)
    found = excess_power([noisy(SCENE, 1) + offsets], PSF, (2, 2))
    assert found == pytest.approx(1 + deviation**2 * pixels, rel=0.15)


def test_nothing_is_measured_without_bins_or_without_noise():
    assert excess_power([noisy(SCENE, 1)], PSF, (1, 1)) == 1
    assert excess_power([np.zeros((40, 40)), np.full((5, 40), np.nan)], PSF, (2, 2)) == 1


def test_a_scan_whose_lines_flicker_is_not_taken_for_a_failure_of_the_network():
    rng = np.random.default_rng(0)
    observed = rng.poisson(SCENE / 10 * rng.normal(1, 0.05, (400, 1)))
    assert not sl.deconvolve(observed, PSF).notes
