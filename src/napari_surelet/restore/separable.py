"""Periodic convolution by one axis after another, several times faster than by FFT."""

import math

import numpy as np
from scipy import ndimage

from napari_surelet.arrays import Floats, Pixels
from napari_surelet.compiled import compiled
from napari_surelet.restore.vectors import GROUP, LANES, RUN, add_runs, multiply_runs

# A kernel is separable when its factors give it to this share of its peak, and their tails below
# that share are cut.
TOLERANCE = 1e-4
# With more taps than this along all axes together, the FFT is as fast.
MOST_TAPS = 120
# Pixels that are summed at a time, so that the rows under the taps stay in the cache.
STRIP = 2016


def factors(kernel: Floats) -> list[Pixels] | None:
    """A centred line of taps for each axis, or None if the kernel is no short product of such."""
    axes = set(range(kernel.ndim))
    lines = [kernel.sum(axis=tuple(axes - {axis})) for axis in sorted(axes)]
    if abs(math.prod(np.ix_(*lines)) - kernel).max() > TOLERANCE * kernel.max():
        return None
    cut = []
    for line in lines:
        used = np.flatnonzero(abs(line) > TOLERANCE * line.max())
        margin = min(used[0], len(line) - 1 - used[-1])
        kept = line[margin : len(line) - margin]
        cut.append((kept / kept.sum()).astype(np.float32))
    return cut if sum(map(len, cut)) <= MOST_TAPS else None


def correlated(pixels: Pixels, lines: list[Pixels]) -> Pixels:
    """The correlation with the product of `lines`."""
    given = pixels
    for axis, (taps, size) in enumerate(zip(lines, pixels.shape, strict=True)):
        inner, last = math.prod(pixels.shape[axis + 1 :]), axis == pixels.ndim - 1
        fills_vectors = size >= RUN if last else size >= GROUP and inner >= LANES
        if not fills_vectors:
            pixels = ndimage.correlate1d(pixels, taps, axis, mode="wrap")
        elif last:
            pixels = pixels.copy() if pixels is given else pixels
            _along(pixels.reshape(-1, size), taps)
        else:
            stacked = np.ascontiguousarray(pixels).reshape(-1, size, inner)
            pixels = np.empty(pixels.shape, np.float32)
            _across(stacked, taps, pixels.reshape(stacked.shape))
    return pixels


@compiled
def _banded(taps: Pixels) -> Pixels:
    """The `packed` matrix that makes a group of rows, which share the reading of their sources."""
    weights = np.zeros((1, taps.size + GROUP, GROUP), np.float32)
    for row in range(GROUP):
        weights[0, row : row + taps.size, row] = taps
    return weights


@compiled
def _across(pixels: Pixels, taps: Pixels, out: Pixels) -> None:
    """Along the middle of three axes. The last rows and lanes overlap those before them."""
    (count, size, inner), weights = pixels.shape, _banded(taps)
    starts = np.empty(taps.size + GROUP - 1, np.int64)
    for n in range(count):
        for at in range(0, inner, STRIP):
            for first in range(0, size, GROUP):
                y = min(first, size - GROUP)
                row, rows = (y - taps.size // 2) % size, out[n, y : y + GROUP]
                for k in range(starts.size):
                    starts[k], row = (n * size + row) * inner, row + 1 if row + 1 < size else 0
                for x in range(at, min(at + STRIP, inner), LANES):
                    multiply_runs(pixels, starts, weights, rows, (0, min(x, inner - LANES)))


@compiled
def _along(rows: Pixels, taps: Pixels) -> None:
    """Along the rows, in place."""
    size, half = rows.shape[1], taps.size // 2
    line, starts = np.empty(size + taps.size, np.float32), np.arange(taps.size, dtype=np.int64)
    middle = line[half:]
    for n in range(len(rows)):
        row = rows[n]
        for i in range(half):
            line[i] = row[(i - half) % size]
        for i in range(size, middle.size):
            middle[i] = row[i % size]
        for i in range(size):
            middle[i] = row[i]
        for x in range(0, size, RUN):
            add_runs(line, starts, taps, row, min(x, size - RUN))
