"""Warping and flows, against polynomials and shifts in the Fourier domain."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

from napari_surelet.numerics.pixel_bins import PixelBins
from napari_surelet.series.registration import flow_between, lattice_of, pyramid
from napari_surelet.series.warping import Flow

shapes = st.lists(st.integers(9, 40), min_size=1, max_size=3).map(tuple)


def pixels_of(shape, corner=0):
    return lattice_of((corner,) * len(shape), (1,) * len(shape), shape)


def shifted(image, shift):
    return fft.ifftn(ndimage.fourier_shift(fft.fftn(image), shift)).real


@given(shapes, st.integers(0, 2**32), st.integers(-50, 50))
def test_cubic_convolution_is_exact_for_a_quadratic(shape, seed, corner):
    rng, lattice, ndim = np.random.default_rng(seed), pixels_of(shape, corner), len(shape)
    slopes, shift = rng.normal(0, 0.02, (ndim, ndim)), rng.uniform(-2, 2, ndim)

    def quadratic(places):
        return (((places - corner) @ np.arange(1, ndim + 1)) / 40) ** 2

    def shifts(places):
        return (places - corner) @ slopes + shift

    sources = lattice.places + shifts(lattice.places)
    warped = Flow.of(shifts, lattice).warped(quadratic(lattice.places).astype("f"), lattice)
    depth = np.minimum(sources - corner, np.subtract(shape, 1) + corner - sources).min(axis=-1)
    np.testing.assert_allclose(warped[depth > 1], quadratic(sources)[depth > 1], atol=1e-4)
    assert np.isnan(warped[depth < -0.501]).all()
    assert np.isfinite(warped[depth > -0.499]).all()


@pytest.mark.parametrize("shift", [0.2, 0.49, -0.49, 3.0])
def test_the_all_pass_filter_moves_a_scene_and_keeps_noise_white(shift):
    noise = np.random.default_rng(0).standard_normal((200, 200), np.float32)
    lattice, inner = pixels_of(noise.shape), np.s_[6:-6, 6:-6]
    flow = Flow.of(lambda places: 0 * places + shift, lattice)
    moved = flow.warped(noise, lattice, keep_noise=True)[inner]
    assert moved.var() == pytest.approx(noise[inner].var(), rel=0.03)
    assert abs(np.mean(moved[1:] * moved[:-1])) < 0.03
    scene = ndimage.gaussian_filter(noise, 2.5, mode="wrap")
    error = (flow.warped(scene, lattice, keep_noise=True) - shifted(scene, -shift))[inner]
    assert error.std() < 0.02 * scene.std()


@pytest.mark.parametrize("shift", [(7.3,), (0.4, -0.7), (-14.2, 9.6), (1.5, -6.3, 2.2)])
def test_a_flow_finds_a_drift(shift):
    rng, shape = np.random.default_rng(0), (24, 96, 128)[-len(shift) :]
    white = rng.normal(size=shape)
    layers = [ndimage.gaussian_filter(white, sigma, mode="wrap") for sigma in (2, 6, 14)]
    scene = sum(8 * layer / layer.std() for layer in layers)
    own, other = (
        (it + rng.normal(size=shape)).astype("f") for it in (scene, shifted(scene, shift))
    )
    bins = PixelBins((2,) * len(shape), (5,) * len(shape), shape)
    found = flow_between(pyramid(own, bins), pyramid(other, bins)).at(pixels_of(shape, 5))
    middle = tuple(slice(size // 3, -size // 3) for size in shape)
    assert np.median(abs(found[middle] - shift)) < 0.2


@given(shapes, st.integers(1, 4), st.integers(0, 9))
def test_bins_are_counted_from_the_corner_of_the_image(shape, step, corner):
    places = corner + np.indices(shape)[-1].astype("f")
    bins = PixelBins((step,) * len(shape), (corner,) * len(shape), shape)
    whole = np.s_[..., -corner % step : shape[-1] - (corner + shape[-1]) % step]
    means = bins.repeated(bins.means(places))
    np.testing.assert_allclose(means[whole], places[whole] // step * step + (step - 1) / 2, 1e-6)
    assert bins.means(places).shape == bins.counts
