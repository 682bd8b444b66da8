"""From stored values to the pixels that are estimated from and restored."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_surelet.noise import outliers, scan
from napari_surelet.noise.defects import Defects, Flag
from napari_surelet.noise.model import Noise
from napari_surelet.noise.normalization import Normalization
from napari_surelet.noise.outliers import Outlier
from napari_surelet.numerics.arrays import Indices, Mask, Pixels

FLAGS = {Outlier.HOT: Flag.HOT, Outlier.RAY: Flag.RAY, Outlier.LINE: Flag.LINE}
NAN = np.float32("nan")


class Screened(NamedTuple):
    """In working units."""

    pixels: Pixels
    """NaN where flagged, except that a saturated one holds the least that it may be."""
    flags: NDArray[np.uint8]

    @property
    def good(self) -> Pixels:
        """With NaN for the saturated pixels too."""
        if not (self.flags.any() and (saturated := self.flags == Flag.SATURATED).any()):
            return self.pixels
        return np.where(saturated, NAN, self.pixels)


def screened(
    values: NDArray[Any],
    mask: Mask | None,
    variance: Pixels | None,
    corner: Sequence[int],
    defects: Defects,
    units: Normalization,
    noise: Noise | None,
    wraps: Sequence[bool] = (),
) -> Screened:
    """Flag the bad pixels of a part of an image, and align its lines.

    `variance` and `noise` are in the working `units`. Without a noise, no outliers are sought.
    The part is one whole period along the axes that it `wraps` around.
    """
    flags, pixels = defects.flags(values, mask), units.working(values)
    if flags.any():
        pixels[(flags != Flag.GOOD) & (flags != Flag.SATURATED)] = np.nan
    if defects.line_shift:
        pixels = scan.aligned(pixels, corner[-2], defects.line_shift)
    if noise and defects.sharpest:
        good, told = Screened(pixels, flags).good, (defects.sharpest, units.working_level(0))
        where, kinds = _outliers(good, noise, variance, told, wraps)
        if (zeroed := kinds == Outlier.ZEROED).any():
            _fill_holes(pixels, flags, where[zeroed])
        np.put(flags, where[~zeroed], [FLAGS[kind] for kind in kinds[~zeroed].tolist()])
        np.put(pixels, where[~zeroed], np.nan)
    return Screened(pixels, flags)


def _outliers(
    pixels: Pixels,
    noise: Noise,
    variance: Pixels | None,
    told: tuple[float, float],
    wraps: Sequence[bool],
) -> tuple[Indices, Indices]:
    """A period is searched with its own surroundings, as its tiles would be."""
    if not any(wraps[-2:]):
        return outliers.find(pixels, noise, variance, *told)
    margins = np.array([0] * (pixels.ndim - 2) + [outliers.LONG * it for it in wraps[-2:]])
    own = np.pad(np.arange(pixels.size).reshape(pixels.shape), margins[:, None], constant_values=-1)
    wide = partial(np.pad, pad_width=margins[:, None], mode="wrap")
    where, kinds = outliers.find(
        wide(pixels), noise, None if variance is None else wide(variance), *told
    )
    return own.take(where)[inside := own.take(where) >= 0], kinds[inside]


def _fill_holes(pixels: Pixels, flags: NDArray[np.uint8], rims: Indices) -> None:
    """Flag the holes of zeros that have these rims within a plane, and raise them to the light.

    Zeros that reach the border are a background under a black level.
    """
    sides = np.zeros((3,) * pixels.ndim, bool)
    sides[(1,) * (pixels.ndim - 2)] = True
    labels, count = ndimage.label(pixels == pixels.take(rims[0]), sides)
    outer = np.union1d(labels[..., [0, -1], :], labels[..., [0, -1]])
    holes = np.isin(labels, np.setdiff1d(labels.take(rims), np.append(outer, 0)))
    around = ndimage.grey_dilation(np.nan_to_num(pixels, nan=-np.inf), footprint=sides)
    heights = np.asarray(ndimage.maximum(around, labels, range(count + 1)))
    pixels[holes], flags[holes] = heights[labels[holes]], Flag.SATURATED
