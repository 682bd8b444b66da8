"""The scene's power law, fitted to a spectrum whose blur and noise are known."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_surelet.estimate.spectrum import fitting
from napari_surelet.estimate.spectrum.fitting import LOWEST_FLOOR, solve
from napari_surelet.estimate.spectrum.periodogram import FAINTEST_NOISE, Spectrum, squared_otf
from napari_surelet.numerics.arrays import Floats, Pixels, Shape
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.fourier import frequencies, laplacian, taper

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


def fit_prior(
    spectrum: Spectrum, kernel: Floats, variance: float, wide: bool = False
) -> ScenePrior:
    """Fit the scene's power law by Whittle likelihood, under noise of this mean `variance`.

    The OTF of a `wide` PSF falls faster than the window's leakage does, which would pass for a
    scene of enormous power.
    """
    passed = squared_otf(kernel, spectrum.shape)
    passed = _leaked(passed, spectrum) if wide else passed
    radius, transfer, power, counts = _pool(spectrum, passed)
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
    bounds = np.array([[level - 15, 0], [level + 15, MAX_EXPONENT]])
    level, exponent = solve(misfit, np.array([level, USUAL_EXPONENT]), *bounds)
    return ScenePrior(unit * float(np.exp(level + exponent * pivot)), float(exponent))


def _leaked(transfer: Pixels, spectrum: Spectrum) -> Pixels:
    """The squared OTF as the window shows it, on a scene of power 1 / frequency**2."""
    inverse_power = laplacian(spectrum.shape) + np.float64(2 * np.pi / max(spectrum.shape)) ** 2
    covariance = fft.irfftn(transfer / inverse_power, spectrum.shape)
    sides = zip(spectrum.patches[0].shape, spectrum.shape, strict=True)
    overlaps = (fft.irfft(abs(fft.rfft(taper(side), size)) ** 2, size) for side, size in sides)
    covariance *= math.prod(np.ix_(*(overlap / overlap[0] for overlap in overlaps)))
    return np.asarray(abs(fft.rfftn(covariance)) * inverse_power, np.float32)


def _pool(spectrum: Spectrum, transfer: Pixels) -> tuple[Floats, Floats, Floats, Floats]:
    """Log radius, squared OTF, power and count, over frequencies alike in the first two.

    The OTF and the power are whitened.
    """
    (radius, rings), power = _rings(spectrum.shape), spectrum.power
    if spectrum.noise:
        power, transfer = power / spectrum.colour, transfer / spectrum.colour
    least = np.exp(np.float32(-TRANSFER_STEP * TRANSFER_LEVELS))
    transfer = np.maximum(transfer.ravel()[1:], least)
    keys = rings + np.clip(np.log(transfer) / -TRANSFER_STEP, 0, TRANSFER_LEVELS - 1).astype(
        np.int32
    )
    unused = rings.max(initial=0) + TRANSFER_LEVELS
    if spectrum.noise:
        keys[spectrum.colour.ravel()[1:] < FAINTEST_NOISE] = unused
    sums = np.zeros((unused + 1, 4))
    _add_up(keys, radius, transfer, power.ravel()[1:], sums)
    sizes, *totals = sums[:unused][sums[:unused, 0] > 0].T
    radii, transfers, powers = totals / sizes
    return radii, transfers, powers, sizes * spectrum.looks


@compiled
def _add_up(keys: NDArray[np.int32], a: Floats, b: Pixels, c: Pixels, sums: Floats) -> None:
    """For each key, its count and the sums of three arrays."""
    for i, key in enumerate(keys):
        sums[key, 0] += 1
        sums[key, 1] += a[i]
        sums[key, 2] += b[i]
        sums[key, 3] += c[i]


@lru_cache(maxsize=2)
def _rings(shape: Shape) -> tuple[Floats, NDArray[np.int32]]:
    radius = np.log(np.ravel(sum(axis**2 for axis in frequencies(shape, np.float64)))[1:]) / 2
    rings = (radius - radius.min(initial=0)) / RADIUS_STEP
    return radius, rings.astype(np.int32) * TRANSFER_LEVELS
