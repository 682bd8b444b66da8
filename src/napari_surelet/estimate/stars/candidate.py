"""The PSF of a field's stars or beads, which owes nothing to the scene's spectrum."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_surelet.errors import Message
from napari_surelet.estimate.candidates import Candidate, Source
from napari_surelet.estimate.inspection.guess import Measure
from napari_surelet.estimate.patches import Patches
from napari_surelet.estimate.spectral import SpectralEstimate
from napari_surelet.estimate.stars.finding import ALIKE, PointSource, alike, find_stars
from napari_surelet.estimate.stars.mean import PROFILE_STARS, star_image

# One source may be anything.
FEWEST_STARS = 2
# The stars are chosen among this many sources, from at least so many patches if there are.
ENOUGH_SOURCES, ENOUGH_PATCHES = 40, 7
# Of the fainter peaks one in so many is looked at, which shows the range of their brightness.
STRIDE = 4
# Sources narrower than the group show that it is resolved, if they are more than this share of it.
MOST_NARROWER = 0.35
# Objects of one size are about equally bright, while stars of one width span more than this factor.
STELLAR_RANGE = 5.0
# The odds that alike sources are points if all sources belong: with such a range, and without.
# That is for each source, up to so many.
ODDS, MANY = {True: 5.0, False: 0.5}, 16
# The error of one source's image is this over its contrast, and no mean has less than the second.
NOISE_ERROR, LEAST_ERROR = 1.5, 0.01
# Neighbours and nebulae hide the wings, whose error is so many times that from the noise.
WINGS_ERROR = 5.0
# The error of a stack's sizes by the Gaussians that fit its beads.
BEAD_ERROR = 0.06


@dataclass(frozen=True, eq=False)
class StarField:
    """The compact sources that were looked at, and the group of them that may be points."""

    sources: list[PointSource]
    members: list[PointSource]

    @classmethod
    def of(cls, patches: Patches, fwhm: Sequence[float]) -> Self:
        """The brightest of each patch in turn. No patch gives so many that few have a say."""
        sources: list[PointSource] = []
        each = math.ceil(ENOUGH_SOURCES / min(len(patches.pixels), ENOUGH_PATCHES))
        for at in range(min(len(patches.pixels), 2 * ENOUGH_PATCHES)):
            if most := min(each, ENOUGH_SOURCES - len(sources)):
                sources = distinct([*sources, *sources_in(patches, at, fwhm, most, STRIDE)])
        group = alike([it.star for it in sources])
        if len(group) >= FEWEST_STARS:
            widths = np.median([star.fwhm for star in group], axis=0)
            narrower = sum(np.mean(it.star.fwhm / widths) < 1 - 1.5 * ALIKE for it in sources)
            group = [] if narrower > MOST_NARROWER * len(group) else group
        return cls(sources, [it for it in sources if it.star in group])

    @property
    def note(self) -> Message:
        return from_stars(len(self.members))

    def candidate(self, family: SpectralEstimate) -> Candidate | None:
        """The members' common image. Beads in a stack give the sizes within the `family`."""
        return common_image(self.members, len(self.members) / max(len(self.sources), 1), family)


def sources_in(
    patches: Patches, at: int, fwhm: Sequence[float], most: int, stride: int = 1
) -> list[PointSource]:
    """Those that `find_stars` gives in the patch with this number."""
    patch, corner = patches.pixels[at], patches.corners[at]
    stars = find_stars(patch, fwhm, most=most, neighbour_share=1, stride=stride)
    return [PointSource(it, patch, corner + it.position + it.offset) for it in stars]


def distinct(sources: Iterable[PointSource]) -> list[PointSource]:
    """Patches may overlap, and a source counts once."""
    return list({tuple(np.rint(it.place - it.star.offset)): it for it in sources}.values())


def from_stars(count: int) -> Message:
    return Message(f"The PSF is the image of {count} point sources.", "psf-from-stars")


def are_stellar(members: Sequence[PointSource]) -> bool:
    """Whether alike sources differ in brightness as stars do."""
    peaks = [float(it.star.stamp.max()) for it in members]
    return max(peaks, default=0) > STELLAR_RANGE * min(peaks, default=0)


def common_image(
    members: Sequence[PointSource], share: float, family: SpectralEstimate
) -> Candidate | None:
    """That of alike sources, which are this `share` of all, if there are enough."""
    members = sorted(members, key=lambda it: -it.star.contrast)
    if len(stars := [it.star for it in members]) < FEWEST_STARS:
        return None
    odds = ODDS[are_stellar(members)] * min(len(stars), MANY) * share**2
    noise = NOISE_ERROR / np.linalg.norm([star.contrast for star in stars[:PROFILE_STARS]])
    if stars[0].stamp.ndim == 3:
        axial, *lateral = np.log(np.median([star.fwhm for star in stars], axis=0))
        sizes = np.array([axial, np.mean(lateral)])
        psf, error, wings = family.at(sizes), math.hypot(noise, BEAD_ERROR), 0.0
    else:
        image = star_image(members)
        psf, sizes, wings = image.psf, np.array([image.size]), float(WINGS_ERROR * noise)
        error = math.hypot(noise, image.misfit / math.sqrt(image.count), LEAST_ERROR)
    size = Measure(sizes, np.full(len(sizes), error))
    return Candidate(Source.STARS, psf, size, odds / (1 + odds), wings)
