import re

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_surelet as sl
import simulated as sim
from napari_surelet.evidence import examine, report, residual


@pytest.mark.parametrize("psf", [sl.Gaussian(3), sl.Gaussian(5.5), sl.Gaussian(5).kernel()])
@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
def test_the_minimum_is_at_the_true_width_whatever_psf_was_given(image, psf):
    result = sl.deconvolve(image, psf)
    criterion = examine(image, result)._criterion
    assert criterion.best == pytest.approx([4], rel=0.06)
    assert criterion.chosen == result.psf.fwhm[:1]
    assert criterion.widths[0][criterion.values.argmin()] == pytest.approx(4, rel=0.08)


@pytest.mark.parametrize(
    ("shape", "fwhm", "names"),
    [((128, 128), (3, 5), ("Y", "X")), ((32, 48, 48), (5, 3, 3), ("Z", "YX"))],
)
def test_two_widths_give_a_map(expose, shape, fwhm, names):
    image = expose(shape, fwhm)
    found = sl.estimate_psf(image, axes="ZYX"[-len(shape) :])
    criterion = examine(image, found)._criterion
    assert (criterion.names, criterion.values.ndim) == (names, 2)
    assert criterion.best == pytest.approx(fwhm[:2], rel=0.1)


def test_spectrum_and_noise_are_in_the_units_of_the_image(image, result):
    evidence = examine(image, result)
    radial, transfer = evidence._radial, evidence._transfer
    assert radial.floor[-20:] == pytest.approx(9, rel=0.08)
    assert np.nanmedian(radial.before / radial.model) == pytest.approx(1, rel=0.1)
    assert np.average(transfer.variances, weights=transfer.counts) == pytest.approx(9, rel=0.08)
    # Well above the noise, the restoration undoes the Gaussian's squared OTF up to its own.
    at = abs(radial.frequencies - 0.1).argmin()
    undone = np.exp((2 * np.pi * radial.frequencies[at] / 2.35482) ** 2 * (4**2 - 2**2))
    assert radial.after[at] / radial.before[at] == pytest.approx(undone, rel=0.15)


def test_an_enlarged_image_has_a_model_only_where_it_has_noise():
    light = sim.blurred(sim.filaments(np.random.default_rng(0), (160, 160)), sim.gaussian(4))
    enlarged = ndimage.zoom(np.random.default_rng(1).normal(light, 3), 3)
    result = sl.deconvolve(enlarged)
    radial = examine(enlarged, result)._radial
    # The original pixels end at a sixth of a cycle, and held noise of variance 9 in that band.
    within = (radial.frequencies > 0.03) & (radial.frequencies < 0.13)
    assert radial.floor[within] == pytest.approx(9 * 3**2, rel=0.5)
    assert np.median((radial.before / radial.model)[within]) == pytest.approx(1, rel=0.2)
    assert np.isnan(radial.model[-1])
    assert "correlated" in report(enlarged, result)


def test_channels_and_axes_in_any_order(expose):
    image = np.stack([expose((96, 80), 3), expose((96, 80), 5)], axis=1)
    result = sl.deconvolve(image, [sl.Gaussian(3), sl.Gaussian(5)], axes="XCY")
    evidence = examine(image, result, channel=1)
    assert evidence._criterion.best == pytest.approx([5], rel=0.1)
    np.testing.assert_array_equal(evidence._after, result.image[:, 1].T)


def test_only_a_sample_of_a_lazy_image_is_read(expose):
    frame, read = expose((512, 512)), set()

    def load(block_id=None):
        read.add(block_id)
        return frame[None]

    movie = da.map_blocks(load, chunks=((1,) * 5000, 512, 512), meta=np.empty((0, 0, 0)))
    evidence = examine(movie, sl.deconvolve(movie, sl.Gaussian(4), axes="TYX"))
    assert evidence._after.shape == frame.shape
    assert len(read) <= 4


def test_masked_pixels_are_not_evidence(image, result):
    spoilt, mask = image.copy(), np.zeros(image.shape, bool)
    mask[30:60, 40:70] = True
    spoilt[mask] = np.random.default_rng(0).normal(0, 1e4, mask.sum())
    assert examine(spoilt, result, mask=mask)._radial.floor[-20:] == pytest.approx(9, rel=0.1)


def test_what_does_not_belong_together_is_refused(image, result):
    with pytest.raises(sl.InputError, match="pass the image that was restored"):
        examine(image[1:], result)
    with pytest.raises(sl.InputError, match="channel is 1"):
        examine(image, result, channel=1)
    with pytest.raises(sl.InputError, match="check axes"):
        examine(image, result, axes="TX")
    with pytest.raises(sl.InputError, match="what deconvolve"):
        examine(image, result.image)


@pytest.mark.parametrize("function", [sl.deconvolve, sl.estimate_psf])
@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
def test_the_figures_are_about_the_region_that_was_fitted(expose, function, as_array):
    image = np.hstack([expose((128, 256), 2.5), expose((128, 128), 5.5, seed=1)])
    region = np.s_[:, 256:]
    if as_array:
        region = np.broadcast_to(np.arange(384) >= 256, image.shape)
    result = function(image, "gaussian", region=region)
    evidence = examine(image, result)
    assert evidence._criterion.best == pytest.approx([5.5], rel=0.08)
    np.testing.assert_array_equal(evidence._before, image[:, 256:])
    if function is sl.deconvolve:
        np.testing.assert_array_equal(evidence._after, result.image[:, 256:])
        verdict = residual(image, result).verdict
        assert verdict.startswith("The PSF is too wide")
        whole, inside = map(float, re.findall(r"(\d+\.\d+) (?:over|in) the", verdict))
        assert whole > 1.5 * inside


@pytest.mark.parametrize("function", [sl.deconvolve, sl.estimate_psf])
@pytest.mark.filterwarnings("ignore::napari_surelet.ReliabilityWarning")
def test_hot_pixels_that_were_kept_count_in_the_spectrum(image, function):
    """Each adds its square, over the number of pixels, at every frequency."""
    spoilt = image.copy()
    spoilt[24:-24:16, 24:-24:16] += 3000
    floors = [
        examine(spoilt, function(spoilt, "gaussian", hot_pixels=repaired))._radial.before[-1]
        for repaired in (True, False)
    ]
    assert floors[0] < 3 * 9
    assert floors[1] > np.mean((spoilt - image) ** 2) / 4 > 100 * 9


def test_the_results_own_mask_is_used(image):
    mask = np.zeros(image.shape, bool)
    mask[40:44] = True
    spoilt = np.where(mask, 1e5, image)
    result = sl.deconvolve(spoilt, sl.Gaussian(4), mask=mask, saturation=None)
    assert examine(spoilt, result)._radial.floor[-20:] == pytest.approx(9, rel=0.1)
