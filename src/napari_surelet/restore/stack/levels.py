"""The level of no light, below which a restored stack does not go, and the height of a photon."""

import math

import numpy as np

from napari_surelet.noise.model import no_photons
from napari_surelet.numerics import boxes, gaussian
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.restore.lucy import LEAST_NOISE, PEDESTAL
from napari_surelet.restore.tile import ForwardModel

# Zero light is at most this many times as far below the mean as the darkest level is.
HAZE_DEPTH = 4.0
# The gaps in a sectioned scene are darker than the blur shows them, by up to this share of the way
# to zero. Without it, simulated scenes lose 0.7 dB on average and dense ones 4.
GAPS = 0.3
# In widths of the PSF: the smoothing of the data, and the reach of the search for their least.
SMOOTHING, SEARCH = 2.0, 2.0


def floor_of(windows: list[Pixels], model: ForwardModel, zero: float) -> float:
    """The floor for a sample. `zero` is that of the image's own units.

    Under haze, and between dark objects on a bright ground, no voxel shows the level of no light.
    The noise does, and no camera puts that level below zero.
    """
    darkest = float(
        min(np.nanmin(_local_mean(it, model.blur.psf.fwhm), initial=0) for it in windows)
    )
    zero = max(no_photons(model.noise), HAZE_DEPTH * darkest, zero if zero < darkest else -math.inf)
    share = GAPS if model.positive and not model.blur.hazy else 1
    return darkest + share * min(zero - darkest, 0)


def pedestal_at(floor: float, model: ForwardModel) -> float:
    """What is added to the data and to their model, to keep both positive."""
    return PEDESTAL * max(math.sqrt(model.noise.variance(floor)), LEAST_NOISE)


def photon_above(floor: float, model: ForwardModel) -> float:
    """The height for which photon noise above the pedestal is the image's, at its mean level."""
    return model.blur.reference.tint / (pedestal_at(floor, model) - floor)


def lowest_nearby(pixels: Pixels, fwhm: tuple[float, ...]) -> Pixels:
    """A smooth level that the data stay above, but for their noise."""
    reach = tuple(math.ceil(SEARCH * width) for width in fwhm)
    level = np.nan_to_num(_local_mean(pixels, fwhm))
    level = np.pad(level, [(2 * it, 2 * it) for it in reach], "edge")
    level = boxes.mean(boxes.running(np.minimum, level, reach), reach)
    return level[tuple(slice(2 * it, -2 * it) for it in reach)]


def _local_mean(pixels: Pixels, fwhm: tuple[float, ...]) -> Pixels:
    """The mean of the known pixels within a few widths of the PSF, or NaN where there are none."""
    widths = np.multiply(SMOOTHING, fwhm)
    margins, known = [(0, gaussian.reach(width)) for width in widths], np.isfinite(pixels)
    total, weight = (
        gaussian.smoothed(np.pad(each, margins), widths)[tuple(map(slice, pixels.shape))]
        for each in (np.where(known, pixels, np.float32(0)), known.astype(np.float32))
    )
    return np.asarray(total / np.where(weight > 0.01, weight, np.float32(np.nan)), np.float32)
