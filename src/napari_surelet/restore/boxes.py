"""Running extremes and means over boxes of a periodic array."""

import numpy as np

from napari_surelet.arrays import Pixels, Shape
from napari_surelet.restore import fourier


def running(extreme: np.ufunc, pixels: Pixels, reach: Shape) -> Pixels:
    """`np.minimum` or `np.maximum` over `reach` pixels to each side, by doubling the span."""
    for axis, radius in enumerate(reach):
        width, covered = 2 * radius + 1, 1
        pixels = np.roll(pixels, radius, axis)
        while covered < width:
            step = min(covered, width - covered)
            pixels = extreme(pixels, np.roll(pixels, -step, axis))
            covered += step
    return pixels


def mean(pixels: Pixels, reach: Shape, passes: int = 1) -> Pixels:
    """The mean over `reach` pixels to each side, taken `passes` times."""
    box = np.ones((1,) * pixels.ndim, np.float32)
    for radius, omega in zip(reach, fourier.frequencies(pixels.shape), strict=True):
        cycles = omega / np.float32(2 * np.pi)
        box = box * (np.sinc((2 * radius + 1) * cycles) / np.sinc(cycles)) ** passes
    return fourier.filtered(pixels, box)
