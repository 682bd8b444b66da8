"""The PSF of a field's stars or beads, which owes nothing to the scene's spectrum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_surelet.estimate.starimage import PROFILE_STARS, star_image
from napari_surelet.estimate.stars import ALIKE, Sources, Star, alike, find_stars
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.model import PSF

# Two sources are alike by chance too often.
FEWEST_STARS = 3
# The stars are chosen among this many sources, from at least so many patches if there are.
ENOUGH_SOURCES, ENOUGH_PATCHES = 40, 7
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
# that has wings, which the edge of an object has not.
AGREEING, AGREEING_WITH_WINGS = 1.2, 1.7
# Images of one PSF differ in shape by less than this share.
SAME_SHAPE = 0.025
# Objects of one size are about equally bright, while stars of one width span more than this factor.
STELLAR_RANGE = 5.0


@dataclass(frozen=True)
class StarFit:
    """The common image of a field's alike sources."""

    psf: PSF
    count: int
    points: bool
    """False if they may be objects of one size."""


def fit_stars(patches: Sequence[Pixels], fwhm: Sequence[float]) -> tuple[StarFit | None, Sources]:
    """The image of the sources, if enough are alike and clear, and all that were looked at.

    `fwhm` is the spectrum's guess.
    """
    tried = []
    for scale in SEARCHED[: (0, 2, 1)[len(fwhm) - 1]]:
        tried.append(sources := _sources(patches, np.multiply(scale, fwhm).tolist()))
        if members := _alike_sources(dict(sources)):
            return common_image(members, len(members) / len(sources), fwhm), sources
    return None, max(tried, key=len, default=[])


def common_image(members: Sources, share: float, fwhm: Sequence[float]) -> StarFit | None:
    """That of alike sources, which are this `share` of all, if they are clear."""
    members = sorted(members, key=lambda member: -member[0].contrast)
    stars = [star for star, _ in members]
    if len(stars) < FEWEST_STARS:
        return None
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


def _sources(patches: Sequence[Pixels], fwhm: Sequence[float]) -> Sources:
    """The brightest of each patch in turn. No patch gives so many that few have a say."""
    sources: Sources = []
    each = math.ceil(ENOUGH_SOURCES / min(len(patches), ENOUGH_PATCHES))
    for patch in patches:
        most = min(each, ENOUGH_SOURCES - len(sources))
        sources += [(it, patch) for it in find_stars(patch, fwhm, most=most, neighbour_share=1)]
        if len(sources) == ENOUGH_SOURCES:
            break
    return sources


def _alike_sources(sources: dict[Star, Pixels]) -> Sources:
    """The group of them that may be points, if any."""
    stars = alike(list(sources))
    if len(stars) < max(FEWEST_STARS, LEAST_SHARE * len(sources)):
        return []
    widths = np.median([star.fwhm for star in stars], axis=0)
    narrower = sum(np.mean(source.fwhm / widths) < 1 - 1.5 * ALIKE for source in sources)
    return [] if narrower > MOST_NARROWER * len(stars) else [(it, sources[it]) for it in stars]
