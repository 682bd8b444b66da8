"""Real Fourier transforms in float32, and responses on their grid."""

import math
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_surelet.numerics.arrays import Floats, Pixels, Response, Shape
from napari_surelet.numerics.threads import tile_threads

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
# The share of each axis over which the Tukey window rises or falls, both ends together.
TAPER = 0.3
# In pixels. A steeper edge leaks the scene's strong low frequencies over the noise floor.
SHORTEST_RAMP = 20
# A response that stays below this passes nothing.
NEGLIGIBLE = 1e-5


def forward(pixels: Pixels) -> Response:
    """The half spectrum of a periodic array."""
    spectrum: Response = fft.rfftn(pixels, workers=tile_threads())
    return spectrum


def inverse(spectrum: Response, shape: Shape) -> Pixels:
    """The array that has this half spectrum, which is overwritten."""
    others = tuple(range(-len(shape), -1))
    if others:
        spectrum = fft.ifftn(spectrum, axes=others, overwrite_x=True, workers=tile_threads())
    pixels: Pixels = fft.irfft(spectrum, shape[-1], workers=tile_threads())
    return pixels


def filtered(pixels: Pixels, response: Response | Pixels) -> Pixels:
    """Periodic convolution."""
    spectrum = forward(pixels)
    spectrum *= response
    return inverse(spectrum, pixels.shape)


def passband(response: Response) -> Response:
    """A response, up to where it vanishes along the last axis."""
    passed = abs(response).reshape(-1, response.shape[-1]).max(axis=0) > NEGLIGIBLE
    return np.ascontiguousarray(response[..., : np.flatnonzero(passed).max(initial=0) + 1])


def low_passed(pixels: Pixels, response: Response) -> Pixels:
    """`filtered` by a `passband`, which spares most of the transforms along the other axes."""
    others, workers = tuple(range(pixels.ndim - 1)), tile_threads()
    whole = fft.rfft(pixels, workers=workers)
    kept = fft.fftn(whole[..., : response.shape[-1]], axes=others, workers=workers) * response
    whole[..., : response.shape[-1]] = fft.ifftn(
        kept, axes=others, overwrite_x=True, workers=workers
    )
    whole[..., response.shape[-1] :] = 0
    return np.asarray(fft.irfft(whole, pixels.shape[-1], workers=workers))


def frequencies(shape: Shape, dtype: Any = np.float32) -> list[NDArray[Any]]:
    """Radians per pixel along each axis, shaped to broadcast over a half spectrum."""
    cycles = [*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1])]
    return list(np.ix_(*[(2 * np.pi * each).astype(dtype) for each in cycles]))


def laplacian(shape: Shape) -> Pixels:
    """Response of the negative discrete Laplacian: a periodic stand-in for frequency squared."""
    first, *rest = (4 * np.sin(omega / 2) ** 2 for omega in frequencies(shape))
    total: Pixels = sum(rest, first)
    return total


def gaussian(sigmas: Floats, shape: Shape) -> Pixels:
    """Response of a Gaussian with a standard deviation for each axis."""
    axes = zip(sigmas.astype(np.float32), frequencies(shape), strict=True)
    response: Pixels = reduce(np.multiply, (np.exp(-0.5 * (a * omega) ** 2) for a, omega in axes))
    return response


def multiplicity(shape: Shape) -> Pixels:
    """Weights along the last axis that turn a sum over a half spectrum into the full mean."""
    index = np.arange(shape[-1] // 2 + 1)
    return (np.where(2 * index % shape[-1] == 0, 1, 2) / np.prod(shape)).astype(np.float32)


def transfer(kernel: Floats, shape: Shape) -> Response:
    """The OTF of a centred kernel, which wraps around if it is larger than `shape`."""
    spectrum = kernel.astype(np.float32)
    for axis in reversed(range(kernel.ndim)):
        transform = fft.rfft if axis == kernel.ndim - 1 else fft.fft
        spectrum = transform(_wrapped(spectrum, axis, shape[axis]), axis=axis, overwrite_x=True)
    return np.ascontiguousarray(spectrum, np.complex64)


def wrapped_kernel(kernel: Floats, shape: Shape) -> Pixels:
    """A centred kernel in a periodic array that has this `shape` along its last axes."""
    array = kernel.astype(np.float32)
    for axis in range(-1, -1 - len(shape), -1):
        array = _wrapped(array, axis, shape[axis])
    return array


def _wrapped(array: NDArray[Any], axis: int, length: int) -> NDArray[Any]:
    """With the middle of an axis at the start of a period."""
    shape, size = list(array.shape), array.shape[axis]
    shape[axis] = length
    out = np.zeros(shape, array.dtype)
    source, target = np.moveaxis(array, axis, 0), np.moveaxis(out, axis, 0)
    for start in range(size // 2 % length - length, size, length):
        part = source[max(start, 0) : start + length]
        target[max(-start, 0) :][: len(part)] += part
    return out


def hann(shape: Shape, dtype: Any = np.float32) -> NDArray[Any]:
    """The Hann window of this shape, without the zeros at its ends."""
    return reduce(np.multiply.outer, (np.hanning(size + 2)[1:-1].astype(dtype) for size in shape))


def taper(size: int) -> Floats:
    """The window through which a spectrum is measured, along one axis of `size` pixels."""
    ramp = min(max(TAPER * size / 2, SHORTEST_RAMP), size / 2)
    depth = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    return np.asarray(np.sin(np.pi / 2 * np.minimum(depth / ramp, 1)) ** 2)
