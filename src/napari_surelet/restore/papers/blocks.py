"""Cut a tile's core into blocks that fit in the processor's cache."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from napari_surelet.numerics.arrays import Indices, Pixels, Region, Shape, even_parts, wrapped

# Largest side of a block, by number of dimensions: a few dozen float32 arrays fit in 1 MiB or two.
SIDE = {1: 8192, 2: 128, 3: 32}


@dataclass(frozen=True)
class Block:
    """A region of a periodic array, handled with a margin of `reach` pixels."""

    region: Region
    reach: int

    @property
    def shape(self) -> Shape:
        """The shape with the margin."""
        return tuple(part.stop - part.start + 2 * self.reach for part in self.region)

    @property
    def strides(self) -> Indices:
        """The step in the flat block for each axis."""
        shape = self.shape
        return np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.int64)

    def cut(self, array: Pixels) -> Pixels:
        """The block and its margin as one flat row."""
        row: Pixels = self.cuts([array])[0]
        return row

    def cuts(self, arrays: Sequence[Pixels]) -> Pixels:
        """A row for each of some arrays of one shape."""
        rows = np.empty((len(arrays), math.prod(self.shape)), np.float32)
        for row, array in zip(rows, arrays, strict=True):
            for axis, part in enumerate(self.region):
                array = wrapped(array, axis, part.start - self.reach, part.stop + self.reach)
            row.reshape(self.shape)[...] = array
        return rows

    def padded(self, array: Pixels) -> Pixels:
        """The block as one flat row, with zeros for its margin."""
        row = np.zeros(math.prod(self.shape), np.float32)
        self.trimmed(row)[...] = array[self.region]
        return row

    def clear_margin(self, rows: Pixels) -> None:
        """Set the margin of flat rows to zero."""
        shaped = rows.reshape(-1, *self.shape)
        for axis in range(1, shaped.ndim if self.reach else 0):
            lines = shaped.swapaxes(0, axis)
            lines[: self.reach] = lines[-self.reach :] = 0

    def trimmed(self, rows: Pixels) -> Pixels:
        """Flat rows in the block's shape again, without the margin."""
        inner = (slice(self.reach, -self.reach or None),) * len(self.region)
        return rows.reshape(*rows.shape[:-1], *self.shape)[..., *inner]


def blocks(core: Region, reach: int) -> Iterator[Block]:
    """Blocks of nearly equal size that cover `core`."""
    cuts = [even_parts(part.start, part.stop, SIDE[len(core)]) for part in core]
    return (Block(region, reach) for region in itertools.product(*cuts))
