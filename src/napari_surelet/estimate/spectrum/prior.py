"""The scene's power law and the noise floor, fitted to a spectrum whose blur is known."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_surelet.arrays import Floats, Pixels, Shape
from napari_surelet.estimate.spectrum import colour, fitting
from napari_surelet.estimate.spectrum.fitting import LOWEST_FLOOR, solve
from napari_surelet.estimate.spectrum.periodogram import Spectrum
from napari_surelet.fourier import frequencies, laplacian, taper

# Points have an exponent of 0, lines 1 and edges 3; beyond that are scenes with blur of their own.
USUAL_EXPONENT = 1.5
MAX_EXPONENT = 4.0
# Frequencies are pooled in steps of these logarithms, of the radius and of the squared OTF.
RADIUS_STEP = 0.125
TRANSFER_STEP = 1.0
# A squared OTF is not told from zero below exp(-TRANSFER_STEP * TRANSFER_LEVELS).
TRANSFER_LEVELS = 32


@dataclass(frozen=True)
class ScenePrior:
    """The spectrum |H|**2 * amplitude / |omega|**exponent + noise, with omega in rad/px."""

    amplitude: float
    exponent: float
    """With `amplitude`, the scene's power law. Both are zero for a flat image."""
    variance: float
    """The noise variance of a pixel, which is the mean of the noise power."""
    white: bool
    """False if the noise is correlated between pixels, so that its power falls with frequency."""
    passband_variance: float
    """The noise power where the signal fades into it, which a restoration amplifies."""


def fit_prior(
    spectrum: Spectrum, kernel: Floats, variance: float | None = None, wide: bool = False
) -> ScenePrior:
    """Fit the scene's power law, and the noise unless given, by Whittle likelihood.

    A given `variance` is taken to be that of white noise. The OTF of a `wide` PSF falls faster
    than the window's leakage does, which would pass for a scene of enormous power.
    """
    passed = squared_otf(kernel, spectrum.shape)
    radius, transfer, power, counts = _pool(spectrum, _leaked(passed, spectrum) if wide else passed)
    if not power.any():
        return ScenePrior(0.0, 0.0, variance or 0.0, True, variance or 0.0)
    unit = fitting.lowest_power(power, counts, transfer * np.exp(-2 * radius))
    power = power / unit
    pivot = float(np.average(radius, weights=counts * transfer))
    falls = colour.fall_terms(np.exp(radius))

    # The numbers: log signal at the pivot, exponent, log noise, and the two falls of the noise.
    def signal(numbers: Floats) -> Floats:
        return np.asarray(transfer * np.exp(numbers[0] - numbers[1] * (radius - pivot)))

    def noise(numbers: Floats) -> Floats:
        return np.asarray(np.exp(numbers[2] - numbers[3:] @ falls))

    def misfit(numbers: Floats) -> Floats:
        return fitting.deviance(power, signal(numbers) + noise(numbers))

    levels = np.log(power / transfer) + USUAL_EXPONENT * (radius - pivot)
    level = np.average(levels, weights=counts * transfer)
    found = np.array([level, USUAL_EXPONENT, 0, 0, 0])
    lower = np.array([level - 15, 0, np.log(LOWEST_FLOOR), 0, 0])
    upper = np.array([level + 15, MAX_EXPONENT, np.log(power.max()), *[colour.STEEPEST_FALL] * 2])
    weights = fitting.tempered_weights(counts, power, 1)

    def tempered(numbers: Floats) -> Floats:
        return fitting.whittle_residuals(power, signal(numbers) + noise(numbers), weights)

    white = True
    if variance is None:
        found = solve(tempered, found, lower, upper, free=slice(3))
        if colour.is_suspected(tempered(found), spectrum):
            start = np.append(found[:2], colour.falling_start(np.exp(radius), power, counts))
            falling = solve(tempered, start, lower, upper)
            white = not colour.is_real(falling[3:], tempered(falling), tempered(found), spectrum)
            found = found if white else falling
    else:
        found[2] = np.log(max(variance / unit, LOWEST_FLOOR))
    # The restoration wants the power law that holds where most frequencies are: no tempering.
    found = solve(lambda trial: np.sqrt(counts) * misfit(trial), found, lower, upper, free=slice(2))
    if variance is None:
        variance = unit * float(np.average(noise(found), weights=counts))
    amplitude = unit * float(np.exp(found[0] + found[1] * pivot))
    passband = variance if white else unit * colour.passband(signal(found), noise(found), counts)
    return ScenePrior(amplitude, float(found[1]), variance, white, passband)


def squared_otf(kernel: Floats, shape: Shape) -> Pixels:
    """|H|**2 on the grid of a real FFT, also for a kernel larger than `shape`."""
    folded = kernel.astype(np.float32)
    for axis, size in enumerate(shape):
        if folded.shape[axis] > size:
            lines = np.moveaxis(folded, axis, 0)
            wrapped = np.zeros((size, *lines.shape[1:]), np.float32)
            np.add.at(wrapped, np.arange(len(lines)) % size, lines)
            folded = np.moveaxis(wrapped, 0, axis)
    # One axis at a time, so that the padding is never transformed.
    otf = fft.rfft(folded, shape[-1])
    for axis in reversed(range(len(shape) - 1)):
        otf = fft.fft(otf, shape[axis], axis)
    return np.asarray(otf.real**2 + otf.imag**2)


def _leaked(transfer: Pixels, spectrum: Spectrum) -> Pixels:
    """The squared OTF as the window shows it, on a scene of power 1 / frequency**2."""
    inverse_power = laplacian(spectrum.shape) + np.float64(2 * np.pi / max(spectrum.shape)) ** 2
    covariance = fft.irfftn(transfer / inverse_power, spectrum.shape)
    sides = zip(spectrum.patches[0].shape, spectrum.shape, strict=True)
    overlaps = (fft.irfft(abs(fft.rfft(taper(side), size)) ** 2, size) for side, size in sides)
    covariance *= math.prod(np.ix_(*(overlap / overlap[0] for overlap in overlaps)))
    return np.asarray(abs(fft.rfftn(covariance)) * inverse_power, np.float32)


def _pool(spectrum: Spectrum, transfer: Pixels) -> tuple[Floats, Floats, Floats, Floats]:
    """Log radius, squared OTF, power and count, over frequencies alike in the first two."""
    radius, rings = _rings(spectrum.shape)
    least = np.exp(np.float32(-TRANSFER_STEP * TRANSFER_LEVELS))
    transfer = np.maximum(transfer.ravel()[1:], least)
    levels = np.clip(np.log(transfer) / -TRANSFER_STEP, 0, TRANSFER_LEVELS - 1)
    keys = rings + levels.astype(np.intp)
    sizes = np.bincount(keys)
    used = np.flatnonzero(sizes)
    radii, transfers, powers = (
        np.bincount(keys, values)[used] / sizes[used]
        for values in (radius, transfer, spectrum.power.ravel()[1:])
    )
    return radii, transfers, powers, sizes[used].astype(np.float64) * spectrum.looks


@lru_cache(maxsize=2)
def _rings(shape: Shape) -> tuple[Floats, NDArray[np.intp]]:
    radius = np.log(np.ravel(sum(axis**2 for axis in frequencies(shape, np.float64)))[1:]) / 2
    rings = (radius - radius.min(initial=0)) / RADIUS_STEP
    return radius, rings.astype(np.intp) * TRANSFER_LEVELS
