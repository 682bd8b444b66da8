"""Haze that is drawn by a wide Gaussian, under objects whose light is known."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage, signal

import napari_surelet as sl
import simulated as sim
from napari_surelet.evidence.methods import methods_text

SIDE, PSF = 160, sl.Gaussian(3.0)
RADIUS = np.hypot(*np.indices((SIDE, SIDE)) - 80)


def cloud(side=SIDE, level=400):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(side, side)), 14)
    return level * np.exp(0.3 * field / field.std())


def observed(sharp, haze, fwhm=3):
    light = sim.blurred(sharp, sim.gaussian(fwhm)).clip(0) + haze
    return np.random.default_rng(1).poisson(light).astype(np.float32)


@pytest.fixture(scope="module")
def plane():
    return observed(8 * (sim.filaments(np.random.default_rng(2), (SIDE, SIDE)) - 10), cloud())


@pytest.fixture(scope="module")
def result(plane):
    return sl.deconvolve(plane, PSF, remove_haze=True)


def test_the_haze_is_found(result):
    assert np.std(result.haze - cloud()) < 0.3 * cloud().std()
    assert result.haze.mean() == pytest.approx(cloud().mean(), rel=0.12)


@pytest.mark.parametrize(
    "options", [{}, {"denoise": 0.3}, {"resolution": 2.5}, {"method": "multi-wiener"}]
)
def test_image_and_haze_add_up_to_the_plain_result(plane, options):
    plain, parted = (sl.deconvolve(plane, PSF, remove_haze=it, **options) for it in (False, True))
    assert plain.haze is None
    assert np.std(parted.image + parted.haze - plain.image) < 0.1 * np.sqrt(plane.mean())
    assert (parted.image + parted.haze).mean() == pytest.approx(plane.mean(), rel=1e-3)
    assert (parted.image.min() >= 0) == ("denoise" not in options)


@pytest.mark.parametrize(("radius", "fwhm"), [(12, 3), (45, 3), (45, 7)])
def test_an_even_nucleus_keeps_its_inside_and_gets_no_dark_rim(radius, fwhm):
    image = observed(1000.0 * (radius > RADIUS), cloud(), fwhm)
    result = sl.deconvolve(image, sl.Gaussian(fwhm), remove_haze=True)
    assert result.image[radius / 2 > RADIUS].mean() == pytest.approx(1000, rel=0.15)
    rim = abs(RADIUS - radius - 2 * fwhm) < fwhm
    assert np.mean((result.haze - cloud())[rim]) < 10
    assert result.image[radius + 3 * fwhm < RADIUS].mean() < 20


def test_a_faint_filament_survives():
    line = np.zeros((SIDE, SIDE))
    line[80] = 120
    restored = sl.deconvolve(observed(line, cloud()), PSF, remove_haze=True).image.mean(axis=1)
    assert restored[75:86].sum() == pytest.approx(120, rel=0.2)
    assert restored[80] > 10 * np.median(restored)


def test_neither_a_gain_nor_an_offset_changes_what_is_in_focus(plane, result):
    other = sl.deconvolve(0.01 * plane - 50, PSF, remove_haze=True)
    assert np.std(100 * other.image - result.image) < 0.01 * result.image.std()


@pytest.mark.parametrize("by_plane", [False, True])
def test_a_thin_stack_loses_the_light_of_what_lies_outside(by_plane):
    rng, scene = np.random.default_rng(0), np.zeros((27, 112, 112))
    scene[13] = 300 * (sim.filaments(rng, (112, 112)) - 10)
    scene[[1, 25]] = 9e3 * (sim.blobs(rng, (112, 112), 8) > 100)
    optics = sl.Widefield(1.3, 0.52, pixel_size=(0.25, 0.09, 0.09), reach=16)
    stack = rng.poisson(20 + signal.fftconvolve(scene, optics.kernel(), "same")[11:16].clip(0))
    options = {"psf": sl.Jinc(optics.fwhm[-1]) if by_plane else optics, "by_plane": by_plane}
    plain, parted = (
        sl.deconvolve(stack, axes="ZYX", remove_haze=it, **options) for it in (False, True)
    )
    truth = ndimage.gaussian_filter(scene[13], 0.7)
    before, after = (
        np.corrcoef(it.image[2].ravel(), truth.ravel())[0, 1] for it in (plain, parted)
    )
    assert after > max(before - 0.01, 0.9)
    assert parted.image[2][truth < 1].mean() < 0.5 * plain.image[2][truth < 1].mean()
    np.testing.assert_allclose(
        parted.image + parted.haze, plain.image, atol=2e-3 * plain.image.max()
    )


@pytest.mark.parametrize("fwhm", [3, 5])
def test_tiles_leave_no_seams(fwhm):
    side = 130 * fwhm
    image = observed(sim.nuclei(np.random.default_rng(0), (side, side), 20), cloud(side), fwhm)
    whole = sl.deconvolve(image, sl.Gaussian(fwhm), remove_haze=True, tile_shape=side)
    recipe = sl.Recipe.from_json(whole.recipe.to_json())
    tiled = recipe.apply(da.from_array(image, 200), tile_shape=side // 2)
    assert isinstance(tiled.haze, da.Array)
    tiled = tiled.compute()
    for ours, theirs in ((tiled.image, whole.image), (tiled.haze, whole.haze)):
        assert abs(ours - theirs).max() < 0.3 * np.sqrt(image.mean())


def test_blank_pixels_stay_blank_and_masked_ones_leave_no_trace(plane, result):
    spoilt, mask = plane.copy(), RADIUS < 6
    spoilt[mask], spoilt[:20, :20] = 1e5, np.nan
    parted = result.recipe.apply(spoilt, mask=mask, uncertainty=True)
    for pixels in (parted.image, parted.haze, parted.uncertainty):
        np.testing.assert_array_equal(np.isnan(pixels), np.isnan(spoilt))
    assert np.nanstd(parted.haze - result.haze) < 0.1 * cloud().std()


def test_a_flux_is_that_of_the_image_without_its_haze(plane, result):
    found = sl.measure_flux(plane, result, RADIUS < 20, probes=3)
    assert found.flux[0] == pytest.approx(result.image[RADIUS < 20].sum(), rel=1e-3)


def test_the_methods_paragraph_tells_of_it(result):
    assert "Light from out of focus was subtracted" in methods_text(result)[0]


def test_a_line_is_refused(plane):
    with pytest.raises(sl.InputError, match="remove_haze needs planes"):
        sl.deconvolve(plane[0], remove_haze=True)
