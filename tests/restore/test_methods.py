"""Every method takes the one path, and each does what its paper says."""

import warnings

import numpy as np
import pytest
import pywt
import skimage
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_surelet as sl
from fields import (
    FWHM_PER_SIGMA,
    blur,
    counted,
    filaments,
    filtered,
    gaussian,
    noisy,
    otf,
    photograph,
    rms,
    stars,
)
from napari_surelet.numerics import fourier
from napari_surelet.restore import METHODS
from napari_surelet.restore.papers import patches, stein_block, wavelets

KERNEL, TRUTH = gaussian(1.3, 1.3), photograph()
IMAGE = noisy(blur(TRUTH, KERNEL), 2)
CHOICES = [{"method": name} for name in METHODS] + [{"quality": "best"}]
every_choice = pytest.mark.parametrize("choice", CHOICES, ids=lambda choice: str(*choice.values()))


@every_choice
@pytest.mark.parametrize("shape", [(3000,), (120, 110), (20, 40, 44)], ids=len)
def test_a_method_improves_photon_counts_and_keeps_their_flux(choice, shape):
    kernel = gaussian(*[1.3] * len(shape))
    truth = 20 * filaments(shape, 30) if shape[1:] else 50 + 900.0 * (np.arange(3000) % 97 < 9)
    observed = counted(blur(truth, kernel))
    image = sl.deconvolve(observed, kernel, boundary="periodic", **choice).image
    assert rms(image - truth) < 0.9 * rms(observed - truth)
    assert image.mean() == pytest.approx(observed.mean(), rel=3e-3)


def test_on_a_dim_photograph_multi_wiener_takes_no_noise_from_its_iterates():
    """Its elements include the Wiener filter, so it must do clearly better than that."""
    truth = 20 * skimage.data.camera().astype(float) / skimage.data.camera().mean()
    image, kernel = counted(blur(truth, gaussian(1.7, 1.7))), gaussian(1.7, 1.7)
    multiple, single = (
        rms(sl.deconvolve(image, kernel, method=name).image - truth)
        for name in ("multi-wiener", "wiener")
    )
    assert 20 * np.log10(single / multiple) > 1


@every_choice
def test_a_method_takes_masks_tiles_and_recipes(choice):
    mask = np.eye(128, dtype=bool)
    image = np.where(mask, 1e6, IMAGE)
    result = sl.deconvolve(image, KERNEL, mask=mask, **choice)
    assert rms(result.image - TRUTH) < 0.85 * rms(IMAGE - TRUTH)
    recipe = sl.Recipe.from_json(result.recipe.to_json())
    np.testing.assert_array_equal(recipe.apply(image, mask=mask).image, result.image)
    assert rms(recipe.apply(image, mask=mask, tile_shape=48).image - result.image) < 0.5


@every_choice
@given(st.lists(st.integers(1, 14), min_size=1, max_size=3), st.sampled_from([0.05, 500]))
@settings(max_examples=5)
def test_a_method_copes_with_any_small_image(choice, shape, photons):
    image = np.random.default_rng(0).poisson(photons, shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.ReliabilityWarning)
        result = sl.deconvolve(image, sl.Gaussian(3), axes="ZYX"[-len(shape) :], **choice)
    assert abs(result.image).max() <= 10 * image.max()


def test_the_wiener_method_is_linear_and_as_good_as_one_tuned_on_the_truth():
    options = {"noise": sl.Noise(2), "boundary": "periodic", "hot_pixels": False}
    result = sl.deconvolve(IMAGE, KERNEL, method="wiener", **options)
    other = noisy(blur(TRUTH.T, KERNEL), 2, seed=1)
    mixed = result.recipe.apply(1.2 * IMAGE - 0.5 * other).image
    assert rms(mixed - (1.2 * result.image - 0.5 * result.recipe.apply(other).image)) < 1e-3

    h, omega = otf(KERNEL, IMAGE.shape), 2 * np.pi * np.fft.fftfreq(128)
    roughness = np.add.outer(omega**2, omega**2) ** 1.5
    responses = (h.conj() / (abs(h) ** 2 + s * roughness) for s in np.logspace(-5, -1, 30))
    assert rms(result.image - TRUTH) < 1.01 * min(
        rms(filtered(IMAGE, r) - TRUTH) for r in responses
    )


def test_subbands_are_those_of_the_stationary_wavelet_transform():
    """Up to a shift, so their energies are compared; and they add up to the image."""
    image = IMAGE.astype(np.float32)
    spectrum, bands = fourier.forward(image), list(wavelets.subbands(6, 3, image.shape))
    _, *levels = pywt.swt2(IMAGE, "sym6", 3, trim_approx=True, norm=True)
    expected = [rms(level[which]) for level in levels[::-1] for which in (1, 0, 2)]
    ours = [rms(fourier.inverse(spectrum * band.response, image.shape)) for band in bands]
    assert ours == pytest.approx(expected, rel=1e-3)
    total = wavelets.lowpass(6, 3, image.shape) + sum(abs(b.response) ** 2 for b in bands)
    np.testing.assert_allclose(total, 1, atol=1e-5)


