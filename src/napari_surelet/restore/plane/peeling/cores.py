"""The saturated cores and the peaks of a plane that may be bright stars, or their neighbours."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from napari_surelet.imaging.blur import Blur
from napari_surelet.numerics import boxes
from napari_surelet.numerics.arrays import Mask, Pixels, Region, Shape
from napari_surelet.numerics.separable import correlated_mirrored
from napari_surelet.restore.model import ImageModel, least_variance, variance_at
from napari_surelet.restore.tile import NormalizedTile

# In standard deviations of the sky's noise, the peak from which the network's errors show.
BRIGHT = 1000.0
# A saturated core, or a peak in the glare of a bright star, needs only this share of that.
LESSER = 0.05
# The mean within 4 widths of a lone star is 3 % of its peak. A peak counts as bright below 15 %.
AROUND, CROWDED = 4.0, 0.15
# Bled charge is noisy, so neighbours above this share of the saturation level join a core.
FULL = 0.9
# In widths of the PSF. Stars that are closer than the first number cannot be told from a rod, and
# count as one. Those within the second distance are fitted as neighbours.
APART, NEAR = 1.8, 7.0


class Core(NamedTuple):
    """A peak's pixel, or saturated pixels that touch."""

    region: Region
    pixels: Mask
    """Which of the region's are its own."""
    full: float | None
    """The level at which it is saturated."""
    alone: bool


def cores(tile: NormalizedTile, model: ImageModel) -> list[Core]:
    """Those of a tile's window, brightest first."""
    recorded = tile.recorded
    darkest = np.fmin.reduce(recorded, axis=None)
    high = recorded > darkest + BRIGHT * math.sqrt(least_variance(model.noise))
    if tile.lower_bound is None and not high.any():
        return []
    recorded, blur = np.nan_to_num(recorded, nan=darkest), model.blur
    saturated = np.zeros(recorded.shape, bool)
    if tile.lower_bound is not None:
        nearly = recorded - darkest >= FULL * (np.nanmax(tile.lower_bound) - darkest)
        saturated = ndimage.binary_propagation(~np.isnan(tile.lower_bound), np.ones((3, 3)), nearly)
    peaks = recorded == _extreme(np.maximum, recorded, (1, 1))
    bright = saturated | (peaks & high & _outshining(recorded, blur))
    if not bright.any():
        return []
    near = _extreme(np.maximum, bright.astype(np.float32), _reach(blur, NEAR)) > 0
    foot = _extreme(np.minimum, recorded, _reach(blur, 1))
    lesser = recorded - foot > LESSER * BRIGHT * np.sqrt(variance_at(foot, model.noise))
    labels, _ = ndimage.label(bright | (peaks & near & lesser), np.ones((3, 3)))
    found = []
    for number, region in enumerate(ndimage.find_objects(labels), 1):
        own = labels[region] == number
        level = float(recorded[region][own].max()) if saturated[region][own].any() else None
        found.append(Core(region, own, level, True))
    return _spaced(sorted(found, key=lambda it: -recorded[it.region].sum()), blur)


def _spaced(found: list[Core], blur: Blur) -> list[Core]:
    """Without those that are part of a brighter one, and with the neighbours marked."""
    places = [[(part.start + part.stop) / 2 for part in it.region] for it in found]
    tree = spatial.KDTree(places / blur.widths)
    parts = {fainter for _, fainter in tree.query_pairs(APART)}
    crowded = {it for pair in tree.query_pairs(NEAR) if parts.isdisjoint(pair) for it in pair}
    return [it._replace(alone=n not in crowded) for n, it in enumerate(found) if n not in parts]


def _outshining(pixels: Pixels, blur: Blur) -> Mask:
    """The pixels that stand far above all around them, as few do in a dense scene without noise."""
    reach = _reach(blur, AROUND)
    lowest = _extreme(np.minimum, pixels, reach)
    mean = correlated_mirrored(pixels, list(map(boxes.taps, reach)))
    return np.asarray(mean - lowest < CROWDED * (pixels - lowest))


def _extreme(extreme: np.ufunc, pixels: Pixels, reach: Shape) -> Pixels:
    mirrored = np.pad(pixels, [(it, it) for it in reach], "symmetric")
    return boxes.running(extreme, mirrored, reach)[tuple(slice(it, -it) for it in reach)]


def _reach(blur: Blur, widths: float) -> Shape:
    return tuple(math.ceil(widths * width) for width in blur.widths)
