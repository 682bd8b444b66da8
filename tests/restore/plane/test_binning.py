"""Wide PSFs, which are restored on bins."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_surelet as sl
from fields import FWHM_PER_SIGMA, blur, filaments, gaussian, noisy, photograph, rms
from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.borders import Padding
from napari_surelet.recipe.channel import recipe_of
from napari_surelet.restore.bins import finest_steps
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.plane.binning import PlaneBinning
from napari_surelet.restore.tile import NormalizedTile


def moments(image):
    weights, grid = image / image.sum(), np.indices(image.shape)
    centre = np.array([np.sum(weights * axis) for axis in grid])
    spread = [np.sum(weights * (axis - at) ** 2) for axis, at in zip(grid, centre, strict=True)]
    return centre, np.array(spread)


def model_of(psf):
    return ImageModel(Blur(psf), sl.Noise(1))


def test_bins_leave_the_psf_four_wide_unless_it_passes_finer_detail():
    assert finest_steps(model_of(sl.Gaussian((7.9, 41)))) == (1, 10)
    assert finest_steps(model_of(sl.Measured(np.ones((15, 15)), background=0))) == (1, 1)


@given(st.integers(1, 9), st.integers(1, 9))
def test_the_psf_of_bins_has_the_variance_of_the_psf_and_of_a_bin(down, across):
    steps = np.array([down, across])
    model = model_of(sl.Gaussian(4.5 * steps))
    kernel = PlaneBinning((down, across)).model(model).blur.psf.kernel()
    centre, spread = moments(kernel)
    np.testing.assert_allclose(centre, np.array(kernel.shape) // 2, atol=1e-6)
    expected = (4.5 / FWHM_PER_SIGMA) ** 2 + (1 - 1 / steps**2) / 12
    np.testing.assert_allclose(spread, expected, rtol=2e-3)


@given(st.sampled_from([1.25, 1.5, 1.75, *range(2, 10)]), st.integers(-20, 20))
def test_a_bin_is_spread_around_its_middle_with_its_flux_and_the_stated_width(step, origin):
    binning, bins, whole = PlaneBinning((step,)), np.zeros(256, np.float32), (slice(0, 200),)
    bins[8] = binning.factor
    pixels = binning.enlarged(bins, (2,), Padding((200,), ((0, 0),), whole, whole, (origin - 20,)))
    centre, spread = moments(pixels)
    assert pixels.min() >= 0
    assert pixels.sum() == pytest.approx(step, rel=2e-3 if step % 1 else 1e-5)
    assert centre + origin - 20 == pytest.approx(10.5 * step - 0.5, abs=0.01 if step % 1 else 1e-4)
    # A point anywhere among the bins is shared between two of them.
    shared = (step**2 - 1) / FWHM_PER_SIGMA**2
    assert FWHM_PER_SIGMA * np.sqrt(spread + shared) == pytest.approx(binning.resolution, rel=0.02)


@pytest.mark.parametrize("fwhm", [(1, 1), (3, 24), (13, 13), (60, 60)])
@pytest.mark.parametrize("boundary", ["auto", "periodic"])
def test_a_star_keeps_its_flux_and_place_and_takes_the_stated_width(fwhm, boundary):
    shape = tuple(int(7 * width) + 43 for width in fwhm)
    place, scene = tuple(side // 2 + 3 for side in shape), np.zeros(shape)
    scene[place] = flux = 2000 * np.prod(fwhm)
    observed = noisy(blur(scene, sl.Gaussian(fwhm).kernel()), 1)
    result = sl.deconvolve(observed, sl.Gaussian(fwhm), boundary=boundary, hot_pixels=False)
    near = ndimage.maximum_filter(scene, [2 * int(w) + 5 for w in fwhm]) > 0
    centre, spread = moments(result.image * near)
    assert result.image[near].sum() == pytest.approx(flux, rel=0.02)
    np.testing.assert_allclose((centre - place) / np.maximum(fwhm, 2), 0, atol=0.015)
    np.testing.assert_allclose(FWHM_PER_SIGMA * np.sqrt(spread), result.resolution, rtol=0.25)


def test_tiles_holes_and_saturation_leave_no_mark_on_bins():
    kernel, scene = gaussian(5.5, 5.5), np.kron(photograph(100), np.ones((3, 3)))
    observed, options = (
        noisy(blur(scene, kernel), 2)[10:, 7:],
        {"psf": kernel, "noise": sl.Noise(2)},
    )
    whole = sl.deconvolve(observed, **options)
    assert rms(whole.recipe.apply(observed, tile_shape=(101, 77)).image - whole.image) < 0.3
    mask = np.random.default_rng(0).random(observed.shape) < 0.1
    mask[100:108, 50:60], level = True, np.percentile(observed, 99.5)
    spoilt = np.where(mask, 1e4, np.minimum(observed, level))
    assert (
        rms(sl.deconvolve(spoilt, mask=mask, saturation=level, **options).image - whole.image) < 2
    )


def test_a_resolution_finer_than_the_bins_is_reported_as_theirs():
    psf = sl.Gaussian((3, 12))
    result = sl.deconvolve(noisy(blur(photograph(), psf.kernel()), 2), psf, resolution=0, lazy=True)
    assert result.resolution == pytest.approx((0, np.sqrt(3 * FWHM_PER_SIGMA**2 + 8)))


FRACTIONS = st.sampled_from([1.25, 1.5, 1.75])


def window_of(pixels, origin):
    place = tuple(slice(8, 8 + size) for size in pixels.shape)
    shape, corner = tuple(size + 16 for size in pixels.shape), tuple(at - 8 for at in origin)
    padding = Padding(shape, ((0, 0),) * pixels.ndim, place, place, corner)
    return NormalizedTile(pixels.astype(np.float32), None, padding)


@given(FRACTIONS, FRACTIONS, st.integers(0, 50), st.floats(0.1, 0.7))
def test_a_cropped_spectrum_samples_a_slow_wave_up_to_the_borders(down, across, origin, omega):
    def wave(y, x):
        return 5 + np.sin(omega * y + 1) * np.cos(omega * x)

    binning, grid = PlaneBinning((down, across)), np.ogrid[origin : origin + 60, 3:73]
    bins = binning.binned(
        window_of(wave(*grid), (origin, 3)), model_of(sl.Gaussian((5, 5))), (9, 9)
    )
    axes = zip(bins.padding.corner, bins.pixels.shape, binning.steps, strict=True)
    middles = np.ix_(*[(at + np.arange(size) + 0.5) * step - 0.5 for at, size, step in axes])
    errors = abs(bins.pixels / binning.factor - wave(*middles))
    assert errors[4:-4, 4:-4].max() < 0.02
    assert errors.max() < 0.12


@pytest.mark.parametrize("step", [1.25, 1.5, 1.75, 3])
def test_white_noise_keeps_its_power_where_a_psf_passes_signal(step):
    noise = np.random.default_rng(0).normal(size=200_000)
    bins = PlaneBinning((step,)).binned(
        window_of(noise, (0,)), model_of(sl.Gaussian(4 * step).resolve(1, None)), (9,)
    )
    power = abs(np.fft.rfft(bins.pixels, norm="ortho")) ** 2
    assert power[: len(power) // 2].mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("step", [1.25, 1.5, 1.75])
def test_the_psf_of_a_cropped_spectrum_is_the_psf_at_the_bins(step):
    model = model_of(sl.Gaussian((3.5 * step,)).resolve(1, None))
    kernel = PlaneBinning((step,)).model(model).blur.psf.kernel()
    expected = 16.0 ** -(((np.arange(len(kernel)) - len(kernel) // 2) / 3.5) ** 2)
    np.testing.assert_allclose(kernel, expected / expected.sum(), atol=2e-3)


def steps_of(result):
    return recipe_of(result.channels[0]).restorer.method.binning.steps


@pytest.fixture(scope="module")
def discs():
    """Edges alone, and a frame of them."""
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(300, 320)), 7)
    scene = 50 + 100 * ndimage.gaussian_filter(1.0 * (field > 0), 0.5)
    return scene, noisy(blur(scene, gaussian(2.1, 2.1)), 2)


def test_edges_are_restored_on_a_cropped_spectrum_as_well_as_on_the_pixels(discs):
    scene, observed = discs
    result = sl.deconvolve(observed, gaussian(2.1, 2.1))
    sharpest = sl.deconvolve(observed, gaussian(2.1, 2.1), resolution=0)
    assert (steps_of(result), steps_of(sharpest)) == ((1.5, 1.5), (1, 1))
    sigma = np.divide(result.resolution, FWHM_PER_SIGMA)
    truth, rival = (ndimage.gaussian_filter(it, sigma) for it in (scene, sharpest.image))
    assert rms((result.image - truth)[4:-4, 4:-4]) < 1.08 * rms((rival - truth)[4:-4, 4:-4])
    assert result.image.mean() == pytest.approx(observed.mean(), rel=1e-3)
    assert rms(result.recipe.apply(observed, tile_shape=(101, 77)).image - result.image) < 0.15


def test_a_recipe_of_coarse_bins_gives_any_finer_resolution_on_the_pixels(discs):
    scene, observed = discs
    recipe = sl.Recipe.from_json(sl.deconvolve(observed, gaussian(2.1, 2.1)).recipe.to_json())
    again = recipe.apply(observed, resolution=0)
    fitted = sl.deconvolve(observed, gaussian(2.1, 2.1), resolution=0)
    assert (again.resolution, steps_of(again)) == ((0, 0), (1, 1))
    assert rms(again.image - scene) < 1.08 * rms(fitted.image - scene)


@pytest.mark.parametrize("others", ["stars", "lines"])
def test_stars_and_thin_lines_keep_their_pixels(discs, others):
    scene = discs[0].copy()
    if others == "stars":
        scene[20::60, 30::60] += 4000
    else:
        scene = filaments(scene.shape)
    observed = noisy(blur(scene, gaussian(2.1, 2.1)), 1)
    assert steps_of(sl.deconvolve(observed, gaussian(2.1, 2.1), lazy=True)) == (1, 1)
