"""A linear expansion: a set of images, its elements, whose weighted sum is the result."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from napari_surelet.numerics.arrays import Floats, Pixels, Region, Response, Shape, everywhere
from napari_surelet.restore.filters import Filters
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.papers.blocks import Block, blocks
from napari_surelet.restore.tile import PaddedTile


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
