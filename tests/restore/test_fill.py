import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, ndimage

from fields import blur, filtered, gaussian, noisy, rms
from napari_surelet import Gaussian, Measured
from napari_surelet.numerics import boxes, separable, toeplitz
from napari_surelet.numerics.arrays import wrapped
from napari_surelet.restore import fill, filters
from napari_surelet.restore.nonnegative import nonnegative
from reference import Reference


@given(st.integers(1, 20), st.integers(0, 99))
def test_levinson_solves_hermitian_toeplitz_systems(size, seed):
    rng = np.random.default_rng(seed)
    column = np.fft.ifft(rng.uniform(0.1, 1, 64))[:size]
    side = rng.normal(size=size) + 1j * rng.normal(size=size)
    columns, sides = (np.tile(vector[:, None], 150) for vector in (column, side))
    solved = toeplitz.solved(toeplitz.in_lanes(columns), 0.25, sides)
    expected = np.tile(linalg.solve(linalg.toeplitz(column) + np.eye(size) / 4, side)[:, None], 150)
    np.testing.assert_allclose(solved, expected, atol=1e-5)


@given(
    st.lists(st.sampled_from([1, 2, 3, 5, 9, 31, 64, 70]), min_size=1, max_size=3), st.booleans()
)
def test_a_separable_blur_equals_the_convolution(shape, adjoint):
    rng, kernel = np.random.default_rng(0), np.ones(())
    for size in shape:
        kernel = np.multiply.outer(
            kernel, [0.1, 0.3, 0.2, 1, 0.2, 0.05, 0.02][size % 3 : 7 - size % 3]
        )
    pixels, psf = (
        rng.normal(size=shape).astype(np.float32),
        Measured.from_kernel(kernel / kernel.sum()),
    )
    expected = blur(pixels, np.flip(kernel) if adjoint else kernel)
    assert separable.factors(psf.kernel()) is not None
    np.testing.assert_allclose(filters.Blur(psf, 1).blurred(pixels, adjoint), expected, atol=1e-5)


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("shape", [(36, 40), (37, 41)])
def test_the_fill_is_the_conditional_mean_under_the_prior(holes, shape):
    place, kernel = np.s_[8:28, 8:32], gaussian(1, 1) + 0.02 * np.diag(gaussian(1))
    scene = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 60, shape), 2, mode="wrap")
    window = noisy(blur(scene, kernel), 1)[place].astype(np.float32)
    if holes:
        window[5:9, 10:13] = np.nan
    reference = Reference(kernel, shape, [], 1, filters.EXPONENT)
    innovation = 0.1 * reference.roughness / (abs(reference.h) ** 2 + 0.1 * reference.roughness)
    exact = np.full(shape, np.nan)
    exact[place] = window
    unknown = np.isnan(exact)
    pulses = np.eye(exact.size)[unknown.ravel()].reshape(-1, *shape)
    matrix = np.array([filtered(pulse, innovation)[unknown] for pulse in pulses])
    exact[unknown] = linalg.solve(matrix, -filtered(np.nan_to_num(exact), innovation)[unknown])

    fast = fill.filled(window, place, shape, filters.Blur(Measured(kernel), 0.1))
    inverse = reference.inverse(0.1)
    assert rms(filtered(fast - exact, inverse)[place]) < 0.1
    np.testing.assert_array_equal(fast[~unknown], window[~np.isnan(window)])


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


@given(st.integers(1, 6), st.integers(-20, 20), st.integers(1, 30))
def test_a_range_of_a_periodic_array_wraps_around(size, start, length):
    array = np.arange(2 * size).reshape(2, size)
    expected = array[:, np.arange(start, start + length) % size]
    np.testing.assert_array_equal(wrapped(array, 1, start, start + length), expected)


@pytest.mark.parametrize("column", [36, 38, 39])
def test_the_flank_of_a_star_is_not_continued_below_the_sky(column):
    psf, scene = Gaussian((3.5, 3.5)), np.zeros((40, 60))
    scene[20, column] = 1e5
    window = noisy(blur(scene, psf.kernel()), 1)[:, :40].astype(np.float32)
    restrained = filters.Blur(psf, 1e-3, restrained=True)
    filled = fill.filled(window, np.s_[28:68, 28:68], (96, 96), restrained)
    assert filled.min() > -0.005 * window.max()


@given(st.integers(0, 99))
def test_a_ringing_star_keeps_its_flux_when_made_nonnegative(seed):
    rng = np.random.default_rng(seed)
    y, x = np.indices((64, 64)) - rng.uniform(5, 59, (2, 1, 1))
    radius = np.hypot(y, x)
    star = (1000 * np.sinc(radius / 2.5) * np.exp(-((radius / 3.5) ** 2))).astype(np.float32)
    result = nonnegative(star, Gaussian(4))
    assert star.min() < 0 <= result.min()
    assert result.sum() == pytest.approx(star.sum(), rel=2e-3)
