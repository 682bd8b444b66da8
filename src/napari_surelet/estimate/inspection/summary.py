"""The numbers that describe a whole patch to a network: its spectra, its levels and its noise."""

import math
from functools import cache, lru_cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, optimize, sparse

from napari_surelet.estimate.inspection.detail import SCALES, Detail
from napari_surelet.numerics import fourier, gaussian
from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Shape
from napari_surelet.numerics.quantiles import quantile

# By number of dimensions: the largest patch, and the rings of its spectrum.
LARGEST, RINGS = {2: (128, 128), 3: (32, 64, 64)}, {2: 30, 3: 14}
# A stack's spectrum has so many axial frequencies, and elongation is measured in so many shells.
AXIAL, SHELLS = 9, 8
# The side of the blocks that show the noise's spectrum, and the share of them that is used.
QUIET_SIDE, QUIET_SHARE = 16, 0.4
# The quantiles that split the pixels into groups by their level.
GROUPS = (0.5, 0.9, 0.99)
# The quantiles that describe the histogram.
HISTOGRAM = (0.002, 0.02, 0.3, 0.5, 0.7, 0.9, 0.98, 0.998)
# Logarithms are divided by this, which brings them to the order of 1.
SPAN = 4.0


class Levels(NamedTuple):
    """A plane's pixels in groups from dark to bright, and the finest detail in each."""

    groups: list[Indices]
    """Their flat indices."""
    means: Floats
    fine: Floats
    """The logarithm of the variance that white noise would have, if it made all that detail."""

    @classmethod
    def of(cls, detail: Detail) -> "Levels":
        """Each pixel is ranked by its neighbours, so that its own noise plays no part."""
        around = detail.smooth - gaussian.taps(SCALES[0]).max() ** 2 * detail.pixels
        known = np.flatnonzero(~detail.missing)
        known = np.resize(known, max(len(known), round(2 / (1 - GROUPS[-1]))))
        edges = np.multiply(GROUPS, len(known)).astype(int)
        groups = np.split(known[np.argpartition(around.take(known), edges)], edges)
        means = np.array([detail.pixels.take(group).mean() for group in groups], float)
        sizes = np.array([abs(detail.finest.take(group)).mean() for group in groups], float)
        return cls(groups, means, np.log(np.pi / 2 * sizes**2 + 0.01))


def of_plane(detail: Detail, levels: Levels) -> Pixels:
    """`of_patch`, and what tells the noise."""
    rough = abs(detail.pixels - detail.smooth)
    sizes = [[it.take(group) for group in levels.groups] for it in (abs(detail.finest), rough)]
    usual = [quantile(each[:: len(each) // 500 + 1], 0.5) for groups in sizes for each in groups]
    logs = 2 * np.log(np.array([*usual, *map(np.mean, sizes[1])]) + 0.01)
    noise = [np.log(_quiet_power(detail) + 1e-4).ravel(), levels.fine, logs]
    means = np.arcsinh(levels.means)
    return np.concatenate([of_patch(detail), *(it / 2 for it in noise), means / SPAN], dtype="f")


def of_patch(detail: Detail) -> Pixels:
    """Its size, its histogram, and its spectrum with the slopes and the elongation of that."""
    pixels, largest = detail.pixels, LARGEST[detail.pixels.ndim]
    window = _window(pixels.shape)
    transform = fft.rfftn((pixels - np.vdot(pixels, window) / window.sum()) * window, largest)
    power = (transform.real**2 + transform.imag**2).ravel() / np.vdot(window, window) + 1e-4
    (rings, shells), power[0] = _averages(largest), power[1]
    logs = np.log(rings @ power).reshape(-1, RINGS[pixels.ndim])
    slopes = [np.diff(logs, axis=axis).ravel() for axis in (0, 1)]
    histogram = np.arcsinh(quantile(detail.smooth[..., ::2, ::2], HISTOGRAM)) / SPAN
    sizes = np.log(np.divide(pixels.shape, largest)), [4 * detail.missing.mean()]
    spectrum = logs.ravel() / (2 * SPAN), *slopes, 2 * (shells @ np.log(power))
    return np.concatenate([*sizes, histogram, *spectrum], dtype="f")


@lru_cache(maxsize=4)
def _window(shape: Shape) -> Pixels:
    return reduce(np.multiply.outer, (fourier.taper(side).astype(np.float32) for side in shape))


@cache
def _averages(shape: Shape) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Rows that average a half spectrum over each ring, and that weigh shells by direction."""
    *axial, y, x = (it.ravel() for it in np.broadcast_arrays(*fourier.frequencies(shape, float)))
    keys = _rings(np.hypot(y, x), shape[-1], RINGS[len(shape)])
    radius = np.sqrt(sum(it**2 for it in (*axial, y, x)))
    turns = (x + 1j * y) * (2 * axial[0] if axial else x + 1j * y) / np.maximum(radius, 1e-9) ** 2
    if axial:
        keys += RINGS[3] * _rings(abs(axial[0]), shape[0], AXIAL)
    by_shell = _means(_rings(radius.clip(0, np.pi), shape[-1] // 2, SHELLS + 2))[1:-1]
    # Each weight sums to zero over a shell, so that the level of the spectrum plays no part.
    weights = [it - (by_shell > 0).T @ (by_shell @ it) for it in (turns.real, turns.imag)]
    return _means(keys), sparse.vstack([by_shell * it for it in weights], "csr", np.float32)


def _rings(frequencies: Floats, size: int, count: int) -> Indices:
    """So many rings, one step of the transform wide at first, and then ever wider."""
    steps = frequencies * size / (2 * np.pi)
    growth = optimize.brentq(lambda it: np.arcsinh(it * steps.max()) / it - count + 0.8, 1e-3, 9)
    return np.asarray(np.rint(np.arcsinh(growth * steps) / growth), np.int64)


def _means(keys: Indices) -> sparse.csr_array:
    weights = (1 / np.bincount(keys)[keys]).astype(np.float32)
    return sparse.csr_array((weights, (keys, np.arange(len(keys)))))


def _quiet_power(detail: Detail) -> Floats:
    """The spectrum of the quietest blocks, from 0 to Nyquist along each axis."""
    shape, steps = (QUIET_SIDE,) * 2, np.arange(QUIET_SIDE // 2 + 1)
    window, halves = fourier.hann(shape), np.s_[:: shape[0] // 2, :: shape[1] // 2]
    blocks = sliding_window_view(detail.pixels, shape)[halves].reshape(-1, *shape)
    gaps = sliding_window_view(detail.missing, shape)[halves]
    blocks = (blocks - np.tensordot(blocks, window / window.sum())[:, None, None]) * window
    energies = np.einsum("nyx,nyx->n", blocks, blocks)
    # Blocks that are flat or mostly missing come last.
    holed = detail.missing.any() and gaps.mean(axis=(2, 3), dtype="f").ravel() > 0.1
    order = np.lexsort([energies, holed | (energies < 1e-3)])
    power = abs(fft.rfft2(blocks[order[: math.ceil(QUIET_SHARE * len(order))]])) ** 2
    power = power.mean(axis=0) / np.vdot(window, window)
    power[0, 0] = power[1, 1]
    return np.asarray((power[steps] + power[-steps]) / 2, float)
