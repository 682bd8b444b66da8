import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import fields
import napari_surelet as sl

SCENE, PLACES, _ = fields.stars()
CLEAN = fields.blur(50 + (SCENE - 50) / 10, fields.gaussian(1.6, 1.6))
IMAGE, PSF = fields.counted(CLEAN), sl.Gaussian(1.6 * fields.FWHM_PER_SIGMA)
DISTANCES = np.linalg.norm(np.indices(IMAGE.shape).T.swapaxes(0, 1)[:, :, None] - PLACES, axis=-1)


def apertures(radius):
    """Labelled 10, 20 and so on."""
    return 10 * (DISTANCES.argmin(axis=-1) + 1) * (DISTANCES.min(axis=-1) <= radius)


@pytest.fixture(scope="module")
def result():
    return sl.deconvolve(IMAGE, PSF, noise=sl.Noise(1, gain=1))


@pytest.fixture(scope="module")
def draws(result):
    return [result.recipe.apply(fields.counted(CLEAN, seed=2 * it + 2)).image for it in range(30)]


@pytest.mark.parametrize("radius", [2, 8])
def test_the_error_is_the_scatter_over_repeated_draws(result, draws, radius):
    labels = apertures(radius)
    found = sl.measure_flux(IMAGE, result, labels)
    scatter = np.std([ndimage.sum(it, labels, found.labels) for it in draws], axis=0, ddof=1)
    np.testing.assert_allclose(found.flux, ndimage.sum(result.image, labels, found.labels), 1e-5)
    assert np.mean(found.error / scatter) == pytest.approx(1, abs=0.15)
    assert (abs(np.log(found.error / scatter)) < 0.65).all()


def test_a_wide_aperture_has_the_error_of_its_photons(result):
    labels = apertures(14)
    found = sl.measure_flux(IMAGE, result, labels)
    # The restoration averages the sky across the outline, and so has a little less of its noise.
    stars, both = (np.sqrt(ndimage.sum(it, labels, found.labels)) for it in (CLEAN - 50, CLEAN + 1))
    assert stars.mean() < found.error.mean() < both.mean()


def test_objects_that_lie_across_tiles_get_the_same_figures(result):
    whole = sl.measure_flux(IMAGE, result, apertures(8), probes=4)
    lazy = da.from_array(IMAGE, 50)
    small = result.recipe.apply(lazy, memory="7MB")
    parts = sl.measure_flux(lazy, small, da.from_array(apertures(8), 70), probes=4)
    assert small.image.npartitions > 4
    np.testing.assert_allclose(parts.flux, whole.flux, rtol=2e-3)
    np.testing.assert_allclose(parts.error, whole.error, rtol=0.1)


def test_each_frame_and_channel_is_measured_under_the_same_labels():
    series = np.array([[IMAGE, 2 * IMAGE]] * 3).transpose(0, 2, 3, 1)
    result = sl.deconvolve(series, PSF, axes="TYXC", method="wiener")
    found = sl.measure_flux(series, result, apertures(8), probes=2)
    assert found.flux.shape == found.error.shape == found.area.shape == (3, 2, 16)
    np.testing.assert_allclose(found.error[:, 1], 2 * found.error[:, 0], rtol=0.01)


def test_blank_pixels_are_left_out(result):
    image, labels = IMAGE.copy(), np.zeros(IMAGE.shape, bool)
    image[:2, :5], labels[:4, :5] = np.nan, True
    found = sl.measure_flux(image, result.recipe.apply(image), labels, probes=2)
    assert found.area.tolist() == [10]
    assert found.flux[0] == pytest.approx(500, rel=0.1)


def test_no_object_gives_empty_arrays(result):
    assert sl.measure_flux(IMAGE, result, np.zeros(IMAGE.shape, int)).flux.shape == (0,)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"labels": IMAGE}, "whole numbers, with 0 for no object"),
        ({"labels": apertures(3)[:50]}, "labels has shape"),
        ({"probes": 0}, "from 2 to 1000"),
        ({"image": IMAGE[:50]}, "pass the image that was restored"),
        ({"result": IMAGE}, "what deconvolve returned"),
    ],
)
def test_an_argument_that_cannot_be_used_is_named(result, change, words):
    with pytest.raises(sl.InputError, match=words):
        sl.measure_flux(**{"image": IMAGE, "result": result, "labels": apertures(3)} | change)
