"""The scene's power law, fitted to a spectrum whose blur and noise are known."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from napari_surelet.estimate.spectrum import fitting
from napari_surelet.estimate.spectrum.fitting import LOWEST_FLOOR
from napari_surelet.estimate.spectrum.periodogram import Spectrum, squared_otf
from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.numerics.fourier import laplacian, taper
from napari_surelet.numerics.least_squares import minimised

# Points have an exponent of 0, lines 1 and edges 3; beyond that are scenes with blur of their own.
USUAL_EXPONENT = 1.5
MAX_EXPONENT = 4.0
# A squared OTF is not told from zero below this.
LEAST_TRANSFER = 1e-14


@dataclass(frozen=True)
class ScenePrior:
    """The spectrum |H|**2 * amplitude / |omega|**exponent + noise, with omega in rad/px."""

    amplitude: float
    exponent: float
    """With `amplitude`, the scene's power law. Both are zero for a flat image."""


def fit_prior(
    spectrum: Spectrum, kernel: Floats, variance: float, wide: bool = False
) -> ScenePrior:
    """Fit the scene's power law by Whittle likelihood, under noise of this mean `variance`.

    The OTF of a `wide` PSF falls faster than the window's leakage does, which would pass for a
    scene of enormous power.
    """
    passed = squared_otf(kernel, spectrum.shape)
    passed = _leaked(passed, spectrum) if wide else passed
    bins = spectrum.bins
    transfer = np.maximum(spectrum.means(passed) / bins.colour, LEAST_TRANSFER)[bins.usable]
    bins = bins.where(bins.usable)
    radius, power, counts = np.log(bins.radius), bins.power / bins.colour, bins.counts
    if not power.any():
        return ScenePrior(0.0, 0.0)
    unit = fitting.lowest_power(power, counts, transfer * np.exp(-2 * radius))
    power = power / unit
    pivot = float(np.average(radius, weights=counts * transfer))

    floor = max(variance / unit, LOWEST_FLOOR)

    # The restoration wants the power law that holds where most frequencies are: no tempering.
    def misfit(numbers: Floats) -> Floats:
        signal = transfer * np.exp(numbers[0] - numbers[1] * (radius - pivot))
        return np.sqrt(counts) * fitting.deviance(power, signal + floor)

    levels = np.log(power / transfer) + USUAL_EXPONENT * (radius - pivot)
    level = np.average(levels, weights=counts * transfer)
    bounds = (level - 15, 0), (level + 15, MAX_EXPONENT)
    (level, exponent), _ = minimised(misfit, (level, USUAL_EXPONENT), *bounds)
    return ScenePrior(unit * float(np.exp(level + exponent * pivot)), float(exponent))


def _leaked(transfer: Pixels, spectrum: Spectrum) -> Pixels:
    """The squared OTF as the window shows it, on a scene of power 1 / frequency**2."""
    inverse_power = laplacian(spectrum.shape) + np.float64(2 * np.pi / max(spectrum.shape)) ** 2
    covariance = fft.irfftn(transfer / inverse_power, spectrum.shape)
    sides = zip(spectrum.patches[0].shape, spectrum.shape, strict=True)
    overlaps = (fft.irfft(abs(fft.rfft(taper(side), size)) ** 2, size) for side, size in sides)
    covariance *= math.prod(np.ix_(*(overlap / overlap[0] for overlap in overlaps)))
    return np.asarray(abs(fft.rfftn(covariance)) * inverse_power, np.float32)
