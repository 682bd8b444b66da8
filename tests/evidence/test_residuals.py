import dask.array as da
import numpy as np
import pytest
from scipy import signal

import napari_surelet as sl
from napari_surelet.evidence import residual
from napari_surelet.restore import METHODS


@pytest.mark.parametrize("method", METHODS)
def test_it_is_the_data_less_the_blurred_scene_over_the_noise(image, method):
    result = sl.deconvolve(image, sl.Gaussian(4), noise=sl.Noise(3), method=method)
    found, inside = residual(image, result).image, np.s_[16:-16, 16:-16]
    scene = result.recipe.apply(image, resolution=0, denoise=0).image - 3 * found
    blurred = signal.fftconvolve(scene, result.psf.kernel(), "same")
    np.testing.assert_allclose(found[inside], ((image - blurred) / 3)[inside], atol=0.1)


def test_the_right_model_is_consistent_up_to_the_borders(image, result):
    assert residual(image, result).consistent
    found = residual(image, sl.deconvolve(image, sl.Gaussian(4), method="multi-wiener"))
    assert found.consistent
    assert np.r_[found.image[0], found.image[:, -1]].std() < 1.3 * found.image[8:-8, 8:-8].std()


@pytest.mark.parametrize(
    ("fwhm", "sigma", "words"),
    [(5.5, 3, "too wide"), (4, 1.5, "understated"), (4, 6, "overstated")],
)
def test_a_wrong_model_is_named_as_the_flag_names_it(image, fwhm, sigma, words):
    with pytest.warns(sl.ReliabilityWarning, match=words):
        result = sl.deconvolve(image, sl.Gaussian(fwhm), noise=sl.Noise(sigma))
    found = residual(image, result)
    assert (found.consistent, result.reliable) == (False, False)
    assert words in found.verdict


def test_a_doubt_that_no_residual_shows_is_not_contradicted():
    noise = np.random.default_rng(0).normal(size=(64, 64))
    with pytest.warns(sl.ReliabilityWarning):
        found = residual(noise, sl.deconvolve(noise))
    assert not found.consistent
    assert found.verdict.endswith("other reasons for doubt.")


def test_bad_pixels_are_nan_and_spoil_nothing(image):
    spoilt, mask = image.copy(), np.zeros(image.shape, bool)
    mask[20:26, 30:40] = True
    spoilt[mask], spoilt[70:75, 70:75], spoilt[100, 20] = -1e5, np.nan, 1e5
    found = residual(spoilt, sl.deconvolve(spoilt, sl.Gaussian(4), mask=mask), mask=mask)
    assert np.isnan(found.image[spoilt != image]).all()
    assert np.isnan(found.image[spoilt == image]).sum() <= 2
    assert found.consistent


def test_a_variance_map_is_the_noise(image):
    variance = np.full(image.shape, 9.0)
    variance[:, 72:] = 100
    noisy = np.random.default_rng(1).normal(image, np.sqrt(variance - 9))
    result = sl.deconvolve(noisy, sl.Gaussian(4), variance=variance)
    halves = np.split(residual(noisy, result, variance=variance).image, 2, axis=1)
    # A second difference of white noise has six times its variance.
    fine = [np.diff(half, 2).std() / np.sqrt(6) for half in halves]
    assert fine == pytest.approx([1, 1], abs=0.07)


def test_a_lazy_image_gives_the_same_lazily(image, result):
    lazy, eager = residual(da.from_array(image, 50), result), residual(image, result)
    assert isinstance(lazy.image, da.Array)
    np.testing.assert_allclose(lazy.image, eager.image, atol=1e-3)
    assert lazy.verdict == eager.verdict


def test_the_faulty_channel_is_named(image):
    both = np.stack([image, image])
    with pytest.warns(sl.ReliabilityWarning):
        result = sl.deconvolve(both, [sl.Gaussian(4), sl.Gaussian(6)], axes="CYX")
    assert residual(both, result).verdict.startswith("Channel 1: The PSF is too wide")


def test_an_estimate_has_no_residual(image):
    with pytest.raises(sl.InputError, match="no restoration"):
        residual(image, sl.estimate_psf(image, "gaussian"))
