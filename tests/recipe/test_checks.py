"""The flag falls for what a result leaves unexplained, and a doubtful result is still of use."""

import numpy as np
import pytest
import skimage
from scipy import ndimage

import napari_surelet as sl
import simulated as sim
from fields import blur, counted, rms, stars

DOUBTED = pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")


def test_a_psf_of_the_wrong_shape_leaves_a_residual_that_is_reported():
    image = sim.observed(sim.stars, sim.gaussian(2), 45)
    ghost = np.pad(sim.gaussian(2), 6)
    with pytest.warns(sl.ReliabilityWarning, match="residual of"):
        assert not sl.deconvolve(image, ghost + np.roll(ghost, 6, 1), lazy=True).reliable


@DOUBTED
@pytest.mark.parametrize(
    ("scene", "fwhm", "bsnr"),
    [
        (sim.cloud, 5, -12),
        (lambda _: skimage.transform.downscale_local_mean(skimage.data.camera(), 2), 0.8, 20),
        (sim.stars, 1, 20),
        (sim.filaments, 0.8, 20),
        (sim.filaments, 1, 40),
        (lambda rng: sim.nuclei(rng, radius=3), 5, 30),
        (lambda rng: sim.photograph(rng, (40, 40)), 4, 15),
    ],
)
def test_a_result_from_poor_evidence_is_no_worse_than_its_input(scene, fwhm, bsnr):
    truth, image = scene(np.random.default_rng(0)), sim.observed(scene, sim.gaussian(fwhm), bsnr)
    assert rms(sl.deconvolve(image).image - truth) < 1.03 * rms(image - truth)


@DOUBTED
@pytest.mark.parametrize("fwhm", [0.9, 1.2])
def test_stars_of_one_pixel_are_neither_hot_pixels_nor_noise(fwhm):
    scene, places, fluxes = stars(320)
    result = sl.deconvolve(counted(blur(scene, sim.gaussian(fwhm))))
    found = 25 * ndimage.uniform_filter(result.image - 50, 5)[tuple(places.T)]
    assert result.bad_pixels.hot == 0
    np.testing.assert_allclose(found, fluxes, rtol=0.1)
