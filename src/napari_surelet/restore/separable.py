"""Periodic convolution by one axis after another, several times faster than by FFT."""

import math

import numpy as np
from numpy.typing import NDArray

from napari_surelet.arrays import Floats, Pixels
from napari_surelet.compiled import compiled

# A kernel is separable when its factors give it to this share of its peak, and their tails below
# that share are cut.
TOLERANCE = 1e-4
# With more taps than this along all axes together, the FFT is as fast.
MOST_TAPS = 120
# Pixels that are summed at a time, so that they stay in the fastest cache.
RUN = 1024

Indices = NDArray[np.uint64]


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
    for axis, taps in enumerate(lines[:-1]):
        out, shape = np.empty_like(pixels), (math.prod(pixels.shape[:axis]), pixels.shape[axis], -1)
        _across(pixels.reshape(shape), taps, out.reshape(shape))
        pixels = out
    out = pixels if len(lines) > 1 else pixels.copy()
    _along(out.reshape(-1, out.shape[-1]), lines[-1])
    return out


@compiled
def _add(out: Pixels, at: int, count: int, taps: Pixels, source: Pixels, starts: Indices) -> None:
    """Add up runs of `source`. Unsigned offsets and no slices let the loop vectorise."""
    target = np.uint64(at)
    for k in range(0, taps.size, 4):
        p, q, r, s = taps[k], taps[k + 1], taps[k + 2], taps[k + 3]
        a, b, c, d = starts[k], starts[k + 1], starts[k + 2], starts[k + 3]
        for i in range(np.uint64(count)):
            out[target + i] += (
                p * source[a + i] + q * source[b + i] + r * source[c + i] + s * source[d + i]
            )


@compiled
def _in_fours(taps: Pixels) -> Pixels:
    padded = np.zeros((taps.size + 3) // 4 * 4, np.float32)
    for k in range(taps.size):
        padded[k] = taps[k]
    return padded


@compiled
def _across(pixels: Pixels, taps: Pixels, out: Pixels) -> None:
    """Along the middle of three axes."""
    count, size, inner = pixels.shape
    padded, source, target = _in_fours(taps), pixels.ravel(), out.ravel()
    starts = np.empty(padded.size, np.uint64)
    for n in range(count):
        for at in range(0, inner, RUN):
            for y in range(size):
                for k in range(padded.size):
                    starts[k] = (n * size + (y + k - taps.size // 2) % size) * inner + at
                first, length = (n * size + y) * inner + at, min(RUN, inner - at)
                target[first : first + length] = 0
                _add(target, first, length, padded, source, starts)


@compiled
def _along(rows: Pixels, taps: Pixels) -> None:
    """Along the rows, in place."""
    size, padded, half = rows.shape[1], _in_fours(taps), taps.size // 2
    line, starts = np.empty(size + padded.size, np.float32), np.arange(padded.size, dtype=np.uint64)
    for n in range(len(rows)):
        row, middle = rows[n], line[half:]
        for i in range(half):
            line[i] = row[(i - half) % size]
        for i in range(size, middle.size):
            middle[i] = row[i % size]
        for i in range(size):
            middle[i], row[i] = row[i], 0
        _add(row, 0, size, padded, line, starts)
