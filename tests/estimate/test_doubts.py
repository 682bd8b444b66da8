"""The check of a PSF that was given."""

import re

import pytest

import napari_surelet as sl
import simulated as sim

SCENES = [sim.stars, sim.filaments, sim.nuclei, sim.photograph]


@pytest.mark.parametrize("bsnr", [15, 40])
@pytest.mark.parametrize("share", [0.7, 1])
@pytest.mark.parametrize("scene", SCENES)
def test_a_psf_that_is_not_too_wide_passes(scene, share, bsnr):
    image = sim.observed(scene, sim.gaussian(4), bsnr)
    assert sl.deconvolve(image, sl.Gaussian(4 * share), lazy=True).reliable


@pytest.mark.parametrize(
    ("psf", "kernel"),
    [
        (sl.Anisotropic(9, 4.5, 45), sim.gaussian(9, 4.5, 45)),
        (sl.Motion(11, 0, 0.7), sim.trail(11, 0)),
        (sl.Motion(11, 30, 0.7), sim.trail(11, 30)),
        (sl.Defocus(9), sim.disc(9)),
    ],
    ids=["ellipse", "level", "slanting", "disc"],
)
@pytest.mark.parametrize("scene", [sim.filaments, sim.photograph])
def test_a_true_psf_passes_whatever_its_shape(scene, psf, kernel):
    assert sl.deconvolve(sim.observed(scene, kernel, 35), psf, lazy=True).reliable


@pytest.mark.parametrize("fwhm", [6.5, 40])
@pytest.mark.parametrize("scene", SCENES)
def test_one_that_is_too_wide_is_used_and_marked_with_the_width_allowed(scene, fwhm):
    with pytest.warns(sl.ReliabilityWarning, match="too wide"):
        result = sl.deconvolve(sim.observed(scene, sim.gaussian(4)), sl.Gaussian(fwhm), lazy=True)
    assert (result.reliable, result.psf.fwhm) == (False, (fwhm, fwhm))
    assert 3.5 < float(re.search(r"allows about ([\d.]+)", result.notes[0])[1]) < 6


@pytest.mark.parametrize("method", ["adaptive", "multi-wiener", "wiener"])
def test_every_method_and_every_recipe_is_checked(method):
    wide, sharp = (sim.observed(sim.filaments, sim.gaussian(fwhm)) for fwhm in (6, 3.5))
    noise = sl.estimate_noise(wide).sigma
    sharp = sharp * noise / sl.estimate_noise(sharp).sigma
    with pytest.warns(sl.ReliabilityWarning, match="too wide.*narrow it"):
        sl.deconvolve(sharp, sl.Gaussian(6), method=method, lazy=True)
    recipe = sl.deconvolve(wide, sl.Gaussian(6), method=method, lazy=True).recipe
    with pytest.warns(sl.ReliabilityWarning, match="too wide.*fit a recipe"):
        assert not recipe.apply(sharp, lazy=True).reliable


@pytest.mark.parametrize("fwhm", [(6, 6, 6), (12, 3, 3)])
def test_a_stack_is_checked_along_and_across_its_planes(fwhm):
    stack = sim.stack((40, 64, 64), (6, 3, 3))
    assert sl.deconvolve(stack, sl.Gaussian((6, 3, 3)), lazy=True).reliable
    with pytest.warns(sl.ReliabilityWarning, match="too wide"):
        sl.deconvolve(stack, sl.Gaussian(fwhm), lazy=True)


@pytest.mark.parametrize("lateral", [0.75, 1.2, 1.6])
def test_a_stack_whose_pixels_undersample_the_psf_is_still_checked_in_depth(lateral):
    stack = sim.stack((48, 64, 64), (5, lateral, lateral))
    assert sl.deconvolve(stack, sl.Gaussian((5, lateral, lateral)), lazy=True).reliable
    with pytest.warns(sl.ReliabilityWarning, match=r"allows about [4-7]\.?\d* ×"):
        sl.deconvolve(stack, sl.Gaussian((10, lateral, lateral)), lazy=True)
