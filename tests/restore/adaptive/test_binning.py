"""Wide PSFs, which are restored on bins."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_surelet as sl
from fields import FWHM_PER_SIGMA, blur, gaussian, noisy, photograph, rms
from napari_surelet.restore import ForwardModel, Padding
from napari_surelet.restore.adaptive.binning import Binning, steps_for
from napari_surelet.restore.filters import Blur


def moments(image):
    weights, grid = image / image.sum(), np.indices(image.shape)
    centre = np.array([np.sum(weights * axis) for axis in grid])
    spread = [np.sum(weights * (axis - at) ** 2) for axis, at in zip(grid, centre, strict=True)]
    return centre, np.array(spread)


def test_bins_leave_the_psf_four_wide_unless_it_passes_finer_detail():
    assert steps_for(Blur(sl.Gaussian((7.9, 41)), 1)) == (1, 10)
    assert steps_for(Blur(sl.Measured(np.ones((15, 15)), background=0), 1)) == (1, 1)


@given(st.integers(1, 9), st.integers(1, 9))
def test_the_psf_of_bins_has_the_variance_of_the_psf_and_of_a_bin(down, across):
    steps = np.array([down, across])
    model = ForwardModel(Blur(sl.Gaussian(4.5 * steps), 1), sl.Noise(1), None)
    kernel = Binning((down, across)).model(model).blur.psf.kernel()
    centre, spread = moments(kernel)
    np.testing.assert_allclose(centre, np.array(kernel.shape) // 2, atol=1e-6)
    expected = (4.5 / FWHM_PER_SIGMA) ** 2 + (1 - 1 / steps**2) / 12
    np.testing.assert_allclose(spread, expected, rtol=2e-3)


@given(st.integers(2, 9), st.integers(-20, 20))
def test_a_bin_is_spread_around_its_middle_with_its_flux_and_the_stated_width(step, origin):
    binning, bins, whole = Binning((step,)), np.zeros(128, np.float32), (slice(0, 200),)
    bins[8] = binning.factor
    pixels = binning.enlarged(bins, (2,), Padding((200,), ((0, 0),), whole, whole, (origin - 20,)))
    centre, spread = moments(pixels)
    assert pixels.min() >= 0
    assert pixels.sum() == pytest.approx(step, rel=1e-5)
    assert centre + origin - 20 == pytest.approx(10.5 * step - 0.5, abs=1e-4)
    # A point anywhere among the bins is shared between two of them.
    shared = (step**2 - 1) / FWHM_PER_SIGMA**2
    assert FWHM_PER_SIGMA * np.sqrt(spread + shared) == pytest.approx(binning.resolution, rel=1e-4)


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
