"""Kernels moved by a fraction of a pixel, read between their pixels, or carried to others."""

from collections.abc import Callable

import numpy as np
from scipy import fft, interpolate, ndimage

from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.model import check_kernel_size

# The order of the shifting filter and the degree of the resampling spline.
DEGREE = 5
# The share of its peak above which a kernel is read between its pixels by its logarithm.
KNEE = 0.02


def shifted(values: Floats, axis: int, distance: float) -> Floats:
    """`values`, of odd size along `axis`, moved by up to half a pixel as if they were periodic.

    Thiran's all-pass filter keeps the modulus of the OTF, which a spline would lower and a
    restoration then amplify. Unlike a Fourier shift it does not ring across the kernel.
    """
    size, taps, lead = values.shape[axis], np.arange(DEGREE + 1), -abs(distance)
    ratios = (taps[:-1] - DEGREE) * (lead + taps[:-1]) / (taps[1:] * (lead + DEGREE + taps[1:]))
    poles = np.exp(-2j * np.pi * np.outer(fft.rfftfreq(size), taps)) @ np.cumprod(np.r_[1, ratios])
    response = np.exp(2j * np.sign(distance) * np.angle(poles))
    lines = fft.irfft(fft.rfft(np.moveaxis(values, axis, -1)) * response, size)
    return np.asarray(np.moveaxis(lines, -1, axis))


def between_pixels(kernel: Floats) -> Callable[[Floats], Floats]:
    """Its value over its peak, at offsets from its middle that have the axes first.

    The logarithm of a core is nearly a parabola, so a spline through that does not ring.
    """
    spline = ndimage.spline_filter(np.arcsinh(kernel / (KNEE * kernel.max())), mode="grid-constant")

    def read(offsets: Floats) -> Floats:
        places = (offsets.T + np.array(kernel.shape) // 2).T
        logs = ndimage.map_coordinates(spline, places, mode="grid-constant", prefilter=False)
        return np.asarray(KNEE * np.sinh(logs))

    return read


def resampled(kernel: Floats, ratios: Floats) -> Floats:
    """On pixels `ratios` times as large. Pixels collect light, but a stack's planes sample it."""
    reaches = np.maximum(np.ceil(np.array(kernel.shape) / 2 / ratios - 0.501), 0).astype(int)
    check_kernel_size(tuple((2 * reaches + 1).tolist()))
    for axis in map(int, np.argsort(-ratios)):
        size, ratio, reach = kernel.shape[axis], ratios[axis], reaches[axis]
        if ratio == 1:
            continue
        # A spline swings near its ends, so the kernel's end values are continued outwards.
        edges = np.arange(-DEGREE, size + DEGREE + 1)
        lines = np.moveaxis(kernel, axis, 0).take(edges - 1, axis=0, mode="clip")
        spline = interpolate.make_interp_spline(edges, lines.cumsum(axis=0), DEGREE)
        centres = size / 2 + ratio * np.arange(-reach, reach + 1)
        half = 0.5 if (kernel.ndim, axis) == (3, 0) else ratio / 2
        above, below = (spline(np.clip(centres + side, 0, size)) for side in (half, -half))
        kernel = np.moveaxis(above - below, 0, axis)
    return kernel
