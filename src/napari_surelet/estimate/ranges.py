"""The range of a sample's values: its working units, and what float32 or a noise cannot suit."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import Fault
from napari_surelet.noise import Defects, Noise, Normalization, find_defects
from napari_surelet.numerics.arrays import Mask
from napari_surelet.tiling import RawTile

# The values that float32 holds with room for a restoration's higher peaks and its faint parts.
SMALLEST, LARGEST = 1e-34, 1e36
# The noise that may be stated, over the range of the pixels. Noise is part of that range, and next
# to it the weakest has a variance that float32 still holds.
WEAKEST_NOISE, STRONGEST_NOISE = 1e-15, 2.0
# Rounding does no harm while its steps are below the noise, or below this share of the range.
HARMLESS_STEP = 1e-3


def defects_of(tiles: Sequence[RawTile], saturation: float | str | None) -> Defects:
    """Those that the values of some tiles show."""
    return find_defects([it.values for it in tiles], [it.mask for it in tiles], saturation)


def units_of(tiles: Sequence[RawTile], defects: Defects) -> Normalization:
    """Those of the good pixels' median and range."""
    if not (good := _good(tiles, defects)):
        raise Fault.NO_PIXELS(
            "image has no usable pixel: all are NaN, infinite, masked or saturated. Check the "
            "image, and that mask is True only where a pixel is to be ignored"
        )
    level = float(np.median(np.concatenate([v.flat[:: v.size // 500 + 1] for v in good]) * 1.0))
    span = max(max(float(v.max()) - level, level - float(v.min())) for v in good)
    return Normalization(level, span or 1.0)


def check_float32(tiles: Sequence[RawTile], defects: Defects, noise: float) -> None:
    """Refuse values that a float32 result would spoil. `noise` is their standard deviation."""
    low, high = _ends(tiles, defects)
    top, span = max(abs(low), abs(high)), high - low
    if top > LARGEST or 0 < top < SMALLEST:
        raise Fault.OVER_LIMIT(
            f"image has values of up to {top:.3g}, and a float32 result needs {SMALLEST:g} to "
            f"{LARGEST:g}; scale it to other units"
        )
    step, exact = np.spacing(np.float32(top)), np.can_cast(tiles[0].values.dtype, np.float32)
    if span and not exact and step > max(noise, HARMLESS_STEP * span):
        raise Fault.OVER_LIMIT(
            f"image varies by {span:.3g} on a level of {top:.3g}, which a float32 result would "
            "round away; subtract that level"
        )


def check_stated_noise(tiles: Sequence[RawTile], defects: Defects, noise: Noise | None) -> None:
    """Refuse a noise model or a variance map that cannot be in the image's units."""
    maps = [it.variance[~cast(Mask, it.mask)] for it in tiles if it.variance is not None]
    if not noise and not sum(it.size for it in maps):
        return
    low, high = _ends(tiles, defects)
    if noise:
        farthest = max(abs(end - noise.offset) for end in (low, high))
        name, way = "noise", 'noise="auto"'
        sigma = math.hypot(noise.sigma, math.sqrt(noise.gain * farthest))
    else:
        name, way = "variance", "variance=None"
        sigma = math.sqrt(np.median(np.concatenate(maps)))
    span = high - low
    # A flat image passes unchanged, under any noise whose variance float32 holds.
    if 0 < sigma < WEAKEST_NOISE * span or sigma > (STRONGEST_NOISE * span or math.sqrt(LARGEST)):
        text = f"gives a standard deviation of {sigma:.3g}, but the pixels span {span:.3g}"
        way = f"state it in the image's units, or use {{{way}}}"
        raise Fault.MISMATCH.naming(f"{{{name}}} {text}; {way}")


def _ends(tiles: Sequence[RawTile], defects: Defects) -> tuple[float, float]:
    """The least and the greatest of the good pixels, or zeros if there are none."""
    ends = [float(end) for it in _good(tiles, defects) for end in (it.min(), it.max())]
    return min(ends, default=0.0), max(ends, default=0.0)


def _good(tiles: Sequence[RawTile], defects: Defects) -> list[NDArray[Any]]:
    pairs = ((it.values, defects.flags(it.values, it.mask) != 0) for it in tiles)
    return [values[~bad] if bad.any() else values for values, bad in pairs if not bad.all()]
