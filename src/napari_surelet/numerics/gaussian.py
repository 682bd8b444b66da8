"""Gaussian smoothing of a periodic array. No tap is negative, so nothing rings."""

import math
from collections.abc import Collection, Iterable
from functools import lru_cache, reduce

import numpy as np

from napari_surelet.numerics import fourier, separable
from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA

# The taps reach this many standard deviations to each side.
REACH = 3.5


def reach(fwhm: float) -> int:
    """How many taps lie to each side of the middle one."""
    return math.ceil(REACH * fwhm / FWHM_PER_SIGMA)


@lru_cache(maxsize=64)
def taps(fwhm: float) -> Pixels:
    """A Gaussian, sampled at whole pixels and of sum 1."""
    distances = np.arange(-reach(fwhm), reach(fwhm) + 1)
    line = np.exp(-0.5 * (distances * FWHM_PER_SIGMA / max(fwhm, 1e-3)) ** 2)
    return np.asarray(line / line.sum(), np.float32)


def kernel(widths: Iterable[float]) -> Floats:
    """The taps along all axes."""
    return np.asarray(reduce(np.multiply.outer, map(taps, widths)), float)


def smoothed(pixels: Pixels, widths: Collection[float]) -> Pixels:
    """Convolved with a Gaussian that has one FWHM for each axis."""
    lines = [taps(width) for width in widths]
    if sum(map(len, lines)) <= separable.MOST_TAPS:
        return separable.correlated(pixels, lines)
    return fourier.filtered(pixels, fourier.transfer(kernel(widths), pixels.shape))


def smoothed_mirrored(pixels: Pixels, widths: Iterable[float]) -> Pixels:
    """The same for an array that is mirrored at its borders, and not periodic."""
    return separable.correlated_mirrored(pixels, [taps(float(width)) for width in widths])
