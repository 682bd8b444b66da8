import dask.array as da
import numpy as np
import pytest
from astropy import units
from astropy.utils.masked import Masked
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_surelet as sl
import simulated as sim
from fields import blur, counted, gaussian, noisy, photograph, rms, stars
from napari_surelet.noise import Flag, find_defects
from napari_surelet.noise.defects import saturation_level

KERNEL = gaussian(1.5, 1.5)
IMAGE = noisy(blur(photograph(), KERNEL), 2)
HOLE = np.zeros(IMAGE.shape, bool)
HOLE[60:64, 20:25] = True
AWAY = ~ndimage.binary_dilation(HOLE, iterations=6)


def restore(image, **options):
    return sl.deconvolve(image, KERNEL, noise=sl.Noise(2), **options)


@pytest.fixture(scope="module")
def plain():
    return restore(IMAGE).image


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_blank_pixels_are_nan_and_spread_nowhere(plain, value):
    result = restore(np.where(HOLE, value, IMAGE))
    np.testing.assert_array_equal(np.isnan(result.image), HOLE)
    assert rms((result.image - plain)[AWAY]) < 0.5
    assert result.bad_pixels == sl.BadPixels(blank=20)


def test_what_a_masked_pixel_holds_does_not_matter():
    low, high = (restore(np.where(HOLE, value, IMAGE), mask=HOLE) for value in (-1e300, 1e9))
    np.testing.assert_array_equal(low.image, high.image)
    assert np.isfinite(low.image).all()
    assert low.bad_pixels == sl.BadPixels(masked=20)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_masked_array_comes_back_with_its_mask(lazy):
    masked = np.ma.masked_array(np.where(HOLE, 1e9, IMAGE), HOLE)
    result = restore(da.from_array(masked, 50, asarray=False) if lazy else masked)
    image = result.image.compute() if lazy else result.image
    np.testing.assert_array_equal(image.mask, HOLE)
    np.testing.assert_array_equal(image.data, restore(IMAGE, mask=HOLE).image)


def test_hot_and_dead_pixels_are_counted_and_leave_no_mark(plain):
    frame = IMAGE.copy()
    frame[[0, 40, 90], [7, 127, 90]] = 3000, 9000, -4000
    result = restore(frame)
    assert 3 <= result.bad_pixels.hot == result.bad_pixels.total <= 5
    assert rms(result.image - plain) < 0.5
    with pytest.warns(sl.ReliabilityWarning, match="residual"):
        assert restore(frame, hot_pixels=False).bad_pixels.total == 0


@pytest.mark.parametrize("given", [False, True])
def test_a_saturated_star_regains_flux_and_does_not_ring(given):
    scene = np.full((96, 96), 100.0)
    scene[48, 48] += 1e5
    frame = np.minimum(counted(blur(scene, KERNEL)).round(), 4095)
    result = sl.deconvolve(frame, KERNEL, saturation=4095 if given else "auto")
    assert result.bad_pixels == sl.BadPixels(saturated=int((frame == 4095).sum()))
    assert abs(result.image.sum() - scene.sum()) < 0.8 * abs(frame.sum() - scene.sum())
    assert result.image.min() > -0.01 * result.image.max()


@pytest.mark.parametrize("mean", [0.02, 0.5, 30, 3000])
def test_photon_counts_are_neither_saturated_nor_padded(mean):
    counts = np.random.default_rng(0).poisson(mean * IMAGE / IMAGE.mean() + 0.01).astype(float)
    found = find_defects([counts], [None])
    assert (found.saturation, found.padding) == (None, None)


def test_one_pixel_at_full_scale_counts_only_for_an_eager_search():
    counts = np.append(np.arange(1000), 4095).astype(np.uint16)
    assert saturation_level(counts) == 65535
    assert saturation_level(counts, eager=True) == 4095


@pytest.mark.parametrize("eager", [False, True])
def test_a_clipped_level_is_found_in_any_units(eager):
    assert saturation_level(np.minimum(IMAGE, level := np.quantile(IMAGE, 0.99)), eager) == level
    assert saturation_level(IMAGE, eager) is None


def test_the_surround_of_a_mosaic_is_kept_and_does_not_ring(plain):
    result = restore(np.pad(IMAGE, 40))
    assert result.bad_pixels == sl.BadPixels(padding=208**2 - 128**2)
    assert not result.image[:40].any()
    truth = ndimage.gaussian_filter(photograph(), 0.75, mode="wrap")
    assert rms(result.image[40:-40, 40:-40] - truth) < 1.15 * rms(plain - truth)


