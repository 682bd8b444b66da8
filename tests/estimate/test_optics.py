"""What "auto" does with the optics that a file states."""

import numpy as np
import pytest
from scipy import ndimage

import napari_surelet as sl
import simulated as sim
from napari_surelet.inputs.optics import auto_psf

OPTICS = {"na": 1.0, "wavelength": 0.52, "mode": "widefield"}


def limit(pixel_size):
    """Abbe's width in pixels, which a vectorial model exceeds a little."""
    return 0.51 * 0.52 / 1.0 / pixel_size


def estimate(image, pixel_size, **optics):
    return sim.estimate(image, auto_psf(OPTICS | optics, "µm"), pixel_size=pixel_size)


def test_an_image_that_hides_its_blur_takes_the_optics_own():
    image = sim.observed(lambda rng: sim.filaments(rng, (96, 96)), sim.jinc(limit(0.05)), -5)
    found = estimate(image, 0.05)
    assert (found.reliable, sim.codes(found)) == (True, ["psf-from-optics"])
    assert 1 <= found.psf.fwhm[0] / limit(0.05) < 1.15


def test_a_blur_beyond_the_optics_is_found_as_without_them():
    image = sim.observed(sim.filaments, sim.gaussian(5))
    found = estimate(image, 0.1)
    assert sim.codes(found) == ["optics-exceeded"]
    assert found.psf.fwhm == pytest.approx([5, 5], rel=0.06)


def test_optics_that_the_image_refutes_are_doubted_and_not_used():
    image = sim.observed(sim.filaments, sim.gaussian(3)).astype(np.float32)
    with pytest.warns(sl.ReliabilityWarning, match="check its pixel size"):
        result = sl.deconvolve(image, auto_psf(OPTICS, "µm"), pixel_size=0.02)
    assert max(result.psf.fwhm) < 3


@pytest.mark.parametrize("seed", range(3))
def test_an_even_sphere_that_a_black_level_cuts_does_not_break_into_specks(seed):
    z, y, x = np.indices((10, 32, 40), sparse=True)
    radius = np.sqrt((3 * (z - 4.3)) ** 2 + (y - 16) ** 2 + (x - 18) ** 2)
    light = ndimage.gaussian_filter(300.0 * (radius < 8), (0.5, 0.75, 0.75))
    stack = np.maximum(np.random.default_rng(seed).poisson(light) - 60, 0)
    psf = auto_psf(OPTICS | {"na": 0.95, "immersion_index": 1.0, "mode": "confocal"}, "µm")
    with pytest.warns(sl.ReliabilityWarning, match="the noise is understated"):
        result = sl.deconvolve(stack, psf, axes="ZYX", pixel_size=(0.4, 0.14, 0.14))
    assert result.image.sum() == pytest.approx(stack.sum(), rel=0.1)
    assert result.image[radius < 5].std() < 2 * stack[radius < 5].std()


@pytest.mark.parametrize(
    "optics", [{"na": None}, {"wavelength": None}, {"mode": "sted"}, {"na": 7.0}]
)
def test_optics_that_are_partial_or_set_no_limit_are_no_evidence(optics):
    image = sim.observed(sim.filaments, sim.gaussian(3))
    assert estimate(image, 0.02, **optics) == sim.estimate(image)
