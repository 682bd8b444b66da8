"""The last layer. Its few channels fill no vector, so it works on vectors of pixels."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_surelet.networks.addresses import OUTSIDE, bounded, boxes, row_addresses
from napari_surelet.networks.architecture import Layer
from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Shape
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.vectors import (
    LANES,
    SUMS,
    aligned,
    load,
    prefetch,
    products,
    store,
    transpose,
    zip_high,
    zip_low,
)


class OutputPlan(NamedTuple):
    """Each row of the source makes rows of the output, by tap and then by channel."""

    writes: Indices
    """For each row of the source and each tap, the address in one channel of the image."""
    channels: int
    stride: int
    width: int
    lead: int
    """Where the image's first column lies in a row that is made."""
    pitch: int
    """From one such row to the next."""
    periodic: bool


def pack(kernel: Floats, bias: Floats) -> Pixels:
    """A row of weights that ends in a bias, by row of the taps, channel, and column of the taps."""
    biases = np.broadcast_to(bias[:, None], (*kernel.shape[2:-1], len(bias), kernel.shape[-1]))
    matrix = np.moveaxis(kernel, (0, 1), (-3, -1))
    rows = np.concatenate([matrix, biases[..., None]], -1, dtype=np.float32)
    rows = rows.reshape(-1, rows.shape[-1])
    return np.ascontiguousarray(np.pad(rows, [(0, -len(rows) % SUMS), (0, 0)]))


@lru_cache(maxsize=32)
def plan(layer: Layer, source: Shape, image: Shape, shift: Shape, periodic: bool) -> OutputPlan:
    """For an image that lies `shift` pixels further on in the maps."""
    if (np.multiply(source[:-1], layer.strides) < image).any():
        raise ValueError("the output is sampled more coarsely than the input")
    tables = []
    for axis, stride in enumerate(layer.strides[:-1]):
        places = boxes(source[axis], stride, stride)
        table = bounded(places - shift[axis], image[axis], periodic)
        tables.append(np.where(places < image[axis], table, OUTSIDE) if periodic else table)
    writes, stride, width = (
        row_addresses(tables, image[:-1], image[-1]),
        layer.strides[-1],
        image[-1],
    )
    pitch = (max(source[-2] * stride, shift[-1] + width) // (2 * LANES) + 1) * 2 * LANES
    return OutputPlan(writes, layer.channels, stride, width, shift[-1], pitch, periodic)


@compiled
def evaluate(
    source: Pixels, plan: OutputPlan, weights: Pixels, image: Pixels, start: int, stop: int
) -> None:
    """Write what some rows of the source make to an `image` with the axes (channel, pixel)."""
    rows = aligned(len(weights) // plan.stride * plan.pitch)
    for row in range(start, stop):
        evaluate_row(source, plan, weights, row, rows)
        for k in range(plan.writes.shape[1]):
            at = plan.writes[row, k]
            for c in range(plan.channels if at >= 0 else 0):
                first = (k * plan.channels + c) * plan.pitch + plan.lead
                for x in range(plan.width):
                    image[c, at + x] = rows[first + x]


@compiled
def evaluate_row(source: Pixels, plan: OutputPlan, weights: Pixels, row: int, rows: Pixels) -> None:
    """Make the `rows` of one row of a source with the axes (row, column, channel)."""
    (_, columns, channels), pitch = source.shape, plan.pitch
    inputs, offsets = aligned((channels + 1) * LANES), np.arange(channels + 1)
    zero = load(inputs, 0)
    inputs[channels * LANES :] = 1
    for x in range(0, columns, LANES):
        at = (row * columns + x) * channels
        for c in range(0, channels, LANES):
            for n in range(LANES):
                store(inputs, (c + n) * LANES, load(source, at + n * channels + c))
            transpose(inputs, c * LANES)
        for k in range(0, LANES * channels, LANES):
            prefetch(source, at + 2 * LANES * channels + k)
        for k in range(0, len(weights), SUMS):
            sums = products(zero, weights, k * len(offsets), len(offsets), offsets, inputs, 0)
            for n in range(0, SUMS, 2):
                if plan.stride == 1:
                    store(rows, (k + n) * pitch + x, sums[n])
                    store(rows, (k + n + 1) * pitch + x, sums[n + 1])
                else:
                    to = (k + n) // 2 * pitch + 2 * x
                    store(rows, to, zip_low(sums[n], sums[n + 1]))
                    store(rows, to + LANES, zip_high(sums[n], sums[n + 1]))
    for x in range(plan.lead if plan.periodic else 0):
        for start in range(0, len(rows), pitch):
            rows[start + plan.width + x] = rows[start + x]
