"""Kernels moved by a fraction of a pixel, or carried to other pixels. Both keep the flux."""

import numpy as np
from scipy import fft, interpolate

from napari_surelet.arrays import Floats
from napari_surelet.psf.model import check_kernel_size

# A quintic spline blurs little, and unlike a Fourier shift it does not ring across the kernel.
DEGREE = 5
BASIS = interpolate.BSpline.basis_element(np.arange(DEGREE + 2) - (DEGREE + 1) / 2, False)


def shifted(values: Floats, axis: int, distance: float) -> Floats:
    """`values` moved along `axis` by `distance` pixels, as if they were periodic."""
    size, taps = values.shape[axis], np.arange(-DEGREE, DEGREE + 1)
    waves = np.exp(-2j * np.pi * np.outer(fft.rfftfreq(size), taps))
    moved, still = (waves @ np.nan_to_num(BASIS(taps - by)) for by in (distance, 0))
    lines = fft.irfft(fft.rfft(np.moveaxis(values, axis, -1)) * (moved / still), size)
    return np.moveaxis(lines, -1, axis)


def resampled(kernel: Floats, ratios: Floats) -> Floats:
    """On pixels `ratios` times as large. Pixels collect light, but a stack's planes sample it."""
    reaches = np.maximum(np.ceil(np.array(kernel.shape) / 2 / ratios - 0.5), 0).astype(int)
    check_kernel_size(tuple((2 * reaches + 1).tolist()))
    for axis in map(int, np.argsort(-ratios)):
        size, ratio, reach = kernel.shape[axis], ratios[axis], reaches[axis]
        if ratio == 1:
            continue
        lines = np.moveaxis(kernel, axis, 0)
        gathered = np.concatenate([np.zeros_like(lines[:1]), lines.cumsum(axis=0)])
        spline = interpolate.make_interp_spline(np.arange(size + 1), gathered, min(DEGREE, size))
        centres = size / 2 + ratio * np.arange(-reach, reach + 1)
        half = 0.5 if (kernel.ndim, axis) == (3, 0) else ratio / 2
        above, below = (spline(np.clip(centres + side, 0, size)) for side in (half, -half))
        kernel = np.moveaxis(above - below, 0, axis)
    return kernel
