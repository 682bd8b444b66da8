"""Blur-SURE against the equations of Xue and Blu 2015, computed without bins."""

import numpy as np
import pytest
from scipy import fft, optimize

import simulated as sim
from napari_surelet.estimate import criteria
from napari_surelet.estimate.spectrum import Spectrum, measure_spectrum
from napari_surelet.psf.families import resolve_psf

SIZE, FWHM, SIGMA = 256, 4.5, 0.02
RADIUS = np.hypot(*np.meshgrid(*[2 * np.pi * fft.fftfreq(SIZE)] * 2))


def filtered(image, response):
    return fft.ifft2(fft.fft2(image) * response).real


def otf(fwhm):
    return np.exp(-0.5 * (RADIUS * fwhm / sim.FWHM_PER_SIGMA) ** 2)


def band(fwhm, strength):
    """Eq. 11."""
    return otf(fwhm) ** 2 / (otf(fwhm) ** 2 + strength * RADIUS**2)


def blur_sure(image, fwhm, strength):
    """Eq. 10."""
    indicator = band(fwhm, strength)
    misfit = np.mean((filtered(image, indicator) - image) ** 2)
    return misfit + 2 * SIGMA**2 * indicator.mean() - SIGMA**2


@pytest.fixture(scope="module")
def clean():
    """A periodic scene of power 1 / |omega|**2, blurred."""
    white = np.random.default_rng(0).normal(size=RADIUS.shape)
    return filtered(white, otf(FWHM) / np.where(RADIUS > 0, RADIUS, np.inf))


@pytest.fixture(scope="module")
def image(clean):
    return clean + SIGMA * np.random.default_rng(1).normal(size=clean.shape)


def papers_model(image, fwhm, strength):
    """The fit that stands for the paper's filter: no window, an exponent of 2 and no grain."""
    power = (abs(fft.rfft2(image)) ** 2 / image.size).astype(np.float32)
    spectrum = Spectrum(power, image.shape, 1.0, 0.0, (image,))
    model = criteria.SpectrumModel(spectrum, resolve_psf("gaussian", 2).candidates[0])
    floor = np.log(SIGMA**2 / model.unit)
    return (
        criteria.SpectrumFit(model, np.zeros(len(model.lower)))
        .changed(criteria.HAZE.start, criteria.NO_HAZE)
        .changed(criteria.FLOOR, floor)
        .changed(criteria.AMPLITUDE, floor - np.log(strength))
        .changed(criteria.EXPONENT, 2)
        .changed(model.sizes, np.log(fwhm))
    )


@pytest.mark.parametrize("fwhm", [3.5, 4.5, 5.5])
def test_blur_sure_is_equation_10_and_estimates_the_blur_mse(clean, image, fwhm):
    ours = papers_model(image, fwhm, SIGMA**2).blur_sure
    assert ours == pytest.approx(blur_sure(image, fwhm, SIGMA**2), rel=0.03)
    error = np.mean((filtered(image, band(fwhm, SIGMA**2)) - clean) ** 2)
    assert ours == pytest.approx(error, rel=0.06)


def test_the_residuals_differ_from_blur_sure_by_a_constant(image):
    gaps = []
    for fwhm, strength in ((3, 1e-3), (4.5, 4e-4), (6, 1e-5)):
        fit = papers_model(image, fwhm, strength)
        squares = (fit.model.sure(fit.numbers) ** 2).sum() / fit.model.bins.counts.sum()
        gaps.append(fit.blur_sure - fit.model.unit * squares)
    assert gaps == pytest.approx([gaps[0]] * 3, rel=1e-6)


def test_the_minimum_is_that_of_equation_12(image):
    plain = optimize.minimize(
        lambda x: blur_sure(image, *np.exp(x)) / SIGMA**2, np.log([4, 1e-3]), method="Nelder-Mead"
    )
    ours = criteria.least_blur_sure(papers_model(image, 4, 1e-3)).psf.fwhm[0]
    assert ours == pytest.approx(np.exp(plain.x[0]), rel=0.02)
    assert ours == pytest.approx(FWHM, rel=0.02)


def test_the_likelihood_finds_width_exponent_and_noise(image):
    fit = criteria.max_likelihood(criteria.first_guess(papers_model(image, 4, 1).model))
    assert fit.psf.fwhm[0] == pytest.approx(FWHM, rel=0.02)
    assert fit.numbers[criteria.EXPONENT] == pytest.approx(2, abs=0.15)
    assert fit.variance == pytest.approx(SIGMA**2, rel=0.03)


@pytest.mark.parametrize("name", ["gaussian", "elliptical-moffat"])
def test_the_derivatives_match_finite_differences(image, name):
    spectrum = measure_spectrum([image.astype(np.float32)])
    model = criteria.SpectrumModel(spectrum, resolve_psf(name, 2).candidates[0])
    numbers = criteria.with_haze(criteria.first_guess(model)).numbers + 0.05
    steps = 1e-5 * np.eye(len(numbers))
    slopes = [(model.whittle(numbers + s) - model.whittle(numbers - s)) / 2e-5 for s in steps]
    np.testing.assert_allclose(model.whittle_slopes(numbers), slopes, rtol=0.02, atol=0.01)


def test_the_standard_error_is_near_the_spread_over_draws():
    fits = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        light = sim.blurred(rng.normal(size=(96, 96)), sim.gaussian(4))
        spectrum = measure_spectrum([sim.noisy(rng, light, 15).astype(np.float32)])
        model = criteria.SpectrumModel(spectrum, resolve_psf("gaussian", 2).candidates[0])
        fits.append(criteria.max_likelihood(criteria.first_guess(model)))
    stated = np.mean([criteria.size_errors(fit) for fit in fits])
    # The exponent cannot go below this scene's 0, which the stated error does not count on.
    assert 0.8 < stated / np.std([fit.sizes for fit in fits]) < 2.5
