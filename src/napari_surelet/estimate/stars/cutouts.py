"""Sources that are cut out of an image, centred and averaged. NaN marks what is unknown."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_surelet.numerics.arrays import Floats, Mask, Pixels
from napari_surelet.psf.interpolation import shifted

# Above this contrast a source's weight stops growing, as its own photons and the model limit it.
FULL_CONTRAST = 300.0
# A pixel so many standard deviations from the other sources' belongs to a neighbour.
NEIGHBOUR = 4.0
# A source is an outlier if its core is this many times further from the others' than is usual, and
# by more than this share.
OUTLIER, LEAST_MISFIT = 2.5, 0.05


class Average(NamedTuple):
    """Of some cut-outs, without clumps, galaxies and neighbours."""

    mean: Floats
    error: Floats
    """One draw of its noise, from the difference between two halves of the sources."""
    kept: Mask
    misfits: Floats
    """The share by which each source's core differs from the median, beyond the noise."""


def offsets(reach: Iterable[int]) -> Floats:
    """From the middle of a cut-out to each of its pixels, with the axes first."""
    return np.mgrid[tuple(slice(-it, it + 1) for it in reach)].astype(np.float64)


def cut_out(image: Pixels, position: ArrayLike, grid: Floats) -> Floats:
    """The pixels at these offsets from an index."""
    places = grid + np.reshape(position, (-1, *[1] * image.ndim))
    return np.asarray(ndimage.map_coordinates(image, places, np.float64, order=0, cval=np.nan))


def centred(cutout: Floats, offset: Floats) -> Floats:
    """With what lies at this offset moved to the middle."""
    cutout = ndimage.shift(cutout, -offset.round(), order=0, cval=np.nan)
    values = np.nan_to_num(cutout)
    for axis, distance in enumerate(offset.round() - offset):
        values = shifted(values, axis, distance)
    return np.where(np.isnan(cutout), np.nan, values)


def average(cutouts: Floats, noises: Floats, core: Mask, base: Floats | float = 0) -> Average:
    """Each is over its peak, as its noise is, and a common `base` may have been taken from all."""
    # Sorting puts NaN last.
    ordered, counts = np.sort(cutouts, axis=0), np.isfinite(cutouts).sum(axis=0)[None]
    usual = np.take_along_axis(ordered, np.r_[counts - 1, counts] // 2, axis=0).mean(axis=0)
    apart, light = cutouts - usual, abs(base + usual)
    # Noise differs from one pixel to the next, and a difference in shape does not.
    products = apart[:, core] * sum(np.roll(apart, 1, axis)[:, core] for axis in (-1, -2)) / 2
    misfits = np.sqrt(np.nan_to_num(products).sum(axis=1).clip(0) / np.nansum(light[core] ** 2))
    kept = misfits <= max(OUTLIER * np.median(misfits), LEAST_MISFIT)

    # Neighbours only add light, and in a crowd half of the sources may have one at the same place.
    apart = cutouts - (low := np.take_along_axis(ordered, counts // 3, axis=0)[0])
    noises, counted = (it.reshape(-1, *[1] * core.ndim) for it in (noises, kept))
    scatter = np.hypot(noises, np.median(noises) / np.sqrt(len(noises)))
    near = abs(apart) <= NEIGHBOUR * (scatter + LEAST_MISFIT * light)
    weights = counted * near / (noises**2 + FULL_CONTRAST**-2)
    one, other = (weights[first::2].sum(axis=0) + 1e-30 for first in (0, 1))
    sums = [np.nansum(weights[first::2] * apart[first::2], axis=0) for first in (0, 1)]
    error = (sums[0] / one - sums[1] / other) * np.sqrt(one * other) / (one + other)
    return Average(low + sum(sums) / (one + other), error, kept, misfits)
