"""The contrast at which a layer opens, and the one at which a result compares with its source."""

import math
from typing import Any, TypeAlias

import numpy as np
from napari.layers import Image

from napari_surelet.numerics.arrays import Floats

Stretch: TypeAlias = tuple[float, float]
"""The factor and the offset that take a source's contrast limits to those of its result."""

SAME: Stretch = (1.0, 0.0)
STRETCH_KEY = "surelet_stretch"
"""In a result's metadata, its `Stretch`."""
# Percentiles for the first contrast.
CONTRAST = (0.05, 99.95)
# For a telescope, black lies so many standard deviations under the sky. White lies at this
# percentile, but at least so many times as far above black.
BLACK, WHITE, SKY_RANGE = 2.5, 99.9, 15.0
# The gamma is the one that shows the sky at this share of white, but no lower than the second.
SKY_GREY, LEAST_GAMMA = 0.18, 0.3
# The side of the piece of a lazy image, and the count of pixels, that the contrast is taken from.
SAMPLE_SIDE, SAMPLE_SIZE = 1024, 2**18
# The piece of a stack and of its result that are compared.
STACK_SIDES = {"Z": 32, "Y": 512, "X": 512, "C": 8, "S": 3}


def first_contrast(pixels: Any, axes: str, sky: bool) -> dict[str, Any]:
    """The options of a layer that show an image as it is opened.

    A telescope's is stretched, since a linear one shows either the sky or the stars.
    """
    if not isinstance(pixels, np.ndarray):
        pixels = _middle(pixels, axes, dict.fromkeys("YX", SAMPLE_SIDE))
    values = finite_sample(pixels)
    if not values.size:
        return {"contrast_limits": (0.0, 1.0)}
    low, high = np.percentile(values, CONTRAST).tolist()
    # One standard deviation lies between the first two, if the darker half is sky.
    dark, level, top = np.percentile(values, (15.9, 50, WHITE)).tolist()
    if sky and (depth := BLACK * (level - dark)):
        low = max(level - depth, min(low, dark))
        high = max(top, min(low + SKY_RANGE * (level - low), float(values.max())))
        gamma = math.log(SKY_GREY) / math.log(min((level - low) / (high - low), SKY_GREY))
        return {"contrast_limits": (low, high), "gamma": max(gamma, LEAST_GAMMA)}
    return {
        "contrast_limits": (low, high if high > low else max(values.max(), low + max(1, abs(low))))
    }


def stretch_between(before: Any, after: Any, axes: str) -> Stretch:
    """The stretch with which both clip the same share of their pixels.

    Without its haze a stack is many times brighter in its objects, and darker between them.
    """
    values = [finite_sample(_middle(pixels, axes, STACK_SIDES)) for pixels in (before, after)]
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


def match_contrast(source: Image, result: Image, back: bool = False) -> None:
    """Give a result the contrast that compares with its source's, or the other way `back`."""
    model, other = (result, source) if back else (source, result)
    for name in ("gamma", "colormap"):
        if getattr(other, name) != getattr(model, name):
            setattr(other, name, getattr(model, name))
    limits = stretched(model.contrast_limits, result.metadata.get(STRETCH_KEY, SAME), back)
    if not np.allclose(limits, other.contrast_limits, rtol=0, atol=1e-6 * np.ptp(limits)):
        other.contrast_limits = limits


def _middle(pixels: Any, axes: str, sides: dict[str, int]) -> Any:
    """The central piece with these sides, and one pixel along any other axis."""
    box = []
    for size, axis in zip(pixels.shape, axes, strict=False):
        side = sides.get(axis, 1)
        start = max(size - side, 0) // 2
        box.append(slice(start, start + side))
    return pixels[tuple(box)]


def finite_sample(pixels: Any) -> Floats:
    """A sample of the finite values. Its stride is odd, so as to reach every column."""
    pixels = np.asarray(pixels)
    values: Floats = pixels.flat[:: math.ceil(pixels.size / SAMPLE_SIZE) | 1].astype(np.float64)
    return values[np.isfinite(values)]
