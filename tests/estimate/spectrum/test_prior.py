import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage, signal

from napari_surelet.estimate.spectrum import fit_prior, measure_spectrum
from napari_surelet.estimate.spectrum.fitting import deviance, solve
from napari_surelet.estimate.spectrum.periodogram import squared_otf

PROFILE = signal.windows.gaussian(21, 2)
KERNEL = np.outer(PROFILE, PROFILE) / PROFILE.sum() ** 2
RADIUS = np.hypot(*np.meshgrid(*[2 * np.pi * fft.fftfreq(256)] * 2))


def field(amplitude, exponent):
    """A blurred scene of that power law, and unit noise to add to it."""
    white, noise = np.random.default_rng(0).normal(size=(2, 256, 256))
    response = np.sqrt(amplitude / RADIUS.clip(0.02) ** exponent)
    scene = fft.ifft2(fft.fft2(white) * response).real
    return signal.fftconvolve(scene, KERNEL, "valid"), noise[10:-10, 10:-10]


def prior_of(image, variance=1.0):
    return fit_prior(measure_spectrum([image.astype(np.float32)]), KERNEL, variance)


@given(st.floats(1.5, 4), st.floats(0, 3))
def test_the_power_law_is_found(decades, exponent):
    prior = prior_of(sum(field(10**decades, exponent)))
    assert prior.amplitude == pytest.approx(10**decades, rel=0.15)
    assert prior.exponent == pytest.approx(exponent, abs=0.15)


@pytest.mark.parametrize("sigma", [5, 10, 19, 25])
@pytest.mark.parametrize("amplitude", [1e2, 1e5])
def test_the_windows_leakage_is_not_taken_for_the_scene_behind_a_wide_psf(sigma, amplitude):
    white, noise = np.random.default_rng(0).normal(size=(2, 1024, 1024))
    radius = np.hypot(*np.meshgrid(*[2 * np.pi * fft.fftfreq(1024)] * 2)).clip(0.005)
    response = np.sqrt(amplitude) / radius * np.exp(-((sigma * radius) ** 2) / 2)
    image = (fft.ifft2(fft.fft2(white) * response).real + noise).astype(np.float32)
    patches = image.reshape(4, 256, 4, 256).swapaxes(1, 2).reshape(-1, 256, 256)
    line = signal.windows.gaussian(12 * sigma + 1, sigma)
    kernel = np.outer(line, line) / line.sum() ** 2
    prior, frequency = fit_prior(measure_spectrum(patches), kernel, 1, wide=True), 2 / sigma
    found = prior.amplitude / frequency**prior.exponent
    assert found == pytest.approx(amplitude / frequency**2, rel=0.6)


def test_the_scene_is_found_under_a_stated_spectrum():
    light, noise = field(100, 2)
    line = (1 + 0.5 * np.cos(np.linspace(0, np.pi, 17))) ** 2
    noise = ndimage.convolve1d(noise, np.array([1, 4, 1]) / np.sqrt(18), mode="wrap")
    spectrum = measure_spectrum([(light + noise).astype(np.float32)], tuple(line))
    prior = fit_prior(spectrum, KERNEL, 1)
    assert prior.amplitude == pytest.approx(100, rel=0.15)


def test_a_flat_image_has_no_scene():
    prior = prior_of(np.ones((40, 40)))
    assert (prior.amplitude, prior.exponent) == (0, 0)


@given(st.integers(1, 30), st.integers(2, 30))
def test_the_otf_is_the_kernels_fourier_sum_on_any_grid(rows, columns):
    kernel = np.random.default_rng(0).random((9, 7)) / 30
    down = np.exp(-2j * np.pi * np.outer(fft.fftfreq(rows), np.arange(9)))
    across = np.exp(-2j * np.pi * np.outer(np.arange(7), fft.rfftfreq(columns)))
    expected = abs(down @ kernel @ across) ** 2
    np.testing.assert_allclose(squared_otf(kernel, (rows, columns)), expected, atol=1e-5)


def test_the_likeliest_level_of_a_flat_spectrum_is_its_mean():
    power = np.random.default_rng(0).exponential(3, 500)
    bounds = np.array([0.1]), np.array([10.0])
    found = solve(lambda level: deviance(power, level), np.ones(1), *bounds)
    assert found == pytest.approx([power.mean()], rel=2e-3)


def test_a_fit_stays_within_its_bounds_and_moves_only_what_is_free():
    found = solve(lambda x: x - [5, 0.5, 0.5], np.zeros(3), -np.ones(3), np.ones(3), [0, 1])
    assert found == pytest.approx([1, 0.5, 0], abs=0.02)


def test_a_fit_that_cannot_start_stays_where_it_is():
    assert solve(lambda x: x + np.inf, np.ones(1), np.zeros(1), np.full(1, 2.0)) == 1
