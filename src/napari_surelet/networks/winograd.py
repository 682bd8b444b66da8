"""Layers of 3 x 3 taps within a plane, with a quarter of the products.

A square of 4 x 4 results takes 36 products for each pair of channels, and not 144: this is
F(4 x 4, 3 x 3) of Lavin and Gray 2016, "Fast algorithms for convolutional neural networks".
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_surelet.networks.addresses import bounded, row_addresses
from napari_surelet.networks.architecture import INPUT, Layer
from napari_surelet.networks.direct import Operands, affine, as_vectors
from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Shape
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

# The side of a square of results, and that of the square that it is made from.
SIDE, TERMS = 4, 6
# The taps, as a polynomial, are evaluated at 0, 1, -1, 2, -2 and infinity, and then scaled.
FROM_TAPS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24


class SquarePlan(NamedTuple):
    """For each row and each column of squares, the addresses of the lines that it touches."""

    reads: Indices
    writes: Indices
    columns_read: Indices
    columns_written: Indices
    inputs: int
    outputs: int


def suits(layer: Layer) -> bool:
    """Whether a layer is such a convolution of a hidden map."""
    within_planes = layer.taps == (*(1 for _ in layer.taps[2:]), 3, 3)
    return within_planes and max(layer.strides) == 1 and layer.source != INPUT


def pack(kernel: Floats, bias: Floats) -> Pixels:
    """Taps by output and input, for `convolve`. The point 1 brings the bias to every result."""
    terms = np.kron(FROM_TAPS, FROM_TAPS) @ kernel.reshape(-1, 9).T
    at_one = np.arange(TERMS**2) == TERMS + 1
    return as_vectors(terms.reshape(-1, *kernel.shape[:2]), np.outer(at_one, bias))


@lru_cache(maxsize=128)
def plan(dilation: int, source: Shape, outputs: int, periodic: bool) -> SquarePlan:
    """For a hidden map of the shape `source`."""
    *sides, width, inputs = source

    def squares(size: int) -> tuple[Indices, Indices]:
        """Dilated taps see interleaved images, each of which has its own squares."""
        starts = np.flatnonzero(np.arange(size) % (SIDE * dilation) < dilation)
        lines = starts[:, None] + np.arange(-1, TERMS - 1) * dilation
        return bounded(lines, size, periodic), bounded(lines[:, 1:-1], size)

    planes = [np.arange(size)[:, None] for size in sides[:-1]]
    (rows_read, rows_written), (columns_read, columns_written) = squares(sides[-1]), squares(width)
    return SquarePlan(
        row_addresses([*planes, rows_read], sides, width * inputs),
        row_addresses([*planes, rows_written], sides, width * outputs),
        columns_read * inputs,
        columns_written * outputs,
        inputs,
        outputs,
    )


@compiled
def convolve(source: Pixels, plan: SquarePlan, operands: Operands, start: int, stop: int) -> None:
    """Run a layer on some rows of squares. A vector of zeros must follow the source in memory."""
    reads, writes, columns_read, columns_written, inputs, outputs = plan
    weights, least, skip, skip_gain, target = operands
    across, offsets = len(columns_read), np.arange(inputs)
    squares, term_size, sum_size = stop * across, SUMS * inputs, SUMS * outputs
    terms, sums = aligned(TERMS**2 * term_size), aligned(TERMS**2 * sum_size)
    spare = aligned(TERMS**2 * LANES)
    for first in range(start * across, squares, SUMS):
        for n in range(min(SUMS, squares - first)):
            y, x = divmod(first + n, across)
            for c in range(0, inputs, LANES):
                for i in range(TERMS):
                    line = _to_terms(*_read_row(source, reads[y, i] + c, columns_read, x))
                    store_all(spare, i * LANES, TERMS * LANES, line)
                for j in range(TERMS):
                    line = _to_terms(*_read(spare, j * TERMS * LANES, LANES))
                    store_all(terms, j * term_size + n * inputs + c, TERMS * term_size, line)

        y, x = divmod(min(first + SUMS, squares - 1), across)
        for term in range(TERMS**2):
            # Products leave the memory idle, so each term fetches three pixels of the next squares.
            row, column = term % SIDE, term // SIDE * 3
            for k in range(column * inputs, (column + 3) * inputs, LANES):
                prefetch(source, reads[y, 2 + row] + columns_read[x, 1] + k)
            for k in range(column * outputs, (column + 3) * outputs, LANES):
                prefetch(target, writes[y, row] + columns_written[x, 0] + k)
            for c in range(0, outputs, LANES):
                line = affine(weights, term * outputs + c, terms, term * term_size, inputs, offsets)
                store_all(sums, term * sum_size + c, outputs, line)

        for n in range(min(SUMS, squares - first)):
            y, x = divmod(first + n, across)
            for c in range(0, outputs, LANES):
                for j in range(TERMS):
                    line = _read(sums, j * sum_size + n * outputs + c, TERMS * sum_size)
                    store_all(spare, j * LANES, TERMS * LANES, _from_terms(*line))
                for i in range(SIDE):
                    results = _from_terms(*_read(spare, i * TERMS * LANES, LANES))
                    for j in range(SIDE):
                        at = writes[y, i] + columns_written[x, j] + c
                        if at >= 0:
                            value = larger(results[j], least)
                            if skip.size:
                                value += skip_gain * load(skip, at)
                            store(target, at, value)


@compiled
def _read_row(source: Pixels, row: int, columns: Indices, x: int) -> Sums:
    return (
        _load_or_zero(source, row + columns[x, 0]),
        _load_or_zero(source, row + columns[x, 1]),
        _load_or_zero(source, row + columns[x, 2]),
        _load_or_zero(source, row + columns[x, 3]),
        _load_or_zero(source, row + columns[x, 4]),
        _load_or_zero(source, row + columns[x, 5]),
    )


@compiled
def _load_or_zero(source: Pixels, at: int) -> Vector:
    return load(source, at if at >= 0 else source.size)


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
