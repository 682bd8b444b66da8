"""Running extremes and means over boxes of a periodic array."""

import numpy as np

from napari_surelet.arrays import Pixels, Shape
from napari_surelet.restore import separable


def running(extreme: np.ufunc, pixels: Pixels, reach: Shape) -> Pixels:
    """`np.minimum` or `np.maximum` over `reach` pixels to each side, by doubling the span."""
    for axis, radius in enumerate(reach):
        width, covered = 2 * radius + 1, 1
        margins = [(radius, radius) if each == axis else (0, 0) for each in range(pixels.ndim)]
        lines = np.pad(pixels, margins, "wrap").swapaxes(0, axis)
        while covered < width:
            step = min(covered, width - covered)
            lines = extreme(lines[:-step], lines[step:])
            covered += step
        pixels = np.ascontiguousarray(lines.swapaxes(0, axis))
    return pixels


def mean(pixels: Pixels, reach: Shape, passes: int = 1) -> Pixels:
    """The mean over `reach` pixels to each side, taken `passes` times."""
    lines = [np.full(2 * radius + 1, 1 / (2 * radius + 1), np.float32) for radius in reach]
    for _ in range(passes):
        pixels = separable.correlated(pixels, lines)
    return pixels
