import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_surelet as sl
from fields import rms
from napari_surelet import evidence
from napari_surelet.tiling.colour_filter import Bayer

FWHM, SKY = 5.0, np.array([[50, 100], [100, 30]])
CORNERS = [np.s_[y::2, x::2] for y in (0, 1) for x in (0, 1)]


def raw_frame(shape=(161, 150)):
    """Stars of many colours through an RGGB filter, with photon noise."""
    rng, mean = np.random.default_rng(0), np.zeros(shape)
    stars = 2e4 * (rng.random(shape) < 0.003)
    for corner, sky in zip(CORNERS, SKY.flat, strict=True):
        coloured = stars * rng.uniform(0.3, 1, shape)
        mean[corner] = sky + ndimage.gaussian_filter(coloured, FWHM / 2.3548)[corner]
    return rng.poisson(mean).astype(np.float32)


RAW = raw_frame()


@pytest.fixture(scope="module")
def result():
    return sl.deconvolve(RAW, sl.Gaussian(FWHM), color_filter="bayer")


def test_each_colour_keeps_its_light_and_gets_sharper(result):
    assert (result.psf, result.resolution) == (sl.Gaussian((FWHM, FWHM)), (3, 3))
    for corner, sky in zip(CORNERS, SKY.flat, strict=True):
        assert result.image[corner].sum() == pytest.approx(RAW[corner].sum(), rel=0.01)
        assert np.median(result.image[corner]) == pytest.approx(sky, abs=3)
        assert result.image[corner].std() > 1.3 * RAW[corner].std()


def test_no_colour_leaks_into_another(result):
    brighter = RAW.copy()
    brighter[CORNERS[0]] += 20
    changed = result.recipe.apply(brighter).image != result.image
    assert [changed[corner].any() for corner in CORNERS] == [True, False, False, False]


@settings(max_examples=5)
@given(st.integers(40, 160), st.integers(40, 149))
def test_tiles_of_any_parity_and_a_stored_recipe_give_the_same(result, rows, columns):
    recipe = sl.Recipe.from_json(result.recipe.to_json())
    tiled = recipe.apply(da.from_array(RAW, 37), tile_shape=(rows, columns))
    assert (tiled.reliable, rms(tiled.image.compute() - result.image) < 1) == (True, True)


@pytest.mark.parametrize("boundary", ["periodic", "symmetric"])
def test_stated_borders_are_those_of_each_plane(boundary):
    frame, options = RAW[:160], {"boundary": boundary, "method": "wiener"}
    whole = sl.deconvolve(frame, sl.Gaussian(FWHM), color_filter="bayer", **options)
    planes = np.stack([frame[corner] for corner in CORNERS])
    apart = sl.deconvolve(planes, sl.Gaussian(FWHM / 2), axes="TYX", **options).image
    assert rms(np.stack([whole.image[corner] for corner in CORNERS]) - apart) < 0.5


def test_a_blind_psf_is_in_the_pixels_of_the_frame():
    found = sl.estimate_psf(RAW, "gaussian", color_filter="bayer")
    assert found.psf.fwhm == pytest.approx((FWHM, FWHM), rel=0.08)
    assert "Bayer" in evidence.report(RAW, found)


@pytest.mark.parametrize(
    "model",
    [sl.Moffat(3, 2.5), sl.Anisotropic(4, 3, 30), sl.Widefield(1.2, 0.5, pixel_size=0.07)],
)
def test_any_model_doubles_in_width(model):
    model = model.resolve(2, None)
    assert Bayer().on_frame(model).fwhm == pytest.approx(2 * np.array(model.fwhm), rel=0.06)


def test_the_evidence_finds_no_fault(result):
    residual = evidence.residual(RAW, result)
    assert (residual.consistent, residual.image.std()) == (True, pytest.approx(1, abs=0.15))
    assert "Each colour of the Bayer frame" in evidence.report(RAW, result)


def test_a_mosaic_that_is_not_declared_is_doubted_whatever_gives_the_psf():
    grey = sl.deconvolve(RAW[::2, ::2], sl.Gaussian(FWHM / 2))
    with pytest.warns(sl.ReliabilityWarning, match='color_filter="bayer"'):
        assert not sl.deconvolve(RAW, sl.Gaussian(FWHM)).reliable
    with pytest.warns(sl.ReliabilityWarning, match="colour mosaic"):
        assert not grey.recipe.apply(RAW).reliable
    with pytest.warns(sl.ReliabilityWarning, match="residual") as caught:
        sl.deconvolve(RAW, sl.Gaussian(FWHM), color_filter="none")
    assert "mosaic" not in str(caught[0].message)


@pytest.mark.parametrize("sigma", [0.8, 1.1])
def test_a_mosaic_is_doubted_where_bright_stars_make_it_pass_for_noise(sigma):
    rng, shape = np.random.default_rng(0), (192, 192)
    stars = 5e5 * (rng.random(shape) < 0.003) * rng.random(shape) ** 6
    filters = np.tile([[1, 0.7], [0.5, 1]], (96, 96))
    raw = rng.poisson(filters * (150 + ndimage.gaussian_filter(stars, sigma)))
    with pytest.warns(sl.ReliabilityWarning, match="colour mosaic"):
        assert not sl.deconvolve(raw).reliable


def test_a_psf_that_is_too_wide_is_named_in_the_pixels_of_the_frame():
    with pytest.warns(sl.ReliabilityWarning, match="FWHM of 1[01].* allows about [456]"):
        sl.deconvolve(RAW, sl.Gaussian(2.1 * FWHM), color_filter="bayer")


@pytest.mark.parametrize("noise", [0, 10])
def test_faint_columns_and_a_sharp_scene_are_no_mosaic(noise):
    rng = np.random.default_rng(0)
    scene = ndimage.gaussian_filter(1e4 * rng.random((96, 96)) ** 40, 0.7)
    frame = scene + noise * (rng.standard_normal((96, 96)) + 0.3 * (-1) ** np.arange(96))
    assert sl.deconvolve(frame, sl.Gaussian(1.65), method="wiener").reliable


def test_a_stack_is_no_bayer_frame():
    with pytest.raises(sl.InputError, match="color_filter"):
        sl.deconvolve(np.ones((8, 8, 8)), axes="ZYX", color_filter="bayer")


def test_a_note_names_the_better_way(result):
    assert any("debayer the frame first" in note for note in result.notes)
    assert result.reliable
