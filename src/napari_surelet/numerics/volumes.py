"""Parts of a volume and their smoothings, by compiled loops on a tile's threads."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from napari_surelet.numerics.arrays import Indices, Pixels
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.threads import in_parts
from napari_surelet.numerics.vectors import (
    LANES,
    aligned,
    load,
    load_some,
    repeat,
    store,
    store_some,
)

# The index at which there is a zero.
NOWHERE = -1
# The rows that a sweep along Z takes at once. The planes around them then stay in the cache.
STRIP = 32
# `weighted_sum` makes so many numbers at once, and so reads and writes up to as many beyond an end.
BURST = 4 * LANES
ITSELF = np.ones(1, np.float32)


def taken(volume: Pixels, places: Sequence[Indices]) -> Pixels:
    """The voxels at these indices along each axis."""
    return correlated(volume, places, [ITSELF] * 3)


def correlated(volume: Pixels, places: Sequence[Indices], taps: Sequence[Pixels]) -> Pixels:
    """The correlation of what is `taken` with the product of `taps`, where they all fit."""
    out = np.empty([len(a) - len(b) + 1 for a, b in zip(places, taps, strict=True)], np.float32)
    planes, rows, columns = map(np.ascontiguousarray, places)
    starts = np.ones(len(columns) + 1, bool)
    starts[1:-1] = (columns[1:] - 1 != columns[:-1]) | (columns[1:] == 0)
    lines = planes, rows, columns, starts.nonzero()[0]
    job = partial(_correlate, np.ascontiguousarray(volume, np.float32), lines, tuple(taps), out)
    in_strips(job, out.shape[1])
    return out


def in_strips(job: Callable[[Indices], object], rows: int) -> None:
    """Share some rows among the tile's threads. Each gets the edges of its strips."""

    def strips(part: slice) -> None:
        count = -(-(part.stop - part.start) // STRIP)
        job(part.start + (part.stop - part.start) * np.arange(count + 1) // count)

    in_parts(strips, rows)


@compiled
def weighted_sum(source: Pixels, offsets: Indices, taps: Pixels, out: Pixels, length: int) -> None:
    """That of shifted copies of a flat array."""
    for at in range(0, length, BURST):
        a = b = c = d = repeat(taps, 0) * 0
        for k in range(len(taps)):
            tap, start = repeat(taps, k), at + offsets[k]
            a, b = a + tap * load(source, start), b + tap * load(source, start + LANES)
            c += tap * load(source, start + 2 * LANES)
            d += tap * load(source, start + 3 * LANES)
        store(out, at, a)
        store(out, at + LANES, b)
        store(out, at + 2 * LANES, c)
        store(out, at + 3 * LANES, d)


@compiled
def smooth_strip(
    ring: Pixels,
    step: int,
    pitch: int,
    rows: int,
    taps: tuple[Pixels, ...],
    spare: Pixels,
    out: Pixels,
) -> None:
    """The correlation for the middle of a ring of strips, whose newest is that of this `step`."""
    offsets = np.empty(max(len(taps[0]), len(taps[1]), len(taps[2])), np.int64)
    source, target, length = ring, out, (rows + len(taps[1]) - 1) * pitch
    for axis in range(3):
        for k in range(len(taps[axis])):
            offsets[k] = ((step + 1 + k) % len(taps[0]) * len(out), k * pitch, k)[axis]
        weighted_sum(source, offsets, taps[axis], target, length)
        source, target, length = target, out if axis else spare, rows * pitch


@compiled
def _correlate(
    volume: Pixels,
    lines: tuple[Indices, ...],
    taps: tuple[Pixels, ...],
    out: Pixels,
    edges: Indices,
) -> None:
    """The last of the `lines` has the ends of the runs of columns that follow each other."""
    (planes, rows, columns, ends), (_, height, width) = lines, out.shape
    deep, down, pitch = len(taps[0]), len(taps[1]), -(-len(columns) // LANES) * LANES + LANES
    size = pitch * (STRIP + down) + BURST
    ring, spare, sums = aligned(deep * size), aligned(size), aligned(size)
    zero = load(sums, 0)
    plain = deep * down * len(taps[2]) == 1 and taps[0][0] * taps[1][0] * taps[2][0] == 1
    for strip in range(len(edges) - 1):
        top, count = edges[strip], edges[strip + 1] - edges[strip]
        for step, z in enumerate(planes):
            for y in range(count + down - 1):
                start, row = step % deep * size + y * pitch, rows[top + y]
                for run in range(len(ends) - 1):
                    first, length = columns[ends[run]], ends[run + 1] - ends[run]
                    at = (z * volume.shape[1] + row) * volume.shape[2] + first
                    for x in range(0, length, LANES):
                        found = min(z, row, first) != NOWHERE
                        vector = load_some(volume, at + x, length - x) if found else zero
                        store(ring, start + ends[run] + x, vector)
            if step >= deep - 1:
                if not plain:
                    smooth_strip(ring, step, pitch, count, taps, spare, sums)
                for y in range(count):
                    at = ((step - deep + 1) * height + top + y) * width
                    for x in range(0, width, LANES):
                        vector = load(ring if plain else sums, y * pitch + x)
                        store_some(out, at + x, width - x, vector)
