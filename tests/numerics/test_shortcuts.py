"""The quicker forms of numpy's and scipy's routines give what those give."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes
from scipy import ndimage

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import mirrored
from napari_surelet.numerics.quantiles import quantile


def drawn(shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


@given(array_shapes(max_dims=3, max_side=7), st.data())
def test_a_mirrored_array_is_numpys_symmetric_one(shape, data):
    margins = tuple(data.draw(st.tuples(*[st.integers(0, size + 1)] * 2)) for size in shape)
    array = drawn(shape)
    np.testing.assert_array_equal(mirrored(array, margins), np.pad(array, margins, "symmetric"))


@given(array_shapes(max_dims=2, max_side=30), st.lists(st.floats(0, 1), min_size=1, max_size=3))
def test_a_quantile_is_numpys(shape, shares):
    array = drawn(shape)
    np.testing.assert_allclose(quantile(array, shares), np.quantile(array, shares), atol=1e-6)


@given(array_shapes(max_dims=3, min_side=4, max_side=24), st.floats(2, 5))
def test_a_low_pass_on_its_band_alone_is_the_whole_filter(shape, sigma):
    array, response = drawn(shape), fourier.gaussian(np.full(len(shape), sigma), shape)
    expected = ndimage.gaussian_filter(array, sigma, mode="wrap", truncate=6)
    found = fourier.low_passed(array, fourier.passband(response.astype(np.complex64)))
    np.testing.assert_allclose(found, expected, atol=1e-4)
