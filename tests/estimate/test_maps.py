import numpy as np
import pytest
from scipy import ndimage

import napari_surelet as sl
import simulated as sim

CLEAN = sim.blurred(sim.filaments(np.random.default_rng(0)), sim.gaussian(4))
NOISE = np.random.default_rng(1).normal(size=CLEAN.shape)


@pytest.mark.parametrize("noisy", [np.s_[:, 150:], np.s_[:, 7::40], np.s_[3::11, 5::13]])
def test_pixels_that_a_map_calls_noisy_do_not_spoil_the_estimate(noisy):
    sigma = np.ones(CLEAN.shape)
    sigma[noisy] = 40
    found = sim.estimate(CLEAN + sigma * NOISE, variance=sigma**2)
    assert (found.reliable, found.psf.fwhm) == (True, pytest.approx((4, 4), rel=0.05))


def test_a_map_of_photon_noise_leaves_the_stars_in_view():
    light = sim.blurred(30 * sim.stars(np.random.default_rng(0)) - 590, sim.moffat(4))
    found = sim.estimate(light + np.sqrt(light) * NOISE, variance=light)
    assert sim.codes(found) == ["psf-from-stars"]
    assert found.psf.fwhm == pytest.approx((4, 4), rel=0.03)


def test_a_map_from_before_resampling_is_scaled_to_the_pixels():
    # The mean of four pixels has a quarter of their variance.
    image = ndimage.shift(CLEAN + 2 * NOISE, 0.5, order=1, mode="nearest")
    result = sl.deconvolve(image, variance=np.full(image.shape, 4.0), lazy=True)
    assert (result.reliable, result.noise.sigma) == (True, pytest.approx(1, rel=0.12))


def test_a_map_that_overstates_white_noise_is_doubted():
    found = sim.estimate(CLEAN + NOISE, variance=np.full(CLEAN.shape, 9.0))
    assert (found.reliable, sim.codes(found)[0]) == (False, "noise-overstated")
