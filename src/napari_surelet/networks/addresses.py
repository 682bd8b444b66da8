"""Tables that tell the kernels where to read and write, so that one kernel serves any geometry.

A hidden map has the axes (*space, channel), and a row runs along the last axis of space. A table
for one axis has a line for each position of a layer, with the indices that it touches.
"""

from collections.abc import Sequence

import numpy as np

from napari_surelet.numerics.arrays import Indices

# The index of what lies beyond a border of zeros. It stays negative when any address is added.
OUTSIDE = -(2**40)


def bounded(indices: Indices, size: int, periodic: bool = False) -> Indices:
    """Indices along an axis, wrapped around it or else marked where they are `OUTSIDE`."""
    if periodic:
        return indices % size
    return np.where((indices >= 0) & (indices < size), indices, OUTSIDE)


def boxes(count: int, stride: int, taps: int, dilation: int = 1) -> Indices:
    """The table for so many boxes of taps, each `stride` further on."""
    return np.arange(count)[:, None] * stride + np.arange(taps) * dilation


def row_addresses(tables: Sequence[Indices], sizes: Sequence[int], length: int) -> Indices:
    """Join the tables of the axes before the rows into one of flat addresses.

    Those axes have these `sizes`, and a row has `length` numbers.
    """
    rows = np.zeros((1, 1), np.int64)
    for table, size in zip(tables, sizes, strict=True):
        joined = rows[:, None, :, None] * size + table[None, :, None, :]
        rows = np.maximum(joined.reshape(len(rows) * len(table), -1), OUTSIDE)
    return rows * length
