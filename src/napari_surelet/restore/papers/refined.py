"""A second stage for the best quality: a method's result guides shrinkage in patches."""

from typing import NamedTuple

import numpy as np

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels, Shape
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.papers.expansion import Block, Expansion, Replacement
from napari_surelet.restore.papers.patches import FACTORS, PatchGrid, PilotedImage, changes
from napari_surelet.restore.tile import PaddedTile

# Groups of similar patches suit edges and repeats; large single patches suit textures.
CANDIDATES = {
    "groups of similar patches": PatchGrid(8, 4, group=16),
    "overlapping cosine blocks": PatchGrid(20, 7),
}
PATCH_REACH = max(patches.reach for patches in CANDIDATES.values())
# The mean of the weights that do best on photographs, and the ridge that draws towards them.
USUAL_WEIGHTS, PENALTY = (-0.9, 1.7, 0.8, -0.6), 3.0
# The data come in through a Wiener filter of this multiple of the strength.
MULTIPLE = 0.25


class CandidateImages(NamedTuple):
    """The elements on one tile, and the first stage's replacement."""

    images: list[Pixels]
    replacement: Replacement | None


class Refined(Expansion):
    """The first stage's result, then how each candidate differs from it.

    SURE determines the share of each candidate well, but not the strength of its shrinkage. The
    weights are therefore drawn towards `USUAL_WEIGHTS` or, where those would dull points of light,
    towards the first stage.
    """

    size = 1 + len(CANDIDATES) * len(FACTORS)
    # The grouping of patches is discontinuous, and a smaller probe would too seldom change it.
    probe_size = 0.12

    def __init__(self, first: Expansion, weights: Floats) -> None:
        super().__init__(first.model)
        self.first, self.weights = first, weights

    @property
    def support(self) -> Shape:
        return tuple(each + PATCH_REACH for each in self.first.support)

    @property
    def fallback(self) -> Floats:
        return np.array([1, *USUAL_WEIGHTS]) if self.model.darkest is None else super().fallback

    @property
    def penalty(self) -> Floats:
        return PENALTY * np.eye(self.size)

    def prepare(self, padded: PaddedTile) -> CandidateImages:
        image, share = self._guided(padded)
        apart = np.eye(len(FACTORS), dtype=np.float32)
        parts = (part for each in CANDIDATES.values() for part in changes(image, each, apart))
        images = [image.pilot, *parts]
        return CandidateImages(images, None if share is None else Replacement(share, image.pilot))

    def restored(self, padded: PaddedTile, weights: Floats) -> Pixels:
        """With the weights known, each candidate needs one inverse transform and not two."""
        image, share = self._guided(padded)
        mixes = weights[1:].astype(np.float32).reshape(len(CANDIDATES), 1, -1)
        parts = [changes(image, *each)[0] for each in zip(CANDIDATES.values(), mixes, strict=True)]
        change: Pixels = np.sum(parts, axis=0)
        return image.pilot + (change if share is None else (1 - share) * change)

    def _guided(self, padded: PaddedTile) -> tuple[PilotedImage, Pixels | None]:
        """What the patches work on, and the share of the first stage's replacement."""
        sources = self.first.prepare(padded)
        pilot = self.first.summed(sources, self.weights, padded.pixels.shape)
        if replacement := self.first.replacement(sources):
            pilot = replacement.onto(pilot)
        return piloted(padded, pilot, self.model), replacement.share if replacement else None

    def elements(self, sources: CandidateImages, block: Block) -> Pixels:
        return block.cuts(sources.images)

    def replacement(self, sources: CandidateImages) -> Replacement | None:
        return sources.replacement


def piloted(padded: PaddedTile, pilot: Pixels, model: ImageModel) -> PilotedImage:
    """A first result with what it leaves of the data, which patches can then shrink."""
    filters, spectrum = padded.filters, fourier.forward(padded.pixels)
    variance = padded.local_variance(model.noise, spectrum)
    noisy = pilot + filters.wiener(spectrum - filters.otf * fourier.forward(pilot), MULTIPLE)
    return PilotedImage(noisy, pilot, filters.noise_power(MULTIPLE), variance, padded.origin)


def shares(weights: Floats) -> dict[str, float]:
    """How much of the result each candidate makes up."""
    return dict(zip(CANDIDATES, weights[1:].reshape(len(CANDIDATES), -1).sum(axis=1), strict=True))
