"""The level of no light, below which a restored stack does not go."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from napari_surelet.imaging.blur import Blur
from napari_surelet.noise.model import no_photons
from napari_surelet.numerics import boxes, gaussian, volumes
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.numerics.voxelwise import Slab, voxelwise
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.tile import NormalizedTile

# Zero light is at most this many times as far below the mean as the darkest level is.
HAZE_DEPTH = 4.0
# The gaps in a sectioned scene are darker than the blur shows them, by up to this share of the way
# to zero. Without it, simulated scenes lose 0.7 dB on average and dense ones 4.
GAPS = 0.3
# In widths of the PSF: the smoothing of the data, and the reach of the search for their least.
SMOOTHING, SEARCH = 2.0, 2.0


class Floor(NamedTuple):
    """The level of no light, and the floor under each voxel of a window."""

    level: float
    voxels: Pixels

    @classmethod
    def under(cls, window: NormalizedTile, blur: Blur, level: float) -> Self:
        """It lies lower where the data are darker than the level."""
        envelope = _lower_envelope(window.recorded, blur)
        return cls(level, np.minimum(envelope, np.float32(level), out=envelope))


def floor_of(windows: Iterable[Pixels], model: ImageModel, zero: float) -> float:
    """The floor for a sample. `zero` is that of the image's own units.

    Under haze, and between dark objects on a bright ground, no voxel shows the level of no light.
    The noise does, and no camera puts that level below zero.
    """
    darkest = float(min(_local_mean(it, model.blur).min(initial=0) for it in windows))
    zero = max(no_photons(model.noise), HAZE_DEPTH * darkest, zero if zero < darkest else -math.inf)
    share = 1 if model.darkest is None or model.blur.hazy else GAPS
    return darkest + share * min(zero - darkest, 0)


def _lower_envelope(pixels: Pixels, blur: Blur) -> Pixels:
    """A smooth level that the data stay above, but for their noise."""
    reach = tuple(math.ceil(SEARCH * width) for width in blur.psf.fwhm)
    sides = list(zip(pixels.shape, reach, strict=True))
    edged = [np.arange(-2 * n, size + 2 * n).clip(0, size - 1) for size, n in sides]
    least = boxes.running(np.minimum, volumes.taken(_local_mean(pixels, blur), edged), reach)
    inner = [np.arange(n, size + 3 * n) for size, n in sides]
    return volumes.correlated(least, inner, list(map(boxes.taps, reach)))


def _local_mean(pixels: Pixels, blur: Blur) -> Pixels:
    """The mean of the known pixels within a few widths of the PSF, or 0 where there are none."""
    taps, known = [gaussian.taps(SMOOTHING * width) for width in blur.psf.fwhm], np.isfinite(pixels)
    lines = [
        np.pad(np.arange(size), len(line) // 2, constant_values=volumes.NOWHERE)
        for size, line in zip(pixels.shape, taps, strict=True)
    ]
    arrays = voxelwise(np.where)(known, pixels, 0), known.astype(np.float32)
    return _mean(*(volumes.correlated(array, lines, taps) for array in arrays))


@voxelwise
def _mean(total: Pixels, weight: Pixels) -> Slab:
    return total / np.where(weight > 0.01, weight, np.inf)
