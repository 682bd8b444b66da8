"""The contrast at which a layer opens, and the one at which a result compares with its source."""

import math
from typing import Any, TypeAlias

import numpy as np

from napari_surelet.numerics.arrays import Floats

Stretch: TypeAlias = tuple[float, float]
"""The factor and the offset that take a source's contrast limits to those of its result."""

SAME: Stretch = (1.0, 0.0)
# Percentiles for the first contrast. The sky is nearly empty, so its few stars must be clipped.
CONTRAST, SKY_CONTRAST = (0.05, 99.95), (0.5, 99.7)
# The range is at least this many times that from its low end to the median, so that a sky is dark.
SKY_RANGE = 6
# The side of the piece of a lazy image, and the count of pixels, that the contrast is taken from.
SAMPLE_SIDE, SAMPLE_SIZE = 1024, 2**18
# The piece of a stack and of its result that are compared.
STACK_SIDES = {"Z": 32, "Y": 512, "X": 512, "C": 8, "S": 3}


def first_limits(pixels: Any, axes: str, sky: bool) -> tuple[float, float]:
    """Limits that show an image as it is opened."""
    if not isinstance(pixels, np.ndarray):
        pixels = _middle(pixels, axes, dict.fromkeys("YX", SAMPLE_SIDE))
    values = _values(pixels)
    if not values.size:
        return 0.0, 1.0
    low, high = np.percentile(values, SKY_CONTRAST if sky else CONTRAST).tolist()
    if sky:
        high = max(high, low + SKY_RANGE * (float(np.median(values)) - low))
    return low, high if high > low else max(float(values.max()), low + max(1, abs(low)))


def stretch_between(before: Any, after: Any, axes: str) -> Stretch:
    """The stretch with which both clip the same share of their pixels.

    Without its haze a stack is many times brighter in its objects, and darker between them.
    """
    values = [_values(_middle(pixels, axes, STACK_SIDES)) for pixels in (before, after)]
    if not all(each.size for each in values):
        return SAME
    (low, high), (new_low, new_high) = (np.percentile(it, CONTRAST).tolist() for it in values)
    if not (high > low and new_high > new_low):
        return SAME
    factor = (new_high - new_low) / (high - low)
    return factor, new_low - factor * low


def stretched(limits: Any, stretch: Stretch, back: bool = False) -> tuple[float, float]:
    """A source's limits for its result, or a result's `back` for its source."""
    factor, offset = stretch
    low, high = ((it - offset) / factor if back else factor * it + offset for it in limits)
    return low, high


def _middle(pixels: Any, axes: str, sides: dict[str, int]) -> Any:
    pairs = ((size, sides.get(axis, 1)) for size, axis in zip(pixels.shape, axes, strict=False))
    starts = ((max(size - side, 0) // 2, side) for size, side in pairs)
    return pixels[tuple(slice(at, at + side) for at, side in starts)]


def _values(pixels: Any) -> Floats:
    pixels = np.asarray(pixels)
    values: Floats = pixels.flat[:: math.ceil(pixels.size / SAMPLE_SIZE) | 1].astype(np.float64)
    return values[np.isfinite(values)]
