"""The level of no light, below which a restored stack does not go."""

import math
from collections.abc import Iterable

import numpy as np

from napari_surelet.imaging.blur import Blur
from napari_surelet.noise.model import no_photons
from napari_surelet.numerics import boxes, gaussian
from napari_surelet.numerics.arrays import Pixels, everywhere
from napari_surelet.restore.model import ImageModel

# Zero light is at most this many times as far below the mean as the darkest level is.
HAZE_DEPTH = 4.0
# The gaps in a sectioned scene are darker than the blur shows them, by up to this share of the way
# to zero. Without it, simulated scenes lose 0.7 dB on average and dense ones 4.
GAPS = 0.3
# In widths of the PSF: the smoothing of the data, and the reach of the search for their least.
SMOOTHING, SEARCH = 2.0, 2.0


def floor_of(windows: Iterable[Pixels], model: ImageModel, zero: float) -> float:
    """The floor for a sample. `zero` is that of the image's own units.

    Under haze, and between dark objects on a bright ground, no voxel shows the level of no light.
    The noise does, and no camera puts that level below zero.
    """
    darkest = float(min(np.nanmin(_local_mean(it, model.blur), initial=0) for it in windows))
    zero = max(no_photons(model.noise), HAZE_DEPTH * darkest, zero if zero < darkest else -math.inf)
    share = 1 if model.darkest is None or model.blur.hazy else GAPS
    return darkest + share * min(zero - darkest, 0)


def lower_envelope(pixels: Pixels, blur: Blur) -> Pixels:
    """A smooth level that the data stay above, but for their noise."""
    reach = tuple(math.ceil(SEARCH * width) for width in blur.psf.fwhm)
    level = np.pad(
        np.nan_to_num(_local_mean(pixels, blur)), [(2 * n, 2 * n) for n in reach], "edge"
    )
    level = boxes.mean(boxes.running(np.minimum, level, reach), reach)
    return level[tuple(slice(2 * n, -2 * n) for n in reach)]


def _local_mean(pixels: Pixels, blur: Blur) -> Pixels:
    """The mean of the known pixels within a few widths of the PSF, or NaN where there are none."""
    widths = np.multiply(SMOOTHING, blur.psf.fwhm)
    margins, known = [(0, gaussian.reach(width)) for width in widths], np.isfinite(pixels)
    total, weight = (
        gaussian.smoothed(np.pad(array, margins), widths)[everywhere(pixels.shape)]
        for array in (np.where(known, pixels, np.float32(0)), known.astype(np.float32))
    )
    return np.asarray(total / np.where(weight > 0.01, weight, np.float32(np.nan)), np.float32)
