"""Hot and dead pixels: those that stand out from their neighbours as no blurred light can.

A star spills light into the eight pixels around its peak, more at the sides than at the corners.
A hot pixel leaves them even.
"""

import numpy as np
from numpy.typing import NDArray

from napari_surelet.noise.model import Noise
from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.numerics.compiled import compiled

# A hot pixel exceeds all its neighbours by this many standard deviations of the noise.
LEAST_SIGMAS = 6.0
# A point source must be this many times sharper than the PSF allows to be taken for a defect.
MARGIN = 2.5
# `spill` for the widest blurs, and for one still unknown: that of a Gaussian 1.7 pixels wide.
MOST_SPILL, UNKNOWN_SPILL = 0.4, 0.15
# Light puts at least this share of a peak beside it. A detector's crosstalk stays below.
LEAST_SHARE = 0.025
# The share of pixels that may be set aside before the noise is known.
MOST_SUSPECTS = 1e-3


def spill(kernel: Floats | Pixels) -> float:
    """The range of a star's eight neighbours over its peak's excess above them, with a margin."""
    if kernel.ndim < 2:
        return 0.0
    plane = np.pad(kernel[len(kernel) // 2] if kernel.ndim == 3 else kernel, 1)
    y, x = (size // 2 for size in plane.shape)
    ring, peak = np.delete(plane[y - 1 : y + 2, x - 1 : x + 2], 4), plane[y, x]
    if ring.max() > 0.9 * peak:
        return MOST_SPILL
    return float(min(np.ptp(ring) / (peak - ring.max()) / MARGIN, MOST_SPILL))


def hot_pixels(
    pixels: Pixels, least_spill: float | None, noise: Noise, variance: Pixels | None
) -> NDArray[np.intp]:
    """Flat indices of the hot and dead pixels. `least_spill` is None while the PSF is unknown."""
    where, excess = _outliers(pixels, UNKNOWN_SPILL if least_spill is None else least_spill)
    if least_spill is None and len(where):
        stars = _are_stars(pixels, where, excess)
        where, excess = where[~stars], excess[~stars]
    if variance is None:
        brighter = pixels.reshape(-1)[where] - np.minimum(excess, 0)
        expected = np.maximum(noise.variance(brighter), noise.sigma**2)
    else:
        expected = variance.reshape(-1)[where]
    return np.asarray(where[excess**2 > LEAST_SIGMAS**2 * expected])


def _are_stars(pixels: Pixels, where: NDArray[np.intp], excess: Pixels) -> NDArray[np.bool_]:
    """Which peaks light the pixels at their sides more than those at their corners.

    Noise hides that in a single peak, so each is judged with those at least about as high.
    """
    width = pixels.shape[-1]
    sides, corners = (
        pixels.take(where[:, None] + np.array(steps), mode="clip").mean(axis=1)
        for steps in ((-1, 1, -width, width), (-1 - width, 1 - width, width - 1, width + 1))
    )
    shares, octaves = (sides - corners) / excess, np.log2(abs(excess)).round()
    usual = {octave: np.median(shares[octaves >= octave]) for octave in np.unique(octaves)}
    return np.asarray((np.array([usual[each] for each in octaves]) > LEAST_SHARE) & (excess > 0))


def suspects(pixels: Pixels) -> NDArray[np.intp]:
    """Flat indices of the few pixels that look most like hot ones, whatever the noise is."""
    where, excess = _outliers(pixels, UNKNOWN_SPILL)
    return where[np.argsort(-abs(excess))[: int(np.ceil(MOST_SUSPECTS * pixels.size))]]


def _outliers(pixels: Pixels, least_spill: float) -> tuple[NDArray[np.intp], Pixels]:
    """Pixels that lie far outside the range of their eight neighbours in the plane, and how far."""
    if pixels.ndim < 2 or min(pixels.shape[-2:]) < 3 or not least_spill:
        return np.zeros(0, np.intp), np.zeros(0, np.float32)
    planes = pixels.reshape(-1, *pixels.shape[-2:])
    excess = np.empty_like(planes)
    _excess(planes, np.float32(least_spill), excess)
    where = np.flatnonzero(excess != 0)
    # Beside missing pixels, too few neighbours are left to judge by.
    ring = np.add.outer(np.arange(-1, 2) * pixels.shape[-1], np.arange(-1, 2)).ravel()
    where = where[~np.isnan(pixels.take(where[:, None] + ring, mode="clip")).any(axis=1)]
    return where, excess.reshape(-1)[where]


@compiled
def _excess(planes: Pixels, least_spill: np.float32, out: Pixels) -> None:
    """How far each pixel lies outside its neighbours' range, or 0 if a star could do that."""
    _, height, width = planes.shape
    lines = np.empty((3, width + 2), np.float32)
    high, low, beside = lines[0], lines[1], lines[2]
    for z in range(len(planes)):
        for y in range(height):
            above, row = planes[z, abs(y - 1)], planes[z, y]
            below, target = planes[z, height - 1 - abs(height - 2 - y)], out[z, y]
            for x in range(width):
                a, b = above[x], below[x]
                high[x + 1], low[x + 1], beside[x + 1] = _max(a, b), _min(a, b), row[x]
            for line in (high, low, beside):
                line[0], line[width + 1] = line[2], line[width - 1]
            for x in range(width):
                left, right = beside[x], beside[x + 2]
                top = _max(_max(_max(left, right), high[x]), _max(high[x + 1], high[x + 2]))
                base = _min(_min(_min(left, right), low[x]), _min(low[x + 1], low[x + 2]))
                excess = row[x] - _min(_max(row[x], base), top)
                target[x] = excess if abs(excess) * least_spill > top - base else np.float32(0)


@compiled
def _max(a: np.float32, b: np.float32) -> np.float32:
    return a if a > b else b


@compiled
def _min(a: np.float32, b: np.float32) -> np.float32:
    return a if a < b else b
