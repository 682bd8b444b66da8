"""A linear expansion: a set of images, its elements, whose weighted sum is the result."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from napari_surelet.numerics.arrays import (
    Floats,
    Indices,
    Margins,
    Pixels,
    Region,
    Response,
    Shape,
    even_parts,
    everywhere,
)
from napari_surelet.numerics.vectors import LANES
from napari_surelet.restore.filters import Filters
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.tile import PaddedTile

# Largest side of a block, by number of dimensions: a few dozen float32 arrays fit in 1 MiB or two.
SIDE = {1: 8192, 2: 128, 3: 32}


@dataclass(frozen=True)
class Block:
    """A region of a periodic array, handled with a margin of `reach` pixels."""

    region: Region
    reach: int

    @cached_property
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
        """A row for each of some arrays of one shape. A vector of zeros follows the last."""
        room = np.empty(len(arrays) * math.prod(self.shape) + LANES, np.float32)
        rows, room[-LANES:] = room[:-LANES].reshape(len(arrays), -1), 0
        pieces = _pieces(
            tuple((it.start, it.stop) for it in self.region), self.reach, arrays[0].shape
        )
        for row, array in zip(rows.reshape(-1, *self.shape), arrays, strict=True):
            for target, source in pieces:
                row[target] = array[source]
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


@lru_cache(maxsize=1024)
def _pieces(ends: Margins, reach: int, shape: Shape) -> list[tuple[Region, Region]]:
    """The parts of a block and its margin, each with where it lies in a periodic array."""
    axes = []
    for (start, stop), size in zip(ends, shape, strict=True):
        start, stop = start - reach, stop + reach
        edges = [start, *range(start - start % size + size, stop, size), stop]
        runs = itertools.pairwise(edges)
        axes.append(
            [(slice(a - start, b - start), slice(a % size, a % size + b - a)) for a, b in runs]
        )
    return [(*zip(*parts, strict=True),) for parts in itertools.product(*axes)]


def blocks(core: Region, reach: int) -> Iterator[Block]:
    """Blocks of nearly equal size that cover `core`."""
    cuts = [even_parts(part.start, part.stop, SIDE[len(core)]) for part in core]
    return (Block(region, reach) for region in itertools.product(*cuts))


class Replacement(NamedTuple):
    """An image that replaces the weighted sum, by a share from 0 to 1 at each pixel."""

    share: Pixels
    image: Pixels

    def onto(self, restored: Pixels) -> Pixels:
        return restored + self.share * (self.image - restored)


class Expansion(ABC):
    """The elements for one blur and noise.

    One element has the fixed weight 1 and carries the flux. The others sum to zero.
    """

    size: int
    """The number of elements."""
    reach = 0
    """The margin, in pixels, that `elements` needs around a block."""
    anchor = 0
    """The element that carries the flux."""
    bounded = False
    """Whether the other weights must lie between 0 and 1."""
    probe_size = 0.03
    """In standard deviations of the noise."""

    def __init__(self, model: ImageModel) -> None:
        self.model = model

    @property
    def support(self) -> Shape:
        """How far from a pixel the data affect its elements."""
        return self.model.halo

    @property
    def fallback(self) -> Floats:
        """Weights that need no fit. The fit departs from them as far as the data warrant."""
        return np.where(np.arange(self.size) == self.anchor, 1.0, 0.0)

    @property
    def start(self) -> Floats:
        """The weights that best predict the frequencies outside the passband."""
        return self.fallback

    @property
    def penalty(self) -> Floats:
        """The ridge, as a quadratic form in the departure of the weights from `fallback`."""
        return np.eye(self.size)

    def risk_inverse(self, filters: Filters, beta: float) -> Response:
        """The regularised inverse of the blur that SURE uses."""
        return filters.response(beta)

    @abstractmethod
    def prepare(self, padded: PaddedTile) -> Any:
        """Do the work that needs the whole tile, and return the sources of the elements."""

    def elements(self, sources: Any, block: Block) -> Pixels:
        """Every element on the block and its margin, one flat row each. By default, the sources."""
        return block.cuts(sources)

    def combine(self, sources: Any, block: Block, weights: Floats) -> Pixels:
        """``weights @ elements(sources, block)``."""
        return weights.astype(np.float32) @ self.elements(sources, block)

    def replacement(self, sources: Any) -> Replacement | None:
        """What replaces the weighted sum in places, if anything does."""
        return None

    def summed(self, sources: Any, weights: Floats, shape: Shape, region: Region = ()) -> Pixels:
        """The weighted sum on an array of the tile's shape, or only on a region of it."""
        total = np.zeros(shape, np.float32)
        for block in blocks(region or everywhere(shape), self.reach):
            total[block.region] = block.trimmed(self.combine(sources, block, weights))
        return total

    def restored(self, padded: PaddedTile, weights: Floats) -> Pixels:
        """The scene on the tile's periodic array."""
        sources = self.prepare(padded)
        total = self.summed(sources, weights, padded.pixels.shape)
        return replacement.onto(total) if (replacement := self.replacement(sources)) else total