@pytest.mark.parametrize("moments", wavelets.SYMMLETS)
def test_the_symmlets_are_those_of_pywavelets(moments):
    expected = pywt.Wavelet(f"sym{moments}").dec_lo
    np.testing.assert_allclose(wavelets.SYMMLETS[moments], expected, atol=1e-9)


def test_the_block_threshold_is_the_papers_root():
    assert stein_block.THRESHOLD - np.log(stein_block.THRESHOLD) == pytest.approx(3, abs=1e-5)


@pytest.mark.parametrize("sigma", [10, 25])
def test_blocks_denoise_better_than_term_by_term_thresholding(sigma):
    """The paper's claim, against its rival: the universal threshold, in the same transform."""
    y, x = np.indices((256, 256))
    truth = photograph(256) + 20 * np.sin(0.9 * x + 0.004 * y**2) * (y > 128)
    observed = noisy(truth, sigma)
    coarse, *levels = pywt.swt2(observed, "sym6", 3, trim_approx=True, norm=True)
    universal = sigma * np.sqrt(2 * np.log(observed.size))
    kept = [
        tuple(pywt.threshold(band, universal / 2**level, "hard") for band in bands)
        for level, bands in zip((3, 2, 1), levels, strict=True)
    ]
    termwise = pywt.iswt2([coarse, *kept], "sym6", norm=True)
    options = {"noise": sl.Noise(sigma), "boundary": "periodic", "method": "stein-block"}
    blockwise = sl.deconvolve(observed, np.ones((1, 1)), **options).image
    assert rms(blockwise - truth) < rms(termwise - truth)


def test_frame_sure_keeps_the_frequencies_whose_risk_it_can_estimate():
    risk = sl.deconvolve(IMAGE, KERNEL, boundary="periodic", method="frame-sure").risk
    assert 5 < risk.mse / risk.std < 15


@pytest.mark.parametrize("method", METHODS)
def test_the_error_bar_is_the_spread_of_the_risk_about_the_error(method):
    kernel, truth, errors, bars = gaussian(0.45, 0.45), photograph(96), [], []
    for seed in range(25):
        observed = noisy(blur(truth, kernel), 8, seed)
        result = sl.deconvolve(
            observed, kernel, noise=sl.Noise(8), boundary="periodic", method=method
        )
        sigmas = np.divide(result.resolution, FWHM_PER_SIGMA)
        seen = ndimage.gaussian_filter(truth, sigmas, mode="wrap")
        errors.append(result.risk.mse - rms(result.image - seen) ** 2)
        bars.append(result.risk.std)
    assert 0.6 < np.mean(bars) / np.std(errors) < 1.6


@pytest.mark.parametrize("grouping", [patches.PatchGrid(8, 5, 16), patches.PatchGrid(20, 7)])
def test_patches_return_what_needs_no_shrinking(grouping):
    image = IMAGE[:50, :61].astype(np.float32)
    power = np.ones((50, 31), np.float32)
    guided = patches.PilotedImage(image + 5, image, 1e-9 * power, None, (3, -11))
    (change,) = patches.changes(guided, grouping, np.array([[0.5, 1.5]], np.float32))
    np.testing.assert_allclose(change, 10, atol=1e-2)


def test_a_group_holds_the_likest_patches():
    guide = np.random.default_rng(0).normal(size=(40, 40)).astype(np.float32)
    offsets = np.add.outer(40 * np.arange(-4, 5), np.arange(-4, 5)).ravel()
    corners, rows = np.array([[408, 415]]), 40 * np.arange(5)
    group = patches._most_similar(guide.ravel(), corners, offsets[offsets != 0], rows, 5, 6)[0, 1]
    views = np.lib.stride_tricks.sliding_window_view(guide, (5, 5))
    distances = ((views[6:15, 11:20] - views[10, 15]) ** 2).sum(axis=(2, 3)).ravel()
    np.testing.assert_array_equal(group, 415 + offsets[np.argsort(distances)[:6]])


@pytest.mark.parametrize("method", ["adaptive", "multi-wiener"])
@pytest.mark.parametrize(("scene", "bound"), [("photograph", 1), ("filaments", 1.01), ("stars", 1)])
def test_the_best_quality_is_no_worse_than_the_standard_and_says_what_it_chose(
    scene, bound, method
):
    truth = {"photograph": TRUTH, "filaments": 5 * filaments((128, 128)), "stars": stars()[0]}[
        scene
    ]
    observed = IMAGE if truth is TRUTH else counted(blur(truth, KERNEL))
    options = {"method": method, "resolution": 0, "boundary": "periodic"}
    best, standard = (
        sl.deconvolve(observed, KERNEL, quality=quality, **options)
        for quality in ("best", "standard")
    )
    assert rms(best.image - truth) < bound * rms(standard.image - truth)
    assert "groups of similar patches (" in best.notes[-1]


def test_multi_wiener_sharpens_bright_points_further_at_the_best_quality():
    truth = stars()[0]
    observed = counted(blur(truth, KERNEL))
    best, standard = (
        sl.deconvolve(observed, KERNEL, method="multi-wiener", quality=quality).image
        for quality in ("best", "standard")
    )
    assert 20 * np.log10(rms(standard - truth) / rms(best - truth)) > 1
