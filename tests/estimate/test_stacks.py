"""What "auto" makes of a stack."""

import numpy as np
import pytest

import napari_surelet as sl
import simulated as sim
from napari_surelet.inputs.optics import auto_psf

VOXEL = (0.25, 0.1, 0.1)
FILE = {"na": 1.4, "wavelength": 0.52, "immersion_index": 1.518}


def observed(model, na=1.4, photons=300, **more):
    psf = model(na, 0.52, immersion_index=1.518, pixel_size=VOXEL, **more)
    return sim.cells(psf.kernel(), photons, seed=0), psf


def with_file(image, **optics):
    return sim.estimate(image, auto_psf(FILE | optics, "µm"), pixel_size=VOXEL)


def test_the_missing_cone_alone_gives_a_widefield_psf_with_its_aberration():
    image, true = observed(sl.Widefield, 1.2, spherical=-0.07)
    found = sim.estimate(image)
    assert (type(found.psf), found.reliable) == (sl.Widefield, True)
    assert "widefield-stack" in sim.codes(found)
    assert found.psf.fwhm == pytest.approx(true.fwhm, rel=0.2)
    assert found.psf.spherical == pytest.approx(-0.07, abs=0.025)


def test_a_files_aperture_and_aberration_are_refined():
    found = with_file(observed(sl.Widefield, 1.2, spherical=0.07)[0], mode="widefield")
    assert found.reliable
    assert found.psf.na == pytest.approx(1.2, abs=0.07)
    assert found.psf.spherical == pytest.approx(0.07, abs=0.025)


@pytest.mark.parametrize("mode", [None, "confocal"])
def test_a_sectioned_stack_gets_a_confocal_psf(mode):
    image, true = observed(sl.Confocal, 1.2, 30)
    found = with_file(image, mode=mode)
    assert (type(found.psf), found.reliable) == (sl.Confocal, True)
    assert found.psf.fwhm == pytest.approx(true.fwhm, rel=0.2)


def test_a_file_that_wrongly_says_widefield_is_overruled():
    found = with_file(observed(sl.Confocal, 1.2, 30)[0], mode="widefield")
    assert (type(found.psf), found.reliable) == (sl.Gaussian, False)
    assert "not-widefield" in sim.codes(found)


@pytest.mark.parametrize(
    ("planes", "axial", "why"),
    [(2, 6.5, "too few"), (8, 6.5, "too few"), (16, 0.1, "too far apart")],
)
def test_planes_that_show_no_axial_blur_are_taken_one_by_one(planes, axial, why):
    result = sl.deconvolve(
        sim.stack((planes, 80, 80), (axial, 3.5, 3.5)), axes="ZYX", resolution=(1, 2, 2)
    )
    assert (result.recipe.space, result.reliable, result.resolution) == ("YX", True, (2, 2))
    assert result.psf.fwhm == pytest.approx((3.5, 3.5), rel=0.06)
    assert why in result.notes[-1]


def test_flicker_does_not_hide_the_cone():
    image, _ = observed(sl.Widefield, photons=2000)
    flicker = np.random.default_rng(0).normal(1, 0.03, (len(image), 1, 1))
    assert type(sim.estimate(image * flicker).psf) is sl.Widefield
