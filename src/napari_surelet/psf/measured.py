"""A PSF given as an array."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from napari_surelet.arrays import Floats
from napari_surelet.errors import InputError
from napari_surelet.psf.model import check_kernel_size, normalised

# In pixels. An offset below this is left alone, since interpolating would do more harm.
CENTRED = 0.01


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Measured:
    """A PSF from an array, made odd-sized, centred and of sum 1. It may be asymmetric.

    The centre is the centroid of the part above half the peak.
    """

    array: Floats

    def __init__(self, array: ArrayLike) -> None:
        self._keep(normalised(_centred(_checked(array))))

    @classmethod
    def from_kernel(cls, kernel: ArrayLike) -> "Measured":
        """The PSF whose `kernel()` this is, bit for bit."""
        values = _checked(kernel)
        if not all(size % 2 for size in values.shape) or abs(values.sum() - 1) > 1e-6:
            raise InputError("a stored PSF must be odd-sized and sum to 1; use Measured(array)")
        psf = cls.__new__(cls)
        psf._keep(values)
        return psf

    def _keep(self, kernel: Floats) -> None:
        kernel.flags.writeable = False
        object.__setattr__(self, "array", kernel)

    @cached_property
    def fwhm(self) -> tuple[float, ...]:
        """Extent in pixels, along each axis, of the part above half the peak."""
        axes = set(range(self.array.ndim))
        return tuple(_width(self.array.max(axis=tuple(axes - {axis}))) for axis in sorted(axes))

    def kernel(self) -> Floats:
        """The PSF as an array: odd-sized, centred and summing to 1."""
        return self.array.copy()

    def resolve(self, ndim: int, pixel_size: tuple[float, ...] | None) -> "Measured":
        """The same PSF, for an image with as many spatial axes."""
        if self.array.ndim != ndim:
            raise InputError(
                f"psf has {self.array.ndim} dimensions but the image has {ndim} spatial axes; "
                f"pass a {ndim}-D PSF, or change axes"
            )
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Measured) and np.array_equal(self.array, other.array)

    def __hash__(self) -> int:
        return hash((self.array.shape, float(self.array.max())))

    def __repr__(self) -> str:
        widths = ", ".join(f"{width:.3g}" for width in self.fwhm)
        return f"Measured(shape={self.array.shape}, fwhm=({widths}))"


def _checked(array: ArrayLike) -> Floats:
    check_kernel_size(getattr(array, "shape", ()))
    try:
        values = np.asarray(array)
    except (TypeError, ValueError) as error:
        raise InputError(f"psf is not an array of numbers: {error}") from error
    if values.dtype.kind not in "biuf" or not 1 <= values.ndim <= 3 or values.size == 0:
        raise InputError(
            f"psf is {array!r:.60}; pass a family name, a model such as Gaussian(fwhm=3), "
            "or a real array of 1 to 3 dimensions"
        )
    values = values.astype(np.float64, order="C")
    if not np.isfinite(values).all():
        raise InputError("psf has NaN or infinite values; replace them with 0")
    if not values.sum() > 0:
        raise InputError(f"psf sums to {values.sum():g}; pass one with a positive sum")
    return values


def _centred(values: Floats) -> Floats:
    core = np.maximum(values - values.max() / 2, 0)
    for axis, size in enumerate(values.shape):
        profile = np.moveaxis(core, axis, 0).reshape(size, -1).sum(axis=1)
        centre = float(profile @ np.arange(size) / profile.sum())
        nearest = round(centre)
        radius = max(nearest, size - 1 - nearest)
        margins = [(0, 0)] * values.ndim
        margins[axis] = (radius - nearest, radius + nearest + 1 - size)
        values = np.pad(values, margins)
        if abs(centre - nearest) > CENTRED:
            ramp = np.exp(2j * np.pi * fft.rfftfreq(2 * radius + 1) * (centre - nearest))
            lines = fft.irfft(fft.rfft(np.moveaxis(values, axis, -1)) * ramp, 2 * radius + 1)
            values = np.moveaxis(lines, -1, axis)
    return np.ascontiguousarray(values)


def _width(profile: Floats) -> float:
    excess = np.pad(profile, 1) - profile.max() / 2
    first, last = np.flatnonzero(excess > 0)[[0, -1]]
    before = excess[first] / (excess[first] - excess[first - 1])
    after = excess[last] / (excess[last] - excess[last + 1])
    return float(last - first + before + after)
