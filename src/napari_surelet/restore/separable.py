"""Periodic convolution by one axis after another, several times faster than by FFT."""

import math

import numpy as np

from napari_surelet.arrays import Floats, Pixels
from napari_surelet.compiled import compiled

# A kernel is separable when its factors give it to this share of its peak, and their tails below
# that share are cut.
TOLERANCE = 1e-4
# With more taps than this along all axes together, the FFT is as fast.
MOST_TAPS = 120
# Pixels that are summed at a time, so that they stay in the fastest cache.
RUN = 1024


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
def _add(out: Pixels, taps: Pixels, a: Pixels, b: Pixels, c: Pixels, d: Pixels) -> None:
    p, q, r, s = taps[0], taps[1], taps[2], taps[3]
    for i in range(out.size):
        out[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]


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
    padded = _in_fours(taps)
    for n in range(count):
        for at in range(0, inner, RUN):
            for y in range(size):
                target, rows = out[n, y, at : at + RUN], pixels[n]
                target[:] = 0
                for k in range(0, padded.size, 4):
                    j = y + k - taps.size // 2
                    a, b = rows[j % size, at:], rows[(j + 1) % size, at:]
                    _add(
                        target,
                        padded[k:],
                        a,
                        b,
                        rows[(j + 2) % size, at:],
                        rows[(j + 3) % size, at:],
                    )


@compiled
def _along(rows: Pixels, taps: Pixels) -> None:
    """Along the rows, in place."""
    size, padded, half = rows.shape[1], _in_fours(taps), taps.size // 2
    line = np.empty(size + padded.size, np.float32)
    for n in range(len(rows)):
        row, middle = rows[n], line[half:]
        for i in range(half):
            line[i] = row[(i - half) % size]
        for i in range(size, middle.size):
            middle[i] = row[i % size]
        for i in range(size):
            middle[i], row[i] = row[i], 0
        for k in range(0, padded.size, 4):
            _add(row, padded[k:], line[k:], line[k + 1 :], line[k + 2 :], line[k + 3 :])
