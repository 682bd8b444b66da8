"""Layers of any taps and stride, by plain sums of products, one row of results at a time.

The rows that are needed are first laid side by side with their margins, so that each position finds
its inputs at the same offsets.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_surelet.networks.addresses import bounded, boxes, row_addresses
from napari_surelet.networks.architecture import INPUT, Layer
from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Shape
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.vectors import (
    LANES,
    SUMS,
    Sums,
    aligned,
    larger,
    load,
    load_some,
    prefetch,
    products,
    store,
    store_some,
)


class Operands(NamedTuple):
    """What a kernel makes: sums that are at least `least`, plus a multiple of any `skip`."""

    weights: Pixels
    least: np.float32
    skip: Pixels
    skip_gain: np.float32
    target: Pixels


class RowPlan(NamedTuple):
    """Where a layer reads and writes. All is counted in numbers, of which a pixel has `depth`."""

    reads: Indices
    """For each row of positions, the source's rows. Those of the input go by channel, then tap."""
    writes: Indices
    depth: int
    length: int
    """Of a row of the source."""
    lead: int
    """The margin before each row that is laid out."""
    pitch: int
    """From one such row to the next."""
    wrapped: Indices
    """For each pixel in the margins of a periodic row: its place, and that of its original."""
    offsets: Indices
    """Where the first position has its inputs."""
    step: int
    """How much further the next position has them."""
    results: int
    """What one position adds to a row of the target."""
    target_length: int


def pack(layer: Layer, kernel: Floats, bias: Floats) -> Pixels:
    """A kernel with the axes (output, input, *taps), in the order in which `convolve` reads it."""
    if layer.transposed:
        matrix = np.moveaxis(kernel, (0, 1), (-2, -1)).reshape(-1, kernel.shape[1])
        return as_vectors(matrix, np.tile(bias, math.prod(layer.taps)))
    kernel = kernel if layer.source == INPUT else np.moveaxis(kernel, 1, -1)
    return as_vectors(kernel.reshape(len(bias), -1), bias)


def as_vectors(matrix: Floats, bias: Floats) -> Pixels:
    """Weights by output and input, as a vector of outputs for each input and one of biases."""
    rows = np.concatenate([matrix, bias[..., None]], -1)
    vectors = aligned(rows.size)
    vectors[:] = rows.reshape(-1, LANES, rows.shape[-1]).swapaxes(1, 2).ravel()
    return vectors


@lru_cache(maxsize=128)
def plan(layer: Layer, source: Shape, target: Shape, padding: Shape, periodic: bool) -> RowPlan:
    """For arrays of these shapes. The input has its channels first, and a hidden map last."""
    planar, ones = layer.source == INPUT, (1,) * len(layer.taps)
    sides, depth = (source[1:], 1) if planar else (source[:-1], source[-1])
    if layer.transposed:
        positions, taps, strides, made = sides, ones, ones, layer.taps
    else:
        positions, taps, strides, made = target[:-1], layer.taps, layer.strides, ones
    reads, writes = [np.arange(source[0])[None]] if planar else [], []
    for axis, count in enumerate(positions[:-1]):
        indices = boxes(count, strides[axis], taps[axis], layer.dilation) - padding[axis]
        reads.append(bounded(indices, sides[axis], periodic))
        writes.append(bounded(boxes(count, made[axis], made[axis]), target[axis]))
    width, lead, target_length = sides[-1], padding[-1], target[-2] * target[-1]
    rows_read = row_addresses(reads, source[: len(reads)], width * depth)

    # The last group of `SUMS` positions reads beyond the last true one.
    columns = boxes(positions[-1] + SUMS, strides[-1], taps[-1], layer.dilation)
    pitch = math.ceil(max(columns.max(), lead + width) * depth / LANES) * LANES
    margins = np.r_[:lead, lead + width : columns[-SUMS - 1, -1] + 1] if periodic else np.arange(0)
    starts = np.arange(rows_read.shape[1]) * pitch
    return RowPlan(
        reads=rows_read,
        writes=row_addresses(writes, target[:-2], target_length),
        depth=depth,
        length=width * depth,
        lead=lead * depth,
        pitch=pitch,
        wrapped=np.stack([margins, lead + (margins - lead) % width], 1) * depth,
        offsets=(starts[:, None, None] + columns[0, :, None] * depth + np.arange(depth)).ravel(),
        step=strides[-1] * depth,
        results=made[-1] * target[-1],
        target_length=target_length,
    )


@compiled
def convolve(source: Pixels, plan: RowPlan, operands: Operands, start: int, stop: int) -> None:
    """Run a layer on some of its rows of positions."""
    reads, rows = plan.reads, aligned(plan.reads.shape[1] * plan.pitch)
    for row in range(start, stop):
        for k in range(reads.shape[1]):
            at = k * plan.pitch + plan.lead
            if reads[row, k] < 0:
                rows[at : at + plan.length] = 0
            else:
                _copy(source, reads[row, k], rows, at, plan.length)
        convolve_row(rows, plan, operands, row)


@compiled
def convolve_row(rows: Pixels, plan: RowPlan, operands: Operands, row: int) -> None:
    """Run a layer on one row of positions, given the `rows` that it reads, without margins."""
    _, writes, depth, _, _, pitch, wrapped, offsets, step, results, target_length = plan
    weights, least, skip, skip_gain, target = operands
    for n in range(len(wrapped)):
        for start in range(0, len(rows), pitch):
            for c in range(start, start + depth):
                rows[wrapped[n, 0] + c] = rows[wrapped[n, 1] + c]
    for k in range(writes.shape[1]):
        start = writes[row, k]
        for x in range(0, -(-target_length // results) if start >= 0 else 0, SUMS):
            for c in range(0, results, LANES):
                sums = affine(weights, k * results + c, rows, x * step, step, offsets)
                for n in range(SUMS):
                    if (x + n) * results + c < target_length:
                        at = start + (x + n) * results + c
                        prefetch(target, at + 2 * SUMS * results)
                        value = larger(sums[n], least)
                        if skip.size:
                            value += skip_gain * load(skip, at)
                        store(target, at, value)


@compiled
def affine(
    weights: Pixels, output: int, source: Pixels, at: int, step: int, offsets: Indices
) -> Sums:
    """The vector of outputs from `output` on, for `SUMS` pixels that lie `step` apart."""
    first = output * (len(offsets) + 1)
    bias = load(weights, first + len(offsets) * LANES)
    return products(bias, source, at, step, offsets, weights, first)


@compiled
def _copy(source: Pixels, start: int, target: Pixels, at: int, count: int) -> None:
    """Copy between flat addresses. Numba's own assignment of slices is several times slower."""
    for n in range(0, count, LANES):
        store_some(target, at + n, count - n, load_some(source, start + n, count - n))
