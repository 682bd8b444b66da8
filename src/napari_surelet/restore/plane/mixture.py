"""SURE has the last word: it mixes the network's result with the paper's."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels, Shape, everywhere
from napari_surelet.restore.papers.blocks import Block
from napari_surelet.restore.papers.expansion import Expansion
from napari_surelet.restore.papers.multi_wiener import MultiWiener
from napari_surelet.restore.papers.patches import changes
from napari_surelet.restore.papers.refined import (
    CANDIDATES,
    PATCH_REACH,
    USUAL_WEIGHTS,
    Refined,
    piloted,
)
from napari_surelet.restore.plane.guides import Guides, guides_of
from napari_surelet.restore.plane.network import Network
from napari_surelet.restore.plane.rings import faded
from napari_surelet.restore.tile import PaddedTile

# How far the network's result depends on the data, in its unit of length.
REACH = 5.0
# In pixels: how far the U-Net sees.
LEAST_HALO = 28


@dataclass(frozen=True)
class TileEstimate:
    """A scene on a whole periodic array, and what it was made from."""

    scene: Pixels
    paper: Pixels
    guides: Guides


class Blend(Expansion):
    """An estimate, then the way from it to each of some alternatives, where that draws no ring."""

    shares = True
    network: Network
    black: float

    @abstractmethod
    def estimate(self, padded: PaddedTile) -> TileEstimate:
        """What the alternatives depart from."""

    @abstractmethod
    def alternatives(self, estimate: TileEstimate, padded: PaddedTile) -> list[Pixels]:
        """How each alternative differs from the estimate."""

    def prepare(self, padded: PaddedTile) -> list[Pixels]:
        estimate = self.estimate(padded)
        return [estimate.scene, *self._changes(estimate, padded)]

    def elements(self, sources: list[Pixels], block: Block) -> Pixels:
        return block.cuts(sources)

    def mixed(self, padded: PaddedTile, shares: Floats) -> TileEstimate:
        """The estimate with these shares of the alternatives."""
        estimate = self.estimate(padded)
        if not shares.any():
            return estimate
        pairs = zip(shares.astype(np.float32), self._changes(estimate, padded), strict=True)
        return replace(estimate, scene=sum((share * it for share, it in pairs), estimate.scene))

    def _changes(self, estimate: TileEstimate, padded: PaddedTile) -> list[Pixels]:
        known = estimate.scene, estimate.guides, self.network.scale, self.black
        return [faded(change, *known) for change in self.alternatives(estimate, padded)]


class WithPaper(Blend):
    """The network's result, and as its alternatives the paper's and any `larger` network's."""

    def __init__(self, network: Network, paper: MultiWiener, black: float, larger: str) -> None:
        super().__init__(paper.model)
        self.network, self.paper, self.black = network, paper, black
        self.others = [replace(network, name=larger)] if larger else []
        self.size = 2 + len(self.others)

    @property
    def support(self) -> Shape:
        own = np.ceil(REACH * self.network.scale).clip(LEAST_HALO).astype(int)
        return tuple(np.maximum(self.paper.support, own).tolist())

    def estimate(self, padded: PaddedTile) -> TileEstimate:
        whole = replace(padded, core=everywhere(padded.pixels.shape))
        paper = self.paper.restored(whole, self.paper.weights)
        given = padded.pixels, padded.variance, padded.window.missing
        guides = guides_of(*given, self.model.noise, self.network.scale)
        spectrum = fourier.forward(padded.pixels)
        scene = self.network.restored(spectrum, paper, guides, padded.origin)
        return TileEstimate(scene, paper, guides)

    def alternatives(self, estimate: TileEstimate, padded: PaddedTile) -> list[Pixels]:
        return [estimate.paper - estimate.scene]

    def _changes(self, estimate: TileEstimate, padded: PaddedTile) -> list[Pixels]:
        """A network draws no rings, so the way to its result is not faded."""
        changes = super()._changes(estimate, padded)
        for network in self.others:
            given = fourier.forward(padded.pixels), estimate.paper, estimate.guides, padded.origin
            changes.append(network.restored(*given) - estimate.scene)
        return changes


class WithPatches(Blend):
    """A mixed result, and as its alternatives the shrinkages in patches that it guides."""

    size = 1 + len(CANDIDATES)
    step = Refined.step

    def __init__(self, first: WithPaper, shares: Floats) -> None:
        super().__init__(first.model)
        self.network, self.black = first.network, first.black
        self.first, self.first_shares = first, shares

    @property
    def support(self) -> Shape:
        return tuple(each + PATCH_REACH for each in self.first.support)

    def estimate(self, padded: PaddedTile) -> TileEstimate:
        return self.first.mixed(padded, self.first_shares)

    def alternatives(self, estimate: TileEstimate, padded: PaddedTile) -> list[Pixels]:
        image = piloted(padded, estimate.scene, self.model)
        mixes = np.reshape(USUAL_WEIGHTS, (len(CANDIDATES), 1, -1)).astype(np.float32)
        return [changes(image, *each)[0] for each in zip(CANDIDATES.values(), mixes, strict=True)]
