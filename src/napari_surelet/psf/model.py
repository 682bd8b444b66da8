"""What every PSF model offers, and the geometry of kernels."""

import math
from collections.abc import Sequence
from typing import Protocol, cast, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from napari_surelet.errors import Fault, invalid
from napari_surelet.numerics.arrays import Floats, Pixels

# 256 MiB in float64; holds a measured PSF of 128 x 511 x 511.
MAX_KERNEL_SIZE = 2**25
# In all the kernels of a varying PSF: 512 MiB in float32.
MOST_VALUES = 2**27


@runtime_checkable
class PSF(Protocol):
    """A point spread function on the pixel grid."""

    @property
    def fwhm(self) -> tuple[float, ...]:
        """Extent in pixels, along each spatial axis, of the part above half the peak."""

    def kernel(self) -> Floats:
        """The PSF as an array: odd-sized, centred and summing to 1."""


class UniformPSF:
    """A PSF that is the same everywhere."""

    def at(self, position: ArrayLike) -> PSF:
        """The PSF at a position, which is this one. See `VaryingPSF`."""
        return cast(PSF, self)


def checked_position(position: ArrayLike, ndim: int) -> Floats:
    """A place in pixels along `ndim` axes."""
    wanted = f"{ndim} coordinates in pixels, along {'ZYX'[-ndim:]}"
    try:
        place = np.array(position, np.float64, ndmin=1)
    except (TypeError, ValueError) as error:
        raise invalid("position", position, wanted) from error
    if place.shape != (ndim,) or not np.isfinite(place).all():
        raise invalid("position", position, wanted)
    return place


def stacked(kernels: Sequence[Floats]) -> Pixels:
    """Kernels along a new first axis, each with zeros around it up to the largest shape."""
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    if len(kernels) * shape.prod() > MOST_VALUES:
        raise Fault.OVER_LIMIT(
            f"psf has {len(kernels)} kernels of up to {tuple(shape.tolist())}, over the limit of "
            f"{MOST_VALUES:,} elements; crop them, or pass fewer"
        )
    return np.array([np.pad(it, ((shape - it.shape) // 2)[:, None]) for it in kernels], np.float32)


def kernel_shape(reach: tuple[float, ...]) -> tuple[int, ...]:
    """The odd shape that extends `reach` pixels from its centre, if within the size limit."""
    shape = tuple(2 * math.ceil(distance) + 1 for distance in reach)
    check_kernel_size(shape)
    return shape


def check_kernel_size(shape: tuple[int, ...]) -> None:
    """Refuse a kernel too large to be of use."""
    if math.prod(shape) > MAX_KERNEL_SIZE:
        raise Fault.OVER_LIMIT(
            f"psf needs an array of shape {shape}, over the limit of {MAX_KERNEL_SIZE:,} "
            "elements; crop the PSF or bin the image"
        )


def offsets(reach: tuple[float, ...]) -> tuple[Floats, ...]:
    """Distances from the centre of a kernel along each axis, ready to broadcast."""
    axes = (np.arange(size, dtype=np.float64) - size // 2 for size in kernel_shape(reach))
    return tuple(np.meshgrid(*axes, indexing="ij", sparse=True))


def half_peak_width(profile: Floats) -> float:
    """The distance in samples between the outermost crossings of half the peak."""
    excess = np.r_[0, profile, 0] - profile.max() / 2
    first, last = np.flatnonzero(excess > 0)[[0, -1]]
    before = excess[first] / (excess[first] - excess[first - 1])
    after = excess[last] / (excess[last] - excess[last + 1])
    return float(last - first + before + after)


def half_peak_centre(profile: Floats) -> float:
    """The centroid, as an index, of the part above half the peak."""
    core = np.maximum(profile - profile.max() / 2, 0)
    return float(core @ np.arange(len(core)) / core.sum())


def normalised(kernel: Floats) -> Floats:
    """`kernel` scaled to sum to 1."""
    return kernel / float(kernel.sum())
