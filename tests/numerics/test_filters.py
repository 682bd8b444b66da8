import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, ndimage

from napari_surelet.numerics import boxes, toeplitz
from napari_surelet.numerics.arrays import wrapped
from napari_surelet.numerics.threads import threads


@given(st.integers(1, 20), st.integers(0, 99))
def test_levinson_solves_hermitian_toeplitz_systems(size, seed):
    rng = np.random.default_rng(seed)
    column = np.fft.ifft(rng.uniform(0.1, 1, 64))[:size]
    side = rng.normal(size=size) + 1j * rng.normal(size=size)
    columns, sides = (np.tile(vector[:, None], 150) for vector in (column, side))
    solved = toeplitz.solved(toeplitz.in_lanes(columns), 0.25, sides)
    expected = np.tile(linalg.solve(linalg.toeplitz(column) + np.eye(size) / 4, side)[:, None], 150)
    np.testing.assert_allclose(solved, expected, atol=1e-5)


@given(st.lists(st.tuples(st.integers(1, 40), st.integers(0, 20)), min_size=1, max_size=3))
def test_box_filters_equal_scipys(axes):
    shape, reach = zip(*axes, strict=True)
    pixels = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    size = [2 * radius + 1 for radius in reach]
    for extreme, peer in (np.minimum, ndimage.minimum_filter), (np.maximum, ndimage.maximum_filter):
        expected = peer(pixels, size, mode="wrap")
        np.testing.assert_array_equal(boxes.running(extreme, pixels, reach), expected)
    mean = ndimage.uniform_filter(pixels, size, mode="wrap")
    np.testing.assert_allclose(boxes.mean(pixels, reach), mean, atol=1e-5)


def test_a_stack_of_several_strips_has_scipys_running_minimum():
    pixels = np.random.default_rng(0).normal(size=(9, 3, boxes.STRIP - 7)).astype(np.float32)
    with threads(2):
        found = boxes.running(np.minimum, pixels, (2, 1, 3))
    np.testing.assert_array_equal(found, ndimage.minimum_filter(pixels, (5, 3, 7), mode="wrap"))


@given(st.integers(1, 6), st.integers(-20, 20), st.integers(1, 30))
def test_a_range_of_a_periodic_array_wraps_around(size, start, length):
    array = np.arange(2 * size).reshape(2, size)
    expected = array[:, np.arange(start, start + length) % size]
    np.testing.assert_array_equal(wrapped(array, 1, start, start + length), expected)
