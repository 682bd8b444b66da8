"""What every PSF model offers, and the geometry of kernels."""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, Protocol, Self, cast, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_surelet.errors import Fault, invalid
from napari_surelet.numerics.arrays import Floats, Pixels

# 256 MiB in float64; holds a measured PSF of 128 x 511 x 511.
MAX_KERNEL_SIZE = 2**25
# The most values in all the kernels of a varying PSF: 512 MiB in float32.
MOST_VALUES = 2**27


@runtime_checkable
class PSF(Protocol):
    """A point spread function on the pixel grid."""

    @property
    def fwhm(self) -> tuple[float, ...]:
        """Extent in pixels, along each spatial axis, of the part above half the peak."""

    def kernel(self) -> Floats:
        """The PSF as an array: odd-sized, centred and summing to 1."""


class Frozen:
    """Constructors for a frozen dataclass whose `__init__` takes other things than its fields."""

    def _set(self, **values: object) -> None:
        """Set fields while the instance is being made. Arrays become read-only."""
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    @classmethod
    def _of(cls, **values: object) -> Self:
        """An instance with these fields, which are not checked."""
        instance = cls.__new__(cls)
        instance._set(**values)
        return instance

    def _replace(self, **changes: object) -> Self:
        """A copy with some fields changed, and without anything that was cached."""
        values = {field.name: getattr(self, field.name) for field in fields(cast(Any, self))}
        return self._of(**values | changes)


class UniformPSF(Frozen):
    """A PSF that is the same everywhere."""

    def at(self, position: ArrayLike) -> PSF:
        """The PSF at a position, which is this one. See `VaryingPSF`."""
        return cast(PSF, self)


def as_coordinates(name: str, value: ArrayLike, wanted: str) -> Floats:
    """An argument as an array of finite floats. Its shape is for the caller to check."""
    try:
        return np.asarray_chkfinite(value, np.float64)
    except (TypeError, ValueError) as error:
        raise invalid(name, value, wanted) from error


def stacked(kernels: Sequence[Floats]) -> Pixels:
    """Kernels along a new first axis, each with zeros around it up to the largest shape."""
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    if len(kernels) * shape.prod() > MOST_VALUES:
        raise Fault.OVER_LIMIT(
            f"psf has {len(kernels)} kernels of up to {tuple(shape.tolist())}, over the limit of "
            f"{MOST_VALUES:,} elements; crop them, or pass fewer"
        )
    padded = [np.pad(kernel, ((shape - kernel.shape) // 2)[:, None]) for kernel in kernels]
    return np.array(padded, np.float32)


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


def half_peak_widths(kernel: Floats) -> tuple[float, ...]:
    """The extent along each axis of the part above half the peak."""
    axes = range(kernel.ndim)
    profiles = (kernel.max(axis=tuple(other for other in axes if other != axis)) for axis in axes)
    return tuple(map(half_peak_width, profiles))


def half_peak_centre(profile: Floats) -> float:
    """The centroid, as an index, of the part above half the peak."""
    core = np.maximum(profile - profile.max() / 2, 0)
    return float(core @ np.arange(len(core)) / core.sum())


def normalised(kernel: Floats) -> Floats:
    """`kernel` scaled to sum to 1."""
    return kernel / float(kernel.sum())


def common_kernels(psfs: Sequence[PSF]) -> NDArray[Any]:
    """The kernel of each, centred in one shape."""
    kernels = [psf.kernel() for psf in psfs]
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    return np.stack([np.pad(it, np.transpose([(shape - it.shape) // 2] * 2)) for it in kernels])