def test_a_variance_map_quiets_the_noisy_half_and_masks_its_bad_pixels():
    truth, sigma = photograph(), np.where(np.arange(128) < 64, 1.0, 20.0) * np.ones((128, 1))
    frame = blur(truth, KERNEL) + sigma * noisy(0 * truth, 1)
    variance = np.where(HOLE, np.inf, sigma**2)
    result = sl.deconvolve(frame, KERNEL, variance=variance)
    with pytest.warns(sl.ReliabilityWarning, match="overstated"):
        uniform = sl.deconvolve(frame, KERNEL, noise=sl.Noise(rms(sigma)), mask=HOLE)
    assert result.bad_pixels == sl.BadPixels(masked=20)
    assert rms(result.image - truth) < rms(uniform.image - truth)


@pytest.mark.parametrize("where", [HOLE, np.s_[5, 5], np.s_[:, 5], np.s_[:90]])
@pytest.mark.parametrize("value", [np.float32(-3.4e38), np.float32(1e20), np.finfo(float).max])
def test_a_marker_of_no_data_acts_as_nan(where, value):
    marked, blank = IMAGE.astype(value.dtype), IMAGE.astype(value.dtype)
    marked[where], blank[where] = value, np.nan
    found, expected = (sl.deconvolve(it, KERNEL, method="wiener") for it in (marked, blank))
    np.testing.assert_array_equal(found.image, expected.image)
    assert found.bad_pixels == expected.bad_pixels


def test_a_negative_marker_far_below_the_data_is_blank():
    marked = IMAGE.round().astype(np.int16)
    marked[:, 5] = -9999
    assert restore(marked).bad_pixels == sl.BadPixels(blank=len(IMAGE))


@pytest.mark.parametrize("marker", [1e20, -9999, -32768])
def test_a_stored_recipe_knows_markers_that_its_own_image_lacked(marker):
    recipe = sl.Recipe.from_json(restore(IMAGE).recipe.to_json())
    np.testing.assert_array_equal(np.isnan(recipe.apply(np.where(HOLE, marker, IMAGE)).image), HOLE)


def test_the_value_of_a_marker_is_data_where_the_scene_reaches_it():
    image = IMAGE.round() - np.round(np.median(IMAGE)) - 999
    assert (image == -999).any()
    assert restore(image).bad_pixels.blank == 0


@given(st.integers(-30, 30), st.floats(0, 1), st.booleans())
def test_no_units_make_a_marker_of_a_star_or_of_a_clipped_sky(exponent, share, clipped):
    field = counted(blur(stars()[0], KERNEL))
    field = np.maximum(field, np.quantile(field, 0.3) * clipped) - share * 2 * np.median(field)
    values = field * 10.0**exponent
    assert not (find_defects([values], [None]).flags(values, None) == Flag.BLANK).any()


@pytest.mark.parametrize(
    ("gain", "offset", "words"),
    [(1e60, 0, "scale it"), (1e-60, 0, "scale it"), (1e200, 0, "scale it"), (1, 1e12, "subtract")],
)
def test_values_that_float32_would_spoil_are_refused(gain, offset, words):
    with pytest.raises(sl.InputError, match=words):
        sl.deconvolve(gain * IMAGE.astype(float) + offset, KERNEL)


@pytest.mark.parametrize("unit", [1, units.adu])
def test_the_mask_of_an_astropy_masked_array_is_heeded(unit):
    result = restore(Masked(np.where(HOLE, 1e4, IMAGE) * unit, mask=HOLE))
    np.testing.assert_array_equal(result.image, restore(IMAGE, mask=HOLE).image)


def test_a_fifth_of_a_frame_may_be_saturated():
    frame = np.minimum(IMAGE * 255 / np.quantile(IMAGE, 0.8), 255).clip(0).astype(np.uint8)
    assert sl.deconvolve(frame, KERNEL).bad_pixels.saturated == np.sum(frame == 255)


def test_a_blank_plane_is_counted_keeps_its_value_and_darkens_no_other():
    stack, psf = sim.stack((24, 48, 48), (3, 3, 3)), sl.Gaussian((3, 3, 3))
    whole = sl.deconvolve(stack, psf).image
    result = sl.deconvolve(stack * (np.arange(24) != 9)[:, None, None], psf)
    assert result.bad_pixels == sl.BadPixels(planes=48 * 48)
    assert not result.image[9].any()
    assert result.image[[8, 10]].mean() == pytest.approx(whole[[8, 10]].mean(), rel=0.03)
