import dask.array as da
import numpy as np
import pytest
import xarray as xr
from astropy import nddata, units

import napari_surelet as sl
from fields import blur, gaussian, noisy, photograph

KERNEL = gaussian(1.5, 1.5)
IMAGE = noisy(blur(photograph(64), KERNEL), 2)
STACK = np.stack([IMAGE] * 3)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.zeros((0, 8)), {}, "no pixels"),
        (3.0, {}, "no pixels"),
        ("image.tif", {}, "real numbers"),
        ([[1, 2], [3]], {}, "not an array"),
        (IMAGE + 1j, {}, "abs"),
        (IMAGE * np.nan, {}, "no usable pixel"),
        (da.from_array(IMAGE * np.nan), {}, "no usable pixel"),
        (da.from_array(IMAGE)[da.from_array(IMAGE[0] > 0)], {}, "compute_chunk_sizes"),
        (STACK, {}, "ambiguous"),
        (STACK, {"axes": "YX"}, "2 letters"),
        (STACK, {"axes": "YYX"}, "at most once"),
        (STACK, {"axes": "QYX"}, "at most once"),
        (IMAGE, {"axes": "TC"}, "no spatial axis"),
        (STACK, {"axes": "ZYX", "psf": KERNEL}, "by_plane=True"),
        (STACK, {"axes": "CYX", "psf": [KERNEL] * 2}, "2 PSFs"),
        (IMAGE, {"psf": gaussian(1, 1, 1)}, "3 dimensions"),
        (IMAGE, {"psf": "gausian"}, 'did you mean "gaussian"'),
        (IMAGE, {"psf": sl.Widefield(1.4, 0.5), "axes": "ZX", "pixel_size": 0.1}, "section"),
        (IMAGE, {"quality": "good"}, "standard, best"),
        (IMAGE, {"noise": 2}, r"Noise\(sigma"),
        (IMAGE, {"noise": IMAGE}, "variance="),
        (IMAGE, {"noise": sl.Noise(1e30)}, r"of 1e\+30, but the pixels span"),
        (IMAGE, {"noise": sl.Noise(1e4), "psf": "auto"}, "in the image's units"),
        (IMAGE, {"noise": sl.Noise(1e-30)}, "in the image's units"),
        (IMAGE, {"noise": sl.Noise(1, 1e20)}, "in the image's units"),
        (IMAGE, {"noise": sl.Noise(1, 1, 1e30)}, "in the image's units"),
        (0 * IMAGE, {"noise": sl.Noise(1e30)}, "in the image's units"),
        (IMAGE, {"variance": np.full(IMAGE.shape, 1e200)}, "use variance=None"),
        (IMAGE, {"variance": np.full(IMAGE.shape, 1e-200)}, "use variance=None"),
        (IMAGE, {"psf": 1e300 * KERNEL}, "beyond float32"),
        (IMAGE, {"noise": sl.Noise(1), "variance": IMAGE}, "one of them"),
        (IMAGE, {"mask": np.ones((5, 5))}, r"mask has shape \(5, 5\)"),
        (IMAGE, {"mask": np.ones(IMAGE.shape)}, "no usable pixel"),
        (IMAGE, {"region": np.zeros(IMAGE.shape)}, "no pixel"),
        (IMAGE, {"region": (slice(70, 90), slice(None))}, "hold pixels"),
        (IMAGE, {"method": "multiwiener"}, 'did you mean "multi-wiener"'),
        (IMAGE, {"boundary": None}, "auto, periodic, symmetric"),
        (IMAGE, {"nonnegative": "no"}, "True or False"),
        (IMAGE, {"tile_shape": (2, 64)}, "8 or more"),
        (IMAGE, {"tile_shape": (32.5, 64)}, "whole numbers"),
        (IMAGE, {"pixel_size": (1, 1, 1)}, "3 values"),
        (IMAGE, {"pixel_size": np.nan}, "positive"),
        (IMAGE, {"saturation": "high"}, "a level"),
        (IMAGE, {"progress": True}, "function"),
    ],
)
def test_bad_input_is_refused_with_the_way_out(image, options, message):
    with pytest.raises(sl.InputError, match=message):
        sl.deconvolve(image, **options)


def test_a_known_psf_cannot_be_estimated():
    with pytest.raises(sl.InputError, match="nothing to estimate"):
        sl.estimate_psf(IMAGE, sl.Gaussian(3))


def test_nested_lists_are_arrays():
    listed = sl.deconvolve(IMAGE.tolist(), KERNEL.tolist())
    np.testing.assert_array_equal(listed.image, sl.deconvolve(IMAGE, KERNEL).image)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_data_array_brings_its_axes_and_pixel_size(lazy):
    coordinates = {"x": ("x", 130.0 * np.arange(64), {"units": "nm"}), "y": -0.2 * np.arange(64)}
    array = xr.DataArray(STACK.T, coordinates, dims=("x", "y", "time"))
    result = sl.deconvolve(array.chunk(20) if lazy else array, KERNEL)
    assert (result.recipe.axes, result.recipe.pixel_size) == ("XYT", pytest.approx((0.2, 0.13)))
    expected = sl.deconvolve(STACK, KERNEL, axes="TYX", pixel_size=(0.2, 0.13))
    np.testing.assert_allclose(result.image.T, expected.image, rtol=1e-5)


def test_index_coordinates_are_no_pixel_size():
    array = xr.DataArray(IMAGE, {"y": np.arange(64), "x": np.arange(64)})
    assert sl.deconvolve(array, KERNEL).recipe.pixel_size is None


@pytest.mark.parametrize(
    "uncertainty",
    [
        lambda ones: nddata.StdDevUncertainty(2 * ones),
        lambda ones: nddata.StdDevUncertainty(2000 * ones, unit=units.mJy),
        lambda ones: nddata.VarianceUncertainty(4 * ones),
        lambda ones: nddata.InverseVariance(ones / 4),
    ],
)
def test_ccd_data_brings_its_mask_and_uncertainty(uncertainty):
    mask, ones = np.eye(64, dtype=bool), np.ones((64, 64))
    frame = nddata.CCDData(IMAGE, unit="Jy", mask=mask, uncertainty=uncertainty(ones))
    expected = sl.deconvolve(IMAGE, KERNEL, mask=mask, variance=4 * ones).image
    np.testing.assert_allclose(sl.deconvolve(frame, KERNEL).image, expected, atol=1e-3)
    assert sl.deconvolve(frame, KERNEL, noise=sl.Noise(3)).noise == sl.Noise(3)
