"""Running extremes and means over boxes of a periodic array."""

import itertools

import numpy as np

from napari_surelet.numerics import separable
from napari_surelet.numerics.arrays import Pixels, Shape, even_parts
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.threads import for_each, parts_of
from napari_surelet.numerics.vectors import LANES, larger, load, store

# Along Z a whole plane is one row. It is cut into strips of this width, which stay in cache.
STRIP = 4096


def running(extreme: np.ufunc, pixels: Pixels, reach: Shape) -> Pixels:
    """`np.minimum` or `np.maximum` over `reach` pixels to each side."""

    def on_planes(planes: Pixels, down: int, across: int) -> Pixels:
        out = np.empty(planes.shape, np.float32)
        sign, width = np.float32(extreme(-1, 1)), planes.shape[2]
        strips = even_parts(0, width, width if across else STRIP)

        def fill(part: tuple[slice, slice]) -> None:
            own, columns = part
            _largest(planes[own], columns, sign, down, across, out[own])

        for_each(fill, list(itertools.product(parts_of(len(out)), strips)))
        return out

    return separable.by_planes(on_planes, pixels, reach, 0)


def opening(pixels: Pixels, reach: Shape) -> Pixels:
    """What is left when the peaks that are narrower than the box are cut off."""
    return running(np.maximum, running(np.minimum, pixels, reach), reach)


def taps(radius: int) -> Pixels:
    """Of the mean over so many pixels to each side."""
    return np.full(2 * radius + 1, 1 / (2 * radius + 1), np.float32)


def mean(pixels: Pixels, reach: Shape, passes: int = 1) -> Pixels:
    """The mean over `reach` pixels to each side, taken `passes` times."""
    for _ in range(passes):
        pixels = separable.correlated(pixels, list(map(taps, reach)))
    return pixels


@compiled
def _largest(
    planes: Pixels, columns: slice, sign: np.float32, down: int, across: int, out: Pixels
) -> None:
    """The maximum of the pixels times `sign`, times `sign` again.

    Down the columns, each box is the tail of one block of rows and the head of the next one.
    """
    (count, height, _), first, stop = planes.shape, columns.start, columns.stop
    width, side = stop - first, 2 * down + 1
    tails = np.empty((side + 1, width), np.float32)
    head, spare = np.empty(width, np.float32), np.empty(width, np.float32)
    line, tails[side] = np.zeros(width + 2 * across + LANES, np.float32), -np.inf
    for plane in range(count):
        for y in range(height):
            if y % side == 0:
                for i in range(side - 1, -1, -1):
                    _raise(
                        tails[i + 1],
                        sign,
                        planes[plane, (y - down + i) % height][first:stop],
                        tails[i],
                    )
                head[:] = -np.inf
            else:
                _raise(head, sign, planes[plane, (y + down) % height][first:stop], spare)
                head, spare = spare, head
            _raise(head, np.float32(1), tails[y % side], line[across:])
            _widen(line, width, across)
            row = out[plane, y][first:stop]
            for x in range(width):
                row[x] = sign * line[x]


@compiled
def _raise(least: Pixels, sign: np.float32, row: Pixels, out: Pixels) -> None:
    for x in range(len(row)):
        out[x] = max(least[x], sign * row[x])


@compiled
def _widen(line: Pixels, width: int, reach: int) -> None:
    """Turn a row that lies between two margins into its running maximum, by doubling the span."""
    separable.wrap(line, reach, width, reach)
    covered = 1
    while covered <= 2 * reach:
        step = min(covered, 2 * reach + 1 - covered)
        covered += step
        for x in range(0, width + 2 * reach + 1 - covered, LANES):
            store(line, x, larger(load(line, x), load(line, x + step)))
