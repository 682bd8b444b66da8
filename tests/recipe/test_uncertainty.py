import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import fields
import napari_surelet as sl
import uneven
from napari_surelet.recipe.uncertainty import probes

CLEAN = uneven.at_width(3 * fields.filaments((128, 128), 14), 3.5)
IMAGE, PSF = fields.counted(CLEAN), sl.Gaussian(3.5)


@pytest.fixture(scope="module")
def result():
    return sl.deconvolve(IMAGE, PSF, uncertainty=True)


def spread(recipe, draw, count=16):
    return np.std([recipe.apply(draw(10 * it + 10)).image for it in range(count)], axis=0, ddof=1)


@given(st.integers(-50, 10**6), st.integers(0, 10**6), st.integers(1, 8))
def test_a_pixel_gets_the_same_probes_in_any_window(y, x, step):
    wide = probes(np.s_[y : y + 12, x : x + 12], (), 2)
    narrow = probes(np.s_[y + step : y + 12, x : x + step], (), 2)
    for whole, part in zip(wide, narrow, strict=True):
        np.testing.assert_array_equal(whole[step:, :step], part)


def test_probes_are_white_and_independent_of_each_other():
    draws = np.array(list(probes(np.s_[0:4, 0:64, 0:64], (), 70)))
    flat = draws.reshape(70, -1)
    assert abs(np.corrcoef(flat) - np.eye(70)).max() < 5 / 128
    for axis in (1, 2, 3):
        assert abs(np.mean(draws * np.roll(draws, 1, axis))) < 0.005


def test_it_is_none_unless_asked_for_and_leaves_the_image_as_it_is(result):
    plain = sl.deconvolve(IMAGE, PSF)
    assert plain.uncertainty is None
    np.testing.assert_array_equal(result.image, plain.image)
    assert (result.uncertainty.shape, result.uncertainty.dtype) == (IMAGE.shape, np.float32)


def test_a_linear_filter_gives_the_noise_times_the_norm_of_its_kernel():
    image = fields.noisy(CLEAN, 5)
    options = {
        "method": "wiener",
        "noise": sl.Noise(5),
        "boundary": "periodic",
        "hot_pixels": False,
    }
    result = sl.deconvolve(image, PSF, uncertainty=True, **options)
    image[64, 64] += 100
    kernel = (result.recipe.apply(image).image - result.image) / 100
    assert np.mean(result.uncertainty) == pytest.approx(5 * np.linalg.norm(kernel), rel=0.05)


def test_it_agrees_with_repeated_draws_of_photon_noise(result):
    truth = spread(result.recipe, lambda seed: fields.counted(CLEAN, seed=seed))
    dark, bright = np.median(CLEAN) > CLEAN, np.quantile(CLEAN, 0.9) < CLEAN
    assert 0.85 < fields.rms(result.uncertainty[dark]) / fields.rms(truth[dark]) < 1.35
    assert 0.85 < fields.rms(result.uncertainty[bright]) / fields.rms(truth[bright]) < 1.15
    assert np.corrcoef(np.log(result.uncertainty).ravel(), np.log(truth).ravel())[0, 1] > 0.85


def test_it_agrees_with_repeated_draws_of_correlated_noise():
    def draw(seed):
        return CLEAN + ndimage.convolve1d(fields.noisy(0 * CLEAN, 12, seed), [0.5, 0.5])

    power = 1e-3 + np.cos(np.linspace(0, np.pi / 2, 17)) ** 2
    noise = sl.Noise(12 / 2**0.5, spectrum=power.tolist())
    result = sl.deconvolve(draw(0), PSF, noise=noise, uncertainty=True)
    assert 0.85 < fields.rms(result.uncertainty) / fields.rms(spread(result.recipe, draw)) < 1.2


def test_it_agrees_with_repeated_draws_of_a_stack():
    clean = uneven.at_width(10 * fields.filaments((16, 40, 40), 8), (3, 2.5, 2.5))
    result = sl.deconvolve(fields.counted(clean), sl.Gaussian((3, 2.5, 2.5)), uncertainty=True)
    truth = spread(result.recipe, lambda seed: fields.counted(clean, seed=seed), 8)
    assert 0.85 < fields.rms(result.uncertainty) / fields.rms(truth) < 1.2


def test_it_follows_a_variance_map():
    variance = np.where(np.arange(128) < 64, 25.0, 400) * np.ones((128, 1))
    image = CLEAN + np.sqrt(variance) * fields.noisy(0 * CLEAN, 1)
    found = sl.deconvolve(image, PSF, variance=variance, method="wiener", uncertainty=True)
    left, right = (found.uncertainty[:, part].mean() for part in (np.s_[8:48], np.s_[80:120]))
    assert right / left == pytest.approx(4, rel=0.1)


def test_a_lazy_image_gets_a_lazy_one_with_the_same_values_in_any_tiles(result):
    lazy = result.recipe.apply(da.from_array(IMAGE, 50), uncertainty=True, tile_shape=64)
    assert isinstance(lazy.uncertainty, da.Array)
    for values in (lazy.uncertainty.compute(), lazy.compute().uncertainty):
        assert fields.rms(values - result.uncertainty) < 0.03 * fields.rms(result.uncertainty)
    stored = lazy.store(np.empty(IMAGE.shape, np.float32))
    assert isinstance(stored.uncertainty, da.Array)
    assert isinstance(stored.compute().uncertainty, np.ndarray)


def test_it_is_blank_where_the_image_is_and_nowhere_else(result):
    image = IMAGE.copy()
    image[30:50, 40:45] = np.nan
    found = result.recipe.apply(image, uncertainty=True).uncertainty
    assert np.array_equal(np.isnan(found), np.isnan(image))


@pytest.mark.parametrize("options", [{"boundary": "symmetric"}, {"color_filter": "bayer"}])
def test_every_pixel_has_one(options):
    found = sl.deconvolve(IMAGE, sl.Gaussian(3), uncertainty=True, tile_shape=64, **options)
    assert (found.uncertainty > 0).all()
