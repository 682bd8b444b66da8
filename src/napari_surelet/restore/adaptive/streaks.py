"""Noise that runs along the lines of a scan. Bins do not average it away as they do white noise."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_surelet.arrays import Floats, Pixels, Shape
from napari_surelet.psf.model import PSF
from napari_surelet.restore import gaussian

# Across the lines, a difference of this order leaves only what a PSF of two bins cannot pass.
ORDER = 8
# Along the lines, this filter leaves only the white part of the noise.
BEND = np.array([1, -2, 1], np.float32)


def excess_power(planes: Sequence[Pixels], psf: PSF, steps: Shape) -> float:
    """How many times the noise within the PSF's band exceeds what white noise would have there.

    Such noise differs from line to line, so the difference of neighbouring lines shows it without
    the scene. That can be told only across an axis that is binned.
    """
    ratios = [1.0]
    for axis in [axis for axis, step in enumerate(steps) if step > 1 and len(steps) == 2]:
        taps, along, white = gaussian.taps(psf.fwhm[1 - axis]), 0.0, 0.0
        for plane in planes:
            noise = np.nan_to_num(np.diff(plane, ORDER, axis)).astype(float)
            along += _power(noise, taps, 1 - axis)
            white += _power(noise, BEND, 1 - axis)
        ratios.append(along / white if white else 1.0)
    return max(ratios)


def _power(noise: Floats, taps: Pixels, axis: int) -> float:
    """The power that a filter passes. For white noise it is the same with any filter."""
    passed = ndimage.correlate1d(noise, taps, axis, mode="constant")
    return float(np.sum(passed**2) / (taps @ taps))
