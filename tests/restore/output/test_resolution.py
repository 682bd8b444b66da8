"""The result as a Gaussian PSF of a stated width shows it."""

import json

import numpy as np
import pytest
from scipy import ndimage

import napari_surelet as sl
from fields import FWHM_PER_SIGMA, blur, counted, gaussian, noisy, photograph, stars
from napari_surelet.restore import METHODS

PSF = sl.Gaussian(4)
OBSERVED = noisy(blur(photograph(80), gaussian(1.7, 1.7)), 2)


@pytest.mark.parametrize(
    ("fwhm", "expected"), [(1.2, 1.2), (2, 1.5), ((4, 7), 3.5), ((2.5, 8), (2.5, 4))]
)
@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
def test_auto_is_half_the_psf_and_round_as_far_as_the_pixels_and_the_psf_allow(fwhm, expected):
    result = sl.deconvolve(OBSERVED, sl.Gaussian(fwhm), lazy=True)
    assert result.resolution == pytest.approx(np.broadcast_to(expected, 2))


def test_a_doubtful_psf_is_sharpened_half_as_far():
    with pytest.warns(sl.ReliabilityWarning):
        result = sl.deconvolve(noisy(blur(photograph(24), gaussian(2, 2)), 1), "gaussian")
    assert result.resolution == pytest.approx(np.multiply(result.psf.fwhm, 0.75))


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"adaptive"}))
def test_auto_is_0_for_a_method_without_training(method):
    assert sl.deconvolve(OBSERVED, PSF, method=method, lazy=True).resolution == (0, 0)


def test_a_stack_has_a_resolution_along_z_too():
    scene = np.full((21, 32, 32), 10.0)
    scene[10, 16, 16] = 1e6
    stack = np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, 1.5))
    result = sl.deconvolve(stack, sl.Gaussian(3.532), axes="ZYX", resolution=(3.5, 2.5, 3))
    assert sl.Measured(result.image).fwhm == pytest.approx((3.5, 2.5, 3), rel=0.12)


@pytest.mark.parametrize("tile_shape", [None, (30, 80)])
@pytest.mark.parametrize(("boundary", "mode"), [("auto", "reflect"), ("periodic", "wrap")])
def test_it_is_the_sharpest_result_under_a_gaussian(boundary, mode, tile_shape):
    sharpest = sl.deconvolve(OBSERVED, PSF, method="wiener", boundary=boundary)
    result = sharpest.recipe.apply(OBSERVED, resolution=(2, 9), tile_shape=tile_shape)
    expected = ndimage.gaussian_filter(sharpest.image, np.divide((2, 9), FWHM_PER_SIGMA), mode=mode)
    np.testing.assert_allclose(result.image, expected, atol=0.6 if tile_shape else 0.15)


def test_widths_follow_the_images_axes_and_are_reported_in_zyx_order():
    result = sl.deconvolve(OBSERVED, PSF, axes="XY", resolution=(3, 2), lazy=True)
    assert result.resolution == result.channels[0].resolution == (2, 3)


def test_faint_and_bright_stars_have_the_stated_peak():
    scene, places, fluxes = stars()
    image = sl.deconvolve(
        counted(blur(scene, PSF.resolve(2, None).kernel())), PSF, resolution=2.5
    ).image
    expected = fluxes / (2 * np.pi * (2.5 / FWHM_PER_SIGMA) ** 2)
    np.testing.assert_allclose(image[tuple(places.T)] - 50, expected, rtol=0.2)


def test_a_recipe_keeps_its_resolution_and_names_its_network():
    result = sl.deconvolve(OBSERVED, PSF, resolution=2.7)
    text = result.recipe.to_json()
    assert json.loads(text)["channels"][0]["parameters"]["network"] == "small-1"
    again = sl.Recipe.from_json(text).apply(OBSERVED)
    assert again.resolution == (2.7, 2.7)
    np.testing.assert_array_equal(again.image, result.image)


@pytest.mark.parametrize("bad", [-1, np.nan, np.inf, 1e6, "sharp", True, (1, 2, 3)])
def test_a_resolution_that_is_no_width_is_refused(bad):
    with pytest.raises(sl.InputError, match="resolution"):
        sl.deconvolve(OBSERVED, PSF, resolution=bad)


def test_trailed_stars_come_out_round():
    scene, places, _ = stars()
    image = sl.deconvolve(counted(blur(scene, gaussian(1.3, 2))), gaussian(1.3, 2)).image - 50
    tall, wide = sl.Measured(sum(image[y - 8 : y + 9, x - 8 : x + 9] for y, x in places)).fwhm
    assert wide / tall == pytest.approx(1, abs=0.08)


def test_it_is_round_in_the_sample_where_pixels_are_not_square():
    result = sl.deconvolve(OBSERVED, sl.Gaussian((4, 4)), pixel_size=(1, 1.25), lazy=True)
    assert result.resolution == pytest.approx((2.5, 2))


@pytest.mark.parametrize("told", [2.4, 4.4])
def test_stars_that_stay_wider_than_the_psf_state_their_own_width(told):
    scene, places, _ = stars(200)
    result = sl.deconvolve(counted(blur(scene, gaussian(1.9, 1.9))), sl.Gaussian(told))
    mean = sum(result.image[y - 9 : y + 10, x - 9 : x + 10] - 50 for y, x in places)
    assert result.resolution == pytest.approx(sl.Measured(mean).fwhm, rel=0.12)
    assert sl.Recipe.from_json(result.recipe.to_json()).channels[0].resolution == result.resolution
    assert any("wider than the PSF" in note for note in result.notes) == (told < 3)


def test_bodies_of_one_size_do_not_widen_the_stated_resolution():
    discs = ndimage.convolve(stars(200, sky=0.0)[0], 0.05 * (np.hypot(*np.mgrid[-4:5, -4:5]) < 3.8))
    image = counted(50 + blur(discs, gaussian(1.3, 1.3)))
    assert sl.deconvolve(image, sl.Gaussian(3.06), lazy=True).resolution == (1.53, 1.53)
