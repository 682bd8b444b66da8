"""Periodic convolution by one axis after another, several times faster than by FFT."""

import math

import numpy as np
from numpy.typing import NDArray

from napari_surelet.arrays import Floats, Pixels
from napari_surelet.compiled import compiled
from napari_surelet.restore.vectors import RUN, add_runs

# A kernel is separable when its factors give it to this share of its peak, and their tails below
# that share are cut.
TOLERANCE = 1e-4
# With more taps than this along all axes together, the FFT is as fast.
MOST_TAPS = 120
# Pixels that are summed at a time, so that the rows under the taps stay in the cache.
STRIP = 2048

Indices = NDArray[np.int64]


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
    """Store `count` pixels from `at` on: the weighted sum of the runs of `source` at `starts`."""
    if count >= RUN:
        for x in range(0, count, RUN):
            add_runs(source, starts, taps, out, (at, min(x, count - RUN)))
        return
    for x in range(count):
        total = np.float32(0)
        for k in range(taps.size):
            total += taps[k] * source[starts[k] + x]
        out[at + x] = total


@compiled
def _across(pixels: Pixels, taps: Pixels, out: Pixels) -> None:
    """Along the middle of three axes."""
    count, size, inner = pixels.shape
    source, target, starts = pixels.ravel(), out.ravel(), np.empty(taps.size, np.int64)
    for n in range(count):
        for at in range(0, inner, STRIP):
            for y in range(size):
                row = (y - taps.size // 2) % size
                for k in range(taps.size):
                    starts[k] = (n * size + row) * inner + at
                    row = row + 1 if row + 1 < size else 0
                _add(
                    target,
                    (n * size + y) * inner + at,
                    min(STRIP, inner - at),
                    taps,
                    source,
                    starts,
                )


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
        _add(row, 0, size, taps, line, starts)
