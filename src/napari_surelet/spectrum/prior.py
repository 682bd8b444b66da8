"""The scene's power law and the noise floor, fitted to a spectrum whose blur is known."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_surelet.arrays import Floats, Pixels, Shape
from napari_surelet.spectrum.fitting import deviance, solve
from napari_surelet.spectrum.periodogram import Spectrum, frequency_grid

# From points (0) to scenes smoother than any with edges (3).
MAX_EXPONENT = 4.0
# Frequencies are pooled in steps of these logarithms, of the radius and of the squared OTF.
RADIUS_STEP = 0.25
TRANSFER_STEP = 1.0
# A squared OTF is not told from zero below exp(-TRANSFER_STEP * TRANSFER_LEVELS).
TRANSFER_LEVELS = 32


@dataclass(frozen=True)
class Prior:
    """The spectrum |H|**2 * amplitude / |omega|**exponent + variance, with omega in rad/px.

    All three are zero for a flat image.
    """

    amplitude: float
    exponent: float
    variance: float


def fit_prior(spectrum: Spectrum, kernel: Floats, variance: float | None = None) -> Prior:
    """Fit the scene's power law, and the noise variance unless given, by Whittle likelihood."""
    radius, transfer, power, counts = _pool(spectrum, squared_otf(kernel, spectrum.shape))
    if not power.any():
        return Prior(0.0, 0.0, variance or 0.0)
    unit = float(np.exp(np.average(np.log(power), weights=counts)))
    power, weights = power / unit, np.sqrt(counts)
    pivot = float(np.average(radius, weights=counts * transfer))
    radius = radius - pivot

    def residuals(numbers: Floats) -> Floats:
        floor = np.exp(numbers[2]) if variance is None else variance / unit
        signal = transfer * np.exp(numbers[0] - numbers[1] * radius)
        return weights * deviance(power, signal + floor)

    faint = np.argsort(transfer * np.exp(-2 * radius))[: len(power) // 4 + 1]
    floor = np.log(np.average(power[faint], weights=counts[faint]))
    level = np.log(power * np.exp(1.5 * radius) / transfer)
    start = np.array([np.average(level, weights=counts * transfer), 1.5, floor])
    lower, upper = start - [15, 1.5, 10], start + [15, MAX_EXPONENT - 1.5, 10]
    free = 3 if variance is None else 2
    found = solve(residuals, start[:free], lower[:free], upper[:free])
    return Prior(
        amplitude=unit * float(np.exp(found[0] + found[1] * pivot)),
        exponent=float(found[1]),
        variance=unit * float(np.exp(found[2])) if variance is None else variance,
    )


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


def _pool(spectrum: Spectrum, transfer: Pixels) -> tuple[Floats, Floats, Floats, Floats]:
    """Log radius, squared OTF, power and count, over frequencies alike in the first two."""
    radius, rings = _rings(spectrum.shape)
    transfer = np.maximum(
        transfer.ravel()[1:], np.exp(np.float32(-TRANSFER_STEP * TRANSFER_LEVELS))
    )
    levels = np.clip(np.log(transfer) / -TRANSFER_STEP, 0, TRANSFER_LEVELS - 1)
    keys = rings + levels.astype(np.intp)
    sizes = np.bincount(keys)
    used = np.flatnonzero(sizes)
    radii, transfers, powers = (
        np.bincount(keys, values)[used] / sizes[used]
        for values in (radius, transfer, spectrum.power.ravel()[1:])
    )
    return radii, transfers, powers, sizes[used] * spectrum.looks


@lru_cache(maxsize=2)
def _rings(shape: Shape) -> tuple[Floats, NDArray[np.intp]]:
    radius = np.log(np.ravel(sum(axis**2 for axis in frequency_grid(shape)))[1:]) / 2
    rings = (radius - radius.min(initial=0)) / RADIUS_STEP
    return radius, rings.astype(np.intp) * TRANSFER_LEVELS
