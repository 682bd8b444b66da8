"""The photon transfer curve, variance against level, from the finest detail of one image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from napari_surelet.noise import colour
from napari_surelet.noise.model import Noise
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.numerics.least_squares import minimised

# A fourth difference along Y and along X passes only the corner of the spectrum, which any blur
# leaves to the noise. Its variance is the noise's at the level that the squared taps average.
DIFFERENCE = np.array([1, -4, 6, -4, 1], np.float32) / np.float32(math.sqrt(70))
# For correlated noise, a difference skips pixels until it passes this share of the variance. With
# less, the error of rounding would hide how the noise grows with the light.
LEAST_PASSED, WIDEST_SPACING = 0.25, 4
# About this many differences give a variance to 1 %.
ENOUGH = 28_000
# Neighbouring differences share pixels, so that this many are worth one independent value.
REDUNDANCY = {1: 7.0, 2: 1.8}
# Each bin of levels is this much wider than the last. The first is as wide as the noise is strong,
# so that noise alone does not spread the background over several.
BIN_GROWTH = 1.4
FEWEST_IN_BIN = 12
# The median of the square of a normal variable.
MEDIAN_SQUARE = 0.455
# A squared difference beyond this many variances is an edge or a defect.
OUTLIER = 16.0
# How far, as a share, a real detector departs from a straight line.
MODEL_ERROR = 0.04
# As a logarithm, how far the line may lie below the least variance that was measured.
DEEPEST = 2.5
# A gain is accepted when it raises the log-likelihood by so much, and the variance by this share.
SIGNIFICANT, LEAST_RISE = 4.0, 0.25


@dataclass(frozen=True)
class PhotonTransfer:
    """Noise variance in bins of level, and how many independent values each bin is worth."""

    levels: Floats
    variances: Floats
    counts: Floats

    def fitted(self, darkest: float) -> Noise:
        """A straight line from this level on, or a constant unless the curve clearly rises.

        The logarithms are fitted, as a variance errs by a factor, and outliers count for little.
        """
        known = self.variances > 0
        if not known.any():
            return Noise(0)
        logs, above = np.log(self.variances[known]), self.levels[known] - darkest
        errors, span = np.sqrt(2 / self.counts[known] + MODEL_ERROR**2), above.max() or 1
        shares, usual = above.clip(0) / span, np.average(logs, weights=errors**-2)

        def fit(*start: float) -> tuple[Floats, float]:
            """From the logarithms of the variance there, and of any rise over the span."""

            def misfits(numbers: Floats) -> Floats:
                line = np.exp(numbers[0]) + np.exp(numbers[1:]).sum() * shares
                plain = (np.log(line) - logs) / errors
                return np.asarray(plain / np.sqrt(1 + np.hypot(1, plain)))

            return minimised(misfits, start, logs.min() - DEEPEST, logs.max() + DEEPEST)

        ((constant,), flat_cost), (line, line_cost) = fit(usual), fit(logs[0], logs.max())
        base, rise = np.exp(line)
        if flat_cost - line_cost < SIGNIFICANT or rise < LEAST_RISE * base:
            return Noise(math.exp(constant / 2))
        return Noise(math.sqrt(base), rise / span, darkest)

    def excess_over(self, noise: Noise) -> float:
        """The typical ratio of these variances to those that `noise` predicts."""
        predicted = np.maximum(noise.variance(self.levels), noise.sigma**2 / 2)
        usable = (predicted > 0) & (self.variances > 0)
        if not usable.any():
            return 1.0
        ratios = np.log(self.variances[usable] / predicted[usable])
        return float(np.exp(np.average(ratios, weights=self.counts[usable])))


def measure_transfer(patches: Sequence[Pixels], spectrum: colour.Table = ()) -> PhotonTransfer:
    """The curve of equal-shaped patches, in which NaN marks missing pixels.

    Noise with a `spectrum` may be absent from the finest detail. The difference then skips pixels.
    """
    ndim, room = patches[0].ndim, min(patches[0].shape[-2:]) // len(DIFFERENCE)
    spacings = range(1, max(min(room, WIDEST_SPACING), 1) + 1)
    shares = {gap: _passed(spectrum, ndim, gap) for gap in spacings} if spectrum else {1: 1.0}
    spacing = max(shares, key=lambda gap: min(shares[gap], LEAST_PASSED))
    steps = (1, spacing, spacing)[-ndim:]
    patches = [patch[tuple(slice(None, None, step) for step in steps)] for patch in patches]
    step = max(1, int((sum(patch.size for patch in patches) / ENOUGH) ** 0.5))
    pairs = [_differences(patch, step) for patch in patches]
    levels, squares = (np.concatenate(parts) for parts in zip(*pairs, strict=True))
    known = np.isfinite(levels)
    levels, squares = levels[known], squares[known].astype(np.float64)
    if not squares.any():
        return PhotonTransfer(np.zeros(1), np.zeros(1), np.ones(1))
    dark, typical = np.percentile(levels[::7], 5), np.median(squares[::7]) or squares.mean()
    above = np.maximum(levels - dark, 0) / np.float32(3 * math.sqrt(typical))
    bins = (np.log1p(above * np.float32(BIN_GROWTH - 1)) / math.log(BIN_GROWTH)).astype(np.intp)
    bins = _merged(np.bincount(bins))[bins]
    kept = np.ones(len(bins))
    for _ in range(4):
        counts = np.bincount(bins, kept)
        variances = np.bincount(bins, squares * kept) / counts
        last, kept = kept, (squares <= OUTLIER * variances[bins]).astype(np.float64)
        if np.array_equal(kept, last):
            break
    means = np.bincount(bins, levels * kept) / np.bincount(bins, kept)
    return PhotonTransfer(means, variances / shares[spacing], counts / REDUNDANCY.get(step, 1.0))


def excess_over_map(patch: Pixels, variances: Pixels) -> float:
    """The typical variance of the finest detail over what a map of white noise states there."""
    variances = np.where(np.isnan(patch), patch, variances)
    ratios = _differences(patch, 1)[1] / np.maximum(_differences(variances, 1)[0], 1e-30)
    ratios = ratios[np.isfinite(ratios)]
    return float(np.median(ratios) / MEDIAN_SQUARE) if ratios.size else 1.0


def _passed(spectrum: colour.Table, ndim: int, spacing: int) -> float:
    """The variance of a difference of pixels so far apart, over that of the noise."""
    shape = (colour.GRID,) * ndim
    gains = (
        np.sin(spacing * omega / 2) ** 8 * 256 / 70 for omega in fourier.frequencies(shape)[-2:]
    )
    power = np.broadcast_to(colour.on_grid(spectrum, shape), (*shape[:-1], shape[-1] // 2 + 1))
    return float(np.sum(math.prod(gains, start=power) * fourier.multiplicity(shape)))


def _differences(patch: Pixels, step: int) -> tuple[Pixels, Pixels]:
    """Levels and squared differences at every `step`-th pixel of each plane."""
    level = difference = patch
    for axis in range(max(patch.ndim - 2, 0), patch.ndim):
        if patch.shape[axis] >= len(DIFFERENCE):
            level = _filtered(level, DIFFERENCE**2, axis, step)
            difference = _filtered(difference, DIFFERENCE, axis, step)
    return level.ravel(), (difference.ravel() ** 2 if level is not patch else 0 * level.ravel())


def _filtered(pixels: Pixels, taps: Pixels, axis: int, step: int) -> Pixels:
    lines = np.moveaxis(pixels, axis, 0)
    a, b, c, d, e = (lines[start : len(lines) - 4 + start : step] for start in range(5))
    total: Pixels = taps[0] * (a + e) + taps[1] * (b + d) + taps[2] * c
    return np.moveaxis(total, 0, axis)


def _merged(counts: NDArray[np.intp]) -> NDArray[np.intp]:
    """New numbers for the bins, which join each sparse one to the next."""
    numbers, number, held = np.zeros_like(counts), 0, 0
    for index, count in enumerate(counts):
        numbers[index], held = number, held + count
        if held >= FEWEST_IN_BIN:
            number, held = number + 1, 0
    return np.minimum(numbers, max(number - 1, 0))
