"""Blur-SURE against the equations of Xue and Blu 2015, computed without bins."""

import numpy as np
import pytest
from scipy import fft, optimize

import simulated as sim
from napari_surelet.estimate.spectrum import Spectrum, criteria, measure_spectrum
from napari_surelet.psf.families import FAMILIES

SIZE, FWHM, SIGMA = 256, 4.5, 0.02
GAUSSIAN = FAMILIES["gaussian"].parametrization(2)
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
    # So wide a PSF is expected that no frequency is left out.
    model = criteria.SpectrumModel(spectrum, GAUSSIAN, 100)
    floor = np.log(SIGMA**2 / model.unit)
    fit = criteria.started(model, np.log([fwhm]), 1.0, SIGMA**2).changed(criteria.FLOOR, floor)
    fit = fit.changed(criteria.EXPONENTS, 2).changed(criteria.AMPLITUDE, 0)
    scene = fit.numbers[model.scene] @ model.terms[:, 0]
    wanted = floor - np.log(strength * model.bins.radius[0] ** 2)
    return fit.changed(criteria.AMPLITUDE, wanted - scene)


def fitted(image, fwhm, family=GAUSSIAN):
    model = criteria.SpectrumModel(measure_spectrum([image.astype(np.float32)]), family, fwhm)
    return criteria.started(model, family.start((fwhm, fwhm)), 1.0, image.var())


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
    fit = criteria.max_likelihood(fitted(image, 4))
    assert fit.psf.fwhm[0] == pytest.approx(FWHM, rel=0.02)
    assert fit.numbers[criteria.EXPONENTS] == pytest.approx(2, abs=0.4)
    assert fit.variance == pytest.approx(SIGMA**2, rel=0.03)


@pytest.mark.parametrize("name", ["gaussian", "elliptical-moffat"])
def test_the_derivatives_match_finite_differences(image, name):
    fit = fitted(image, 4, FAMILIES[name].parametrization(2))
    model, numbers = fit.model, fit.numbers + 0.05
    steps = 1e-5 * np.eye(len(numbers))
    slopes = [(model.whittle(numbers + s) - model.whittle(numbers - s)) / 2e-5 for s in steps]
    np.testing.assert_allclose(model.whittle_slopes(numbers), slopes, rtol=0.02, atol=0.01)


def test_the_standard_error_is_near_the_spread_over_scenes_whose_spectra_bend():
    fits = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        exponents = 2 + np.cumsum(rng.normal(0, criteria.RISE, len(criteria.KNOTS) + 1))
        knots = np.log(np.r_[1e-2, criteria.KNOTS, 1e2] / FWHM)
        logs = np.r_[0, np.cumsum(-exponents * np.diff(knots))]
        power = np.exp(np.interp(np.log(RADIUS + 1e-9), knots, logs))
        light = filtered(rng.normal(size=RADIUS.shape), otf(FWHM) * np.sqrt(power))
        fits.append(criteria.max_likelihood(fitted(sim.noisy(rng, light, 45), 4)))
    errors = [(fit.sizes[0] - np.log(FWHM)) / fit.errors[0] for fit in fits]
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.6
