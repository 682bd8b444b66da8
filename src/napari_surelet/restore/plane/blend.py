"""Blends of the network's result with other results. SURE sets their weights."""

from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels, Shape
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
from napari_surelet.restore.plane.rings import without_rings
from napari_surelet.restore.tile import PaddedTile

# How far the network's result depends on the data: in its unit of length, and at least in pixels.
REACH, LEAST_HALO = 5.0, 28


class PlaneEstimate(NamedTuple):
    """A scene on a whole periodic array, and what it was made from."""

    scene: Pixels
    multi_wiener: Pixels
    guides: Guides


def network_estimate(network: Network, method: MultiWiener, padded: PaddedTile) -> PlaneEstimate:
    """Multi-Wiener's result is one of the elements that the network weighs."""
    pilot, missing = method.restored(padded, method.weights), padded.window.missing
    guides = guides_of(padded.pixels, padded.variance, missing, method.model.noise, network.scale)
    scene = network.restored(fourier.forward(padded.pixels), pilot, guides, padded.origin)
    return PlaneEstimate(scene, pilot, guides)


class Blend(Expansion):
    """An estimate, and as further elements how each of some alternatives differs from it."""

    bounded = True

    @abstractmethod
    def estimate(self, padded: PaddedTile) -> PlaneEstimate:
        """What the alternatives depart from."""

    @abstractmethod
    def differences(self, estimate: PlaneEstimate, padded: PaddedTile) -> list[Pixels]:
        """Each alternative less the estimate."""

    def prepare(self, padded: PaddedTile) -> list[Pixels]:
        estimate = self.estimate(padded)
        return [estimate.scene, *self.differences(estimate, padded)]

    def blended(self, padded: PaddedTile, weights: Floats) -> PlaneEstimate:
        """The estimate with these weights of the alternatives."""
        estimate = self.estimate(padded)
        if not weights.any():
            return estimate
        pairs = zip(weights.astype(np.float32), self.differences(estimate, padded), strict=True)
        return estimate._replace(scene=sum((weight * it for weight, it in pairs), estimate.scene))


class MultiWienerBlend(Blend):
    """The network's result. The alternatives are multi-Wiener's, and any `larger` network's."""

    def __init__(
        self, network: Network, method: MultiWiener, black_level: float, larger: str
    ) -> None:
        super().__init__(method.model)
        self.network, self.multi_wiener, self.black_level = network, method, black_level
        self.larger = replace(network, name=larger) if larger else None
        self.size = 3 if larger else 2

    @property
    def support(self) -> Shape:
        reach = np.ceil(REACH * self.network.scale).clip(LEAST_HALO).astype(int)
        return tuple(np.maximum(self.multi_wiener.support, reach).tolist())

    def estimate(self, padded: PaddedTile) -> PlaneEstimate:
        return network_estimate(self.network, self.multi_wiener, padded)

    def differences(self, estimate: PlaneEstimate, padded: PaddedTile) -> list[Pixels]:
        scene, pilot, guides = estimate
        differences = [self.without_rings(pilot - scene, estimate)]
        if self.larger:
            spectrum = fourier.forward(padded.pixels)
            differences.append(self.larger.restored(spectrum, pilot, guides, padded.origin) - scene)
        return differences

    def without_rings(self, change: Pixels, estimate: PlaneEstimate) -> Pixels:
        scale = self.network.scale
        return without_rings(change, estimate.scene, estimate.guides, scale, self.black_level)


class PatchBlend(Blend):
    """A blended result. The alternatives are the shrinkages in patches that it guides."""

    size = 1 + len(CANDIDATES)
    probe_size = Refined.probe_size

    def __init__(self, first: MultiWienerBlend, weights: Floats) -> None:
        super().__init__(first.model)
        self.first, self.first_weights = first, weights

    @property
    def support(self) -> Shape:
        return tuple(reach + PATCH_REACH for reach in self.first.support)

    def estimate(self, padded: PaddedTile) -> PlaneEstimate:
        return self.first.blended(padded, self.first_weights)

    def differences(self, estimate: PlaneEstimate, padded: PaddedTile) -> list[Pixels]:
        image = piloted(padded, estimate.scene, self.model)
        mixes = np.reshape(USUAL_WEIGHTS, (len(CANDIDATES), 1, -1)).astype(np.float32)
        return [
            self.first.without_rings(changes(image, patches, mix)[0], estimate)
            for patches, mix in zip(CANDIDATES.values(), mixes, strict=True)
        ]
