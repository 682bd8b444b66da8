"""Periodic 3 x 3 convolution of hidden maps, with a quarter of the products.

A square of 4 x 4 results takes 36 products for each pair of channels, and not 144: this is
F(4 x 4, 3 x 3) of Lavin and Gray 2016, "Fast algorithms for convolutional neural networks".
"""

import numpy as np

from napari_surelet.networks.layers import affine, packed
from napari_surelet.numerics.arrays import Floats, Indices, Pixels
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.vectors import (
    LANES,
    SUMS,
    Sums,
    Vector,
    aligned,
    larger,
    load,
    prefetch,
    store,
    store_all,
)

# The least value that a layer gives: with a rectifier, and without one.
RECTIFIED, LINEAR = np.float32(0), np.float32(-np.inf)
# The side of a square of results, and that of the square that it is made from.
SIDE, TERMS = 4, 6
# The taps, as a polynomial, are evaluated at 0, 1, -1, 2, -2 and infinity, and then scaled.
FROM_TAPS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24


def packed_taps(kernel: Floats, bias: Floats) -> Pixels:
    """3 x 3 taps by output and input, for `convolve`. The point 1 brings the bias everywhere."""
    terms = np.kron(FROM_TAPS, FROM_TAPS) @ kernel.reshape(-1, 9).T
    at_one = np.arange(TERMS**2) == TERMS + 1
    return packed(terms.reshape(-1, *kernel.shape[:2]), np.outer(at_one, bias))


@compiled
def convolve(
    maps: Pixels,
    width: int,
    weights: Pixels,
    spacing: int,
    least: np.float32,
    skip: Pixels,
    out: Pixels,
) -> None:
    """A layer whose taps are `spacing` apart and whose sums are at least `least`, plus `skip`.

    `skip` may be empty.
    """
    height, pitch, channels = maps.shape
    rows, columns = _lines(height, spacing, pitch * channels), _lines(width, spacing, channels)
    plane, offsets = SUMS * channels, np.arange(channels)
    terms, sums = aligned(TERMS**2 * plane), aligned(TERMS**2 * plane)
    spare, squares = aligned(TERMS**2 * LANES), len(rows) * len(columns)
    for first in range(0, squares, SUMS):
        for n in range(min(SUMS, squares - first)):
            y, x = divmod(first + n, len(columns))
            for c in range(0, channels, LANES):
                _read_square(maps, rows, y, columns, x, c, spare)
                for j in range(TERMS):
                    line = _to_terms(*_read(spare, j * TERMS * LANES, LANES))
                    store_all(terms, j * plane + n * channels + c, TERMS * plane, line)
        y, x = divmod(min(first + SUMS, squares - 1), len(columns))
        for term in range(TERMS**2):
            # Each term fetches three pixels of the next squares, while the memory is idle.
            along = columns[x, 1] + term // SIDE * 3 * channels
            for k in range(along, along + 3 * channels, LANES):
                prefetch(maps, rows[y, 2 + term % SIDE] + k)
                prefetch(out, rows[y, 1 + term % SIDE] + k)
            for c in range(0, channels, LANES):
                line = affine(weights, term * channels + c, terms, term * plane, channels, offsets)
                store_all(sums, term * plane + c, channels, line)
        for n in range(min(SUMS, squares - first)):
            y, x = divmod(first + n, len(columns))
            for c in range(0, channels, LANES):
                for j in range(TERMS):
                    down = _from_terms(*_read(sums, j * plane + n * channels + c, TERMS * plane))
                    store_all(spare, j * LANES, TERMS * LANES, down)
                for i in range(rows[y, TERMS]):
                    across = _from_terms(*_read(spare, i * TERMS * LANES, LANES))
                    for j in range(SIDE):
                        if j < columns[x, TERMS]:
                            at = rows[y, i + 1] + columns[x, j + 1] + c
                            value = larger(across[j], least)
                            store(out, at, value + load(skip, at) if skip.size else value)


@compiled
def _read_square(
    maps: Pixels, rows: Indices, y: int, columns: Indices, x: int, channel: int, out: Pixels
) -> None:
    """The terms of each row of a square, transposed."""
    for i in range(TERMS):
        at = rows[y, i] + channel
        line = _to_terms(
            load(maps, at + columns[x, 0]),
            load(maps, at + columns[x, 1]),
            load(maps, at + columns[x, 2]),
            load(maps, at + columns[x, 3]),
            load(maps, at + columns[x, 4]),
            load(maps, at + columns[x, 5]),
        )
        store_all(out, i * LANES, TERMS * LANES, line)


@compiled
def _lines(size: int, spacing: int, stride: int) -> Indices:
    """For each square along an axis: where its lines lie, and then how many results fit."""
    starts = [at for at in range(size) if at % (SIDE * spacing) < spacing]
    lines = np.empty((len(starts), TERMS + 1), np.int64)
    for n, start in enumerate(starts):
        for i in range(TERMS):
            lines[n, i] = (start + (i - 1) * spacing) % size * stride
        lines[n, TERMS] = min(-((start - size) // spacing), SIDE)
    return lines


@compiled
def _to_terms(a: Vector, b: Vector, c: Vector, d: Vector, e: Vector, f: Vector) -> Sums:
    even, odd, outer, inner = e - 4 * c, d - 4 * b, e - c, d - b
    first, last = outer + 4 * (a - c), (f - d) - 4 * inner
    return first, even + odd, even - odd, outer + 2 * inner, outer - 2 * inner, last


@compiled
def _from_terms(
    a: Vector, b: Vector, c: Vector, d: Vector, e: Vector, f: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    even, odd, outer, inner = b + c, b - c, d + e, d - e
    return a + even + outer, odd + 2 * inner, even + 4 * outer, odd + 8 * inner + f


@compiled
def _read(array: Pixels, at: int, step: int) -> Sums:
    a, b, c = load(array, at), load(array, at + step), load(array, at + 2 * step)
    at += 3 * step
    return a, b, c, load(array, at), load(array, at + step), load(array, at + 2 * step)
