"""Periodic convolution by one axis after another, several times faster than by FFT."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from napari_surelet.numerics import volumes
from napari_surelet.numerics.arrays import (
    Floats,
    Indices,
    Pixels,
    everywhere,
    mirrored,
    shifted_region,
)
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.vectors import (
    LANES,
    SUMS,
    Sums,
    aligned,
    load,
    products,
    repeat,
    store,
    store_all,
)

T = TypeVar("T")
# A kernel is separable when its factors give it to this share of its peak, and their tails below
# that share are cut.
TOLERANCE = 1e-4
# With more taps than this along all axes together, the FFT is as fast.
MOST_TAPS = 120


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
    if pixels.ndim == 3:
        reaches = zip(pixels.shape, (len(line) // 2 for line in lines), strict=True)
        return volumes.correlated(
            pixels, [np.arange(-n, size + n) % size for size, n in reaches], lines
        )
    return by_planes(_on_planes, pixels, lines, np.ones(1, np.float32))


def correlated_mirrored(pixels: Pixels, lines: list[Pixels]) -> Pixels:
    """The same for an array that is mirrored at its borders, and not periodic."""
    margins = [len(line) // 2 for line in lines]
    wide = correlated(mirrored(pixels, tuple((n, n) for n in margins)), lines)
    return wide[shifted_region(everywhere(pixels.shape), margins)]


def by_planes(
    operation: Callable[[Pixels, T, T], Pixels], pixels: Pixels, settings: Sequence[T], idle: T
) -> Pixels:
    """An operation on the two axes of planes, for any array. It leaves an `idle` axis alone."""
    shape, pixels = pixels.shape, np.ascontiguousarray(pixels, np.float32)
    if len(shape) == 3:
        pixels = operation(pixels.reshape(1, shape[0], -1), settings[0], idle)
    down, across = (idle, *settings)[-2:]
    return operation(pixels.reshape(-1, *(1, *shape)[-2:]), down, across).reshape(shape)


@compiled
def wrap(lines: Pixels, start: int, width: int, margin: int) -> None:
    """Continue the periodic row at `start` into a margin on each side."""
    for i in range(margin):
        lines[start - 1 - i] = lines[start + width - 1 - i]
        lines[start + width + i] = lines[start + i]


def _on_planes(planes: Pixels, down: Pixels, across: Pixels) -> Pixels:
    width = planes.shape[2]
    if width < LANES:
        planes = np.tile(planes, LANES)
    out = np.empty(planes.shape, np.float32)
    _correlate(planes, down, across, out)
    return np.ascontiguousarray(out[..., :width])


@compiled
def _correlate(planes: Pixels, down: Pixels, across: Pixels, out: Pixels) -> None:
    """Both axes in one sweep, on `SUMS` rows at a time. The last vector overlaps the one before.

    Along a row, each pixel adds to a whole vector of results, through a `band` of shifted taps.
    """
    (count, height, width), half = planes.shape, across.size // 2
    pitch, offsets = width + across.size, np.arange(across.size + LANES - 1)
    rows, starts = aligned(SUMS * pitch), np.empty(down.size + SUMS - 1, np.int64)
    taps, band = np.zeros(starts.size + SUMS, np.float32), aligned(offsets.size * LANES)
    for k in range(down.size):
        taps[k + SUMS] = down[k]
    for k in range(across.size):
        for lane in range(LANES):
            band[(k + lane) * LANES + lane] = across[k]
    zero = repeat(taps, 0)
    for plane in range(count):
        for y in range(0, height, SUMS):
            for k in range(starts.size):
                starts[k] = (plane * height + (y + k - down.size // 2) % height) * width
            for x in range(0, width, LANES):
                x = min(x, width - LANES)
                store_all(rows, half + x, pitch, _down(planes, starts, x, taps))
            for at in range(half, SUMS * pitch, pitch):
                wrap(rows, at, width, half)
            for x in range(0, width, LANES):
                x = min(x, width - LANES)
                sums = products(zero, rows, x, pitch, offsets, band, 0)
                for n in range(min(SUMS, height - y)):
                    store(out, (plane * height + y + n) * width + x, sums[n])


@compiled
def _down(planes: Pixels, starts: Indices, x: int, taps: Pixels) -> Sums:
    """Neighbouring rows, which share the reading of their sources. Zeros surround the `taps`."""
    a = b = c = d = e = f = repeat(taps, 0)
    for k in range(starts.size):
        vector = load(planes, starts[k] + x)
        a += vector * repeat(taps, k + SUMS)
        b += vector * repeat(taps, k + SUMS - 1)
        c += vector * repeat(taps, k + SUMS - 2)
        d += vector * repeat(taps, k + SUMS - 3)
        e += vector * repeat(taps, k + SUMS - 4)
        f += vector * repeat(taps, k + SUMS - 5)
    return a, b, c, d, e, f
