"""What "auto" makes of a stack."""

import numpy as np
import pytest
from scipy import ndimage, signal

import napari_surelet as sl
import simulated as sim
from napari_surelet.inputs.optics import auto_psf
from napari_surelet.numerics.arrays import central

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


def test_a_file_that_wrongly_says_widefield_is_followed_but_doubted():
    found = with_file(observed(sl.Confocal, 1.2, 30)[0], mode="widefield")
    assert (type(found.psf), found.reliable) == (sl.Widefield, False)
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
    assert result.psf.fwhm == pytest.approx((3.5, 3.5), rel=0.1)
    assert why in result.notes[-1]


def test_flicker_does_not_hide_the_cone():
    image, _ = observed(sl.Widefield, photons=2000)
    flicker = np.random.default_rng(0).normal(1, 0.03, (len(image), 1, 1))
    assert type(sim.estimate(image * flicker).psf) is sl.Widefield


def body(kind, shape=(44, 112, 112)):
    z, y, x = np.indices(shape, sparse=True)
    rng = np.random.default_rng(0)
    texture = np.exp(4 * ndimage.gaussian_filter(rng.normal(size=shape), (0.7, 1.5, 1.5)))
    centres = [(56, 56)] if kind == "nucleus" else rng.uniform(0, 112, (14, 2))
    squares = np.min([(y - down) ** 2 + (x - across) ** 2 for down, across in centres], axis=0)
    radius = np.sqrt(6 * (z - 22) ** 2 + squares)
    inside = texture * (radius < (20 if kind == "nucleus" else 11))
    return np.exp(-inside) if kind == "dark" else inside + 0.02


@pytest.mark.parametrize("kind", ["nucleus", "layer", "dark"])
@pytest.mark.parametrize("pixel", [0.04, 0.14])
@pytest.mark.parametrize("model", [sl.Widefield, sl.Confocal])
def test_the_kind_of_microscope_is_found(model, pixel, kind):
    psf = model(1.2, 0.52, immersion_index=1.518, pixel_size=(2.5 * pixel, pixel, pixel))
    kernel = central(psf.kernel(), (21, 55, 55))
    scene = np.pad(body(kind), np.array(kernel.shape)[:, None] // 2, "edge")
    light = signal.fftconvolve(scene, kernel, "valid")[10:-10, 16:-16, 16:-16]
    stack = np.random.default_rng(1).poisson(1000 * light / light.max())
    assert isinstance(sim.estimate(stack).psf, sl.Widefield) == (model is sl.Widefield)


@pytest.mark.parametrize("lean", [(0, 1.2), (-0.8, 0)])
def test_the_raw_scan_of_a_light_sheet_gets_a_psf_that_leans(lean):
    rng = np.random.default_rng(0)
    upright = ndimage.gaussian_filter(10 * sim.stars(rng, (32, 128, 128), 0.002), 1.3)
    planes = [ndimage.shift(it, np.multiply(lean, z - 16)) for z, it in enumerate(upright)]
    kernel = sim.estimate(rng.poisson(np.array(planes)[:, 20:-20, 20:-20].clip(0))).psf.kernel()
    spread = np.cov(np.indices(kernel.shape).reshape(3, -1), aweights=kernel.ravel().clip(0))
    assert spread[0, 1:] / spread[0, 0] == pytest.approx(lean, abs=0.3)
