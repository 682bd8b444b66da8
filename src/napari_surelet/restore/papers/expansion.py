"""A linear expansion: a set of images, its elements, whose weighted sum is the result."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_surelet.numerics.arrays import Floats, Pixels, Region, Response, Shape
from napari_surelet.restore.filters import Filters
from napari_surelet.restore.papers.blocks import Block, blocks
from napari_surelet.restore.tile import ForwardModel, PaddedTile


@dataclass(frozen=True)
class Replacement:
    """An image that replaces the weighted sum, by a share from 0 to 1 at each pixel."""

    share: Pixels
    image: Pixels

    def onto(self, restored: Pixels, region: Region) -> None:
        """Blend a region into `restored`, which has the tile's shape."""
        restored[region] += self.share[region] * (self.image[region] - restored[region])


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
    shares = False
    """Whether the other weights must lie between 0 and 1."""
    step = 0.03
    """The size of the probe that measures the divergence, in deviations of the noise."""

    def __init__(self, model: ForwardModel) -> None:
        self.model = model

    @property
    def support(self) -> Shape:
        """How far from a pixel the data affect its elements."""
        return self.model.blur.halo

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

    def observable(self, filters: Filters, beta: float) -> Response:
        """The regularised inverse of the blur that the risk estimate uses."""
        return filters.response(beta)

    @abstractmethod
    def prepare(self, padded: PaddedTile) -> Any:
        """Do the work that needs the whole tile, and return the sources of the elements."""

    @abstractmethod
    def elements(self, sources: Any, block: Block) -> Pixels:
        """Every element on the block and its margin, one flat row each."""

    def combine(self, sources: Any, block: Block, weights: Floats) -> Pixels:
        """``weights @ elements(sources, block)``."""
        return weights.astype(np.float32) @ self.elements(sources, block)

    def correlations(self, sources: Any, block: Block, others: Pixels) -> Pixels:
        """``elements(sources, block) @ others.T``, for two rows that are zero in the margin."""
        rows = self.elements(sources, block)
        return np.stack([rows @ other for other in others], axis=1)

    def replacement(self, sources: Any) -> Replacement | None:
        """What replaces the weighted sum in places, if anything does."""
        return None

    def summed(self, sources: Any, padded: PaddedTile, weights: Floats) -> Pixels:
        """The weighted sum on the tile's core, in an array of the tile's shape."""
        total = np.zeros_like(padded.pixels)
        for block in blocks(padded.core, self.reach):
            total[block.region] = block.trimmed(self.combine(sources, block, weights))
        return total

    def restored(self, padded: PaddedTile, weights: Floats) -> Pixels:
        """The restored core of a tile."""
        sources = self.prepare(padded)
        total = self.summed(sources, padded, weights)
        if replacement := self.replacement(sources):
            replacement.onto(total, padded.core)
        return total[padded.core]
