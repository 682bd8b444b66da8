"""The stars of a tile are taken out of it, with their wings as they were recorded."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_surelet.numerics.arrays import Floats, Pixels, Region
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.plane.peeling.cores import Core, cores
from napari_surelet.restore.plane.peeling.stars import MOST_MISFIT, BrightPeak, BrightStar
from napari_surelet.restore.tile import NormalizedTile

# The wings of a real star exceed their model by up to this multiple of it. The network's errors
# are about the second number times the peak.
HEAVIEST, HIDING = 2.0, 3e-4
# They are compared on isophotes this far apart in the logarithm and of so many pixels or more, down
# to this many standard deviations of the noise.
ISOPHOTES, FEWEST_PIXELS, FAINTEST = 0.7, 12, 0.1
# The least error of a model whose wings lie under too much light to be corrected.
UNDER_HALO = 0.4
# In standard deviations of the noise, the glare from which the error of a model shows.
CLEAR = 25.0


class Peeled(NamedTuple):
    """A star, its image on a region of the window, and what it was fitted to."""

    star: BrightStar
    region: Region
    image: Floats
    error: float
    """Of that image, as a share of it."""
    candidate: BrightPeak


def peeled(rest: Pixels, tile: NormalizedTile, model: ImageModel) -> list[Peeled]:
    """The stars, each taken from `rest`, a copy of the tile's pixels. Spoilt pixels become NaN.

    Among other bright objects a star's sky is unknown, and it is better restored with them.
    """
    glare, kept = np.zeros_like(rest), []
    stars = list(_subtracted(rest, glare, tile, model))
    clear = [it.candidate.stands_out(rest) for it in stars]
    for it, stands_out in zip(stars, clear, strict=True):
        if stands_out:
            kept.append(it)
        else:
            rest[it.region] += it.image
            glare[it.region] -= it.image
            box = it.candidate.box
            np.copyto(rest[box], tile.pixels[box] - glare[box], where=it.candidate.spoilt)
    return kept


def _subtracted(
    rest: Pixels, glare: Pixels, tile: NormalizedTile, model: ImageModel
) -> Iterator[Peeled]:
    """Move each star from `rest` to `glare`, the brightest first.

    Neighbours are all taken out roughly beforehand, so that each is judged without the others.
    """
    found = cores(tile, model)
    drafts = dict(_drafts(found, rest, tile, model))
    for number, core in enumerate(found):
        if draft := drafts.pop(number, None):
            rest[draft[0]] += draft[1]
        candidate = BrightPeak.of(core, rest, tile, model)
        if not candidate or not (star := candidate.star(glare)):
            continue
        image = star.image(region := star.region(rest.shape))
        rest[candidate.box][candidate.spoilt] = np.nan
        if (halo := _halo(rest[region] - image, image, candidate.noise)) is not None:
            star, image = replace(star, flux=star.flux + halo.sum()), image + halo
        if halo is not None or candidate.saturated:
            rest[region] -= image
            glare[region] += image
            error = _error(rest[region] - np.float32(candidate.sky), image, candidate.noise)
            most = 1 if candidate.saturated else MOST_MISFIT
            error = min(max(error, UNDER_HALO * (halo is None)), most)
            star = replace(star, flux=star.flux + candidate.charge_beyond(star))
            yield Peeled(star, region, image, error, candidate)


def _drafts(
    found: list[Core], rest: Pixels, tile: NormalizedTile, model: ImageModel
) -> Iterator[tuple[int, tuple[Region, Pixels]]]:
    """Take the fit of each core with neighbours from `rest`, star or not, and give it by number."""
    glare = np.zeros_like(rest)
    for number, core in enumerate(found):
        candidate = None if core.alone else BrightPeak.of(core, rest, tile, model)
        if candidate and (fit := candidate.fit(glare)):
            image = fit[0].image(region := fit[0].region(rest.shape)).astype(np.float32)
            rest[region] -= image
            glare[region] += image
            yield number, (region, image)


def _error(left: Pixels, image: Floats, noise: float) -> float:
    """The relative difference of a star from its model. As a median, it ignores a companion."""
    clear = (image > CLEAR * noise) & np.isfinite(left)
    shares = abs(left[clear]) / image[clear]
    return 1.48 * float(np.median(shares)) if clear.any() else MOST_MISFIT


def _halo(left: Floats, image: Floats, noise: float) -> Floats | None:
    """How a star's wings differ from its model, by the median of what that leaves on isophotes.

    It is None where they exceed it by far, as a galaxy does around its nucleus. Such light hides
    the network's errors, and is better restored with the star.
    """
    known = np.isfinite(left)
    levels = np.log(np.maximum(image, FAINTEST * noise))
    rings = ((levels - levels.min()) / ISOPHOTES).astype(int)[known]
    # The innermost ones are too small, and count as one.
    rings = rings.clip(max=np.sort(rings)[-FEWEST_PIXELS:].min(initial=rings.max(initial=0)))
    index = np.flatnonzero(np.bincount(rings) >= FEWEST_PIXELS)
    if len(index) < 2:
        return np.zeros_like(image)
    found, model = (np.array(ndimage.median(it[known], rings, index)) for it in (left, image))
    found -= found[0]
    if (found > HEAVIEST * model + max(noise, HIDING * image.max())).any():
        return None
    model = np.maximum(model, FAINTEST * noise)
    return np.asarray(image * np.interp(levels, np.log(model), (found / model).clip(-1, HEAVIEST)))
