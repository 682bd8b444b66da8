"""The PSF of a field's stars or beads, which owes nothing to the scene's spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_surelet.arrays import Pixels
from napari_surelet.estimate.starimage import PROFILE_STARS, star_image
from napari_surelet.estimate.stars import ALIKE, Star, alike, find_stars
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.model import PSF

# Two sources are alike by chance too often.
FEWEST_STARS = 3
# The stars are chosen among this many sources.
ENOUGH_SOURCES = 40
# Sources are sought at these multiples of the spectrum's width, which errs narrow if anything.
SEARCHED = (1.0, 2.2)
# The contrast that a group needs, and half of it if all sources belong. Craters, cell walls and
# galaxies form groups too, of a third of the sources and with contrasts of 15 to 35.
CLEAR_CONTRAST = 55.0
# Of all compact sources, this share must be alike; among clumps and galaxies fewer are.
LEAST_SHARE = 0.25
# Sources narrower than the group show that it is resolved, if they are more than this share of it.
MOST_NARROWER = 0.35
# The spectrum's PSF is narrower than a point's image by up to the first factor, or by the second if
# that has wings, which the edge of a body has not.
AGREEING, AGREEING_WITH_WINGS = 1.2, 1.7
# Images of one PSF differ in shape by less than this share.
SAME_SHAPE = 0.025
# Bodies of one size are about equally bright, while stars of one width span more than this factor.
STELLAR_RANGE = 5.0


@dataclass(frozen=True)
class StarFit:
    """The common image of a field's alike sources."""

    psf: PSF
    count: int
    points: bool
    """False if they may be bodies of one size."""


def fit_stars(patches: Sequence[Pixels], fwhm: Sequence[float]) -> StarFit | None:
    """The image of the sources, if enough are alike and clear. `fwhm` is the spectrum's guess."""
    scales = SEARCHED[: (0, 2, 1)[len(fwhm) - 1]]
    groups = (_alike_sources(patches, np.multiply(scale, fwhm).tolist()) for scale in scales)
    members, share = next((group for group in groups if group[0]), ([], 0.0))
    if not members:
        return None
    stars = [star for star, _ in members]
    contrast = np.median([star.contrast for star in stars[:PROFILE_STARS]])
    if contrast < CLEAR_CONTRAST * (1 - share / 2):
        return None
    if len(fwhm) == 3:
        widths = np.median([star.fwhm for star in stars], axis=0)
        points = bool(np.mean(widths / fwhm) < AGREEING_WITH_WINGS)
        return StarFit(Gaussian(widths.tolist()), len(stars), points)
    image, peaks = star_image(members), [star.stamp.max() for star in stars]
    if image.count < FEWEST_STARS:
        return None
    ratio = np.min(np.divide(image.psf.fwhm, fwhm))
    points = ratio < AGREEING and image.misfit < SAME_SHAPE
    points |= ratio < AGREEING_WITH_WINGS and image.winged
    points |= max(peaks) > STELLAR_RANGE * min(peaks)
    return StarFit(image.psf, image.count, bool(points))


def _alike_sources(
    patches: Sequence[Pixels], fwhm: Sequence[float]
) -> tuple[list[tuple[Star, Pixels]], float]:
    """A group of alike sources with their patches, clearest first, and its share of all sources."""
    sources: dict[Star, Pixels] = {}
    for patch in patches:
        found = find_stars(patch, fwhm, most=ENOUGH_SOURCES - len(sources), neighbour_share=1)
        sources |= dict.fromkeys(found, patch)
        if len(sources) == ENOUGH_SOURCES:
            break
    stars = alike(list(sources))
    if len(stars) < max(FEWEST_STARS, LEAST_SHARE * len(sources)):
        return [], 0.0
    widths = np.median([star.fwhm for star in stars], axis=0)
    narrower = sum(np.mean(source.fwhm / widths) < 1 - 1.5 * ALIKE for source in sources)
    if narrower > MOST_NARROWER * len(stars):
        return [], 0.0
    stars.sort(key=lambda star: -star.contrast)
    return [(star, sources[star]) for star in stars], len(stars) / len(sources)
