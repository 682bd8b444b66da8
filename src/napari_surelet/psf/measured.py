"""A PSF given as an array."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from napari_surelet.errors import Fault, Message, invalid
from napari_surelet.metadata.units import sizes_text
from napari_surelet.metadata.validation import FINITE
from napari_surelet.numerics.arrays import Floats, Shape, as_array
from napari_surelet.psf.background import measure_background, without_noise
from napari_surelet.psf.interpolation import resampled, shifted
from napari_surelet.psf.model import UniformPSF, check_kernel_size, half_peak_widths, normalised
from napari_surelet.psf.parametric import checked_sizes, pixel_size_for

# In pixels. An offset below this is left alone, since interpolating would do more harm.
CENTRED = 0.01
# The radius of the centroid in FWHMs, as for photometry, and the iterations that it takes.
CENTROID_RADIUS, CENTROID_STEPS = 2.0, 4
# Pixel sizes in files are rounded to two or three digits, so a smaller difference is ignored.
SAME_SIZE = 0.01
# Pixel sizes further apart than this factor are in different units.
MOST_RESAMPLING = 50.0
# A larger kernel is rounded to single precision, which halves it in a recipe.
LARGEST_DOUBLE = 2**18
# A pedestal or noise with less than this share of the light is rounding.
NEGLIGIBLE = 1e-6

Sizes = tuple[float, ...] | None


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Measured(UniformPSF):
    """A PSF from an array, made odd-sized, centred and of sum 1. It may be asymmetric.

    The centre is the centroid of the light within two widths, so that a restoration leaves stars
    where their centroids were. Along Z it is that of the part above half the peak: the focus.

    Parameters
    ----------
    array
        The image of a point, of any size and scale. Surplus axes of length one are dropped.
    pixel_size
        That of `array`, in the units of the image's. If the two differ, the PSF is resampled.
    background
        The pedestal to subtract. By default one is looked for, and removed with its noise.
        With 0 the values are taken as they are.

    Attributes
    ----------
    notes
        What was done to the array, beyond centring and scaling it.
    """

    array: Floats
    pixel_size: tuple[float, ...] | None
    notes: tuple[str, ...]

    def __init__(
        self,
        array: ArrayLike,
        pixel_size: float | Sequence[float] | None = None,
        *,
        background: float | None = None,
    ) -> None:
        values = _checked(array)
        sizes = _size_of_each_axis(pixel_size, values.shape)
        values, notes = _cleaned(_unwrapped(values), background)
        self._set_kernel(_finished(values), sizes, notes)

    @classmethod
    def from_kernel(
        cls,
        kernel: ArrayLike,
        pixel_size: Sequence[float] | None = None,
        notes: tuple[str, ...] = (),
    ) -> "Measured":
        """The PSF whose `kernel()` this is, bit for bit."""
        values = _checked(kernel)
        odd = values.ndim <= 3 and all(size % 2 for size in values.shape)
        if not odd or abs(values.sum() - 1) > 1e-6:
            raise Fault.INVALID("a stored PSF must be odd-sized and sum to 1; use Measured(array)")
        psf = Measured.__new__(Measured)
        psf._set_kernel(values, _size_of_each_axis(pixel_size, values.shape), notes)
        return psf

    def _set_kernel(self, kernel: Floats, sizes: Sizes, notes: tuple[str, ...]) -> None:
        kernel, sizes = _squeezed(kernel, sizes, 3)
        self._set(array=kernel, pixel_size=sizes, notes=notes)

    @cached_property
    def fwhm(self) -> tuple[float, ...]:
        """Extent in pixels, along each axis, of the part above half the peak."""
        return half_peak_widths(self.array)

    def kernel(self) -> Floats:
        """The PSF as an array: odd-sized, centred and summing to 1."""
        return self.array.copy()

    def resolve(self, ndim: int, pixel_size: tuple[float, ...] | None) -> "Measured":
        """The PSF for an image with `ndim` spatial axes, on its pixels if both sizes are known."""
        kernel, sizes = _squeezed(self.array, self.pixel_size, ndim)
        if kernel.ndim != ndim:
            text = "psf has {count} dimensions but the image has {ndim} spatial axes; pass a "
            text += "{ndim}-D PSF, or change {axes}"
            raise Fault.MISMATCH.naming(text, count=self.array.ndim, ndim=ndim)
        if sizes and (wanted := checked_sizes("pixel_size", pixel_size)):
            wanted = pixel_size_for(wanted, ndim)
            ratios = np.divide(wanted, sizes)
            ratios[np.equal(kernel.shape, 1) | (abs(ratios - 1) <= SAME_SIZE)] = 1
            if (ratios != 1).any():
                change = f"pixels of {sizes_text(sizes)} to {sizes_text(wanted)}"
                if (abs(np.log(ratios)) > math.log(MOST_RESAMPLING)).any():
                    raise Fault.MISMATCH(f"psf cannot go from {change}; pass both in the same unit")
                notes = (*self.notes, Message(f"The PSF was resampled from {change}.", "resampled"))
                return Measured.from_kernel(_finished(resampled(kernel, ratios)), wanted, notes)
        return self if ndim == self.array.ndim else Measured.from_kernel(kernel, sizes, self.notes)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Measured)
            and self.pixel_size == other.pixel_size
            and np.array_equal(self.array, other.array)
        )

    def __hash__(self) -> int:
        return hash((self.array.shape, float(self.array.flat[self.array.size // 2])))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.array.shape}, fwhm={sizes_text(self.fwhm)})"


def _checked(array: ArrayLike) -> Floats:
    check_kernel_size(getattr(array, "shape", ()))
    values = as_array("psf", array)
    if values.dtype.kind not in "biuf" or values.ndim == 0 or values.size == 0:
        models = "a family name, a model such as Gaussian(fwhm=3)"
        raise invalid("psf", array, f"{models}, or a real array of 1 to 3 dimensions")
    if values.squeeze().ndim > 3:
        raise Fault.INVALID(
            f"psf has the shape {values.shape}; pass one channel, of 1 to 3 dimensions"
        )
    values = values.astype(np.float64, order="C")
    if not np.isfinite(values).all() or np.ma.is_masked(array):
        raise Fault.INVALID(
            "psf has NaN, infinite or masked values; replace them with its background"
        )
    if (top := abs(values).max()) > np.finfo(np.float32).max:
        raise Fault.OVER_LIMIT(f"psf has values of up to {top:.3g}, beyond float32; scale it down")
    return values


def _size_of_each_axis(pixel_size: object, shape: Shape) -> Sizes:
    """A size for every axis, though those of length one may have been given none."""
    sizes = checked_sizes("pixel_size", pixel_size)
    if sizes is None or len(sizes) == len(shape):
        return sizes
    given = iter(pixel_size_for(sizes, sum(length > 1 for length in shape)))
    return tuple(next(given) if length > 1 else 1.0 for length in shape)


def _squeezed(kernel: Floats, sizes: Sizes, ndim: int) -> tuple[Floats, Sizes]:
    """Drop axes of length one, from the first on, until `ndim` axes are left."""
    single = [axis for axis, length in enumerate(kernel.shape) if length == 1]
    surplus = tuple(single[: max(kernel.ndim - ndim, 0)])
    sizes = sizes and tuple(size for axis, size in enumerate(sizes) if axis not in surplus)
    return kernel.squeeze(surplus), sizes


def _unwrapped(values: Floats) -> Floats:
    """Move the peak to the middle if the PSF was stored for an FFT, about its first element."""
    if values.argmax() or values.size == 1:
        return values
    for axis in np.flatnonzero(np.array(values.shape) > 1):
        line = np.moveaxis(values, axis, -1)[(0,) * (values.ndim - 1)]
        if len(line) < 4 or not line[-1] - line[len(line) // 2] > (line[1] - line.min()) / 4:
            return values
    return np.asarray(fft.fftshift(values))


def _cleaned(values: Floats, background: float | None) -> tuple[Floats, tuple[str, ...]]:
    """Without the pedestal and the noise around the PSF, and a note of what was removed."""
    if background is not None:
        return values - FINITE("background", background), ()
    around, removed = measure_background(values), []
    if around.peakless:
        text = "The PSF has no clear peak; check that it is the image of a point."
        return values, (Message(text, "no-peak"),)
    if not (around.flat or around.around_zero):
        return values, ()
    least = NEGLIGIBLE * abs(values.sum()) / values.size
    if around.flat and abs(around.level) > least:
        values = values - around.level - around.tilt
        removed.append(f"a background of {around.level:.4g}")
    if around.noise > least:
        values = without_noise(values, around)
        if not values.any():
            raise Fault.INVALID(
                "psf shows nothing above its noise; pass the image of a bright point"
            )
        removed.append(f"the noise of {around.noise:.2g} around it")
    if not removed:
        return values, ()
    text = f"The PSF was cleared of {' and '.join(removed)}; Measured(psf, background=0) prevents"
    return values, (Message(f"{text} that.", "psf-cleaned"),)


def _finished(values: Floats) -> Floats:
    """Centred, odd-sized and of sum 1."""
    if not 0 < values.sum() < math.inf:
        raise Fault.INVALID(f"psf sums to {values.sum():g}; pass one with a positive sum")
    kernel = normalised(_centred(values))
    return kernel if kernel.size <= LARGEST_DOUBLE else kernel.astype(np.float32).astype(np.float64)


def centre(values: Floats) -> Floats:
    """The centroid, as an index, within a window that follows it and has a soft edge."""
    middle = np.array(ndimage.center_of_mass(np.maximum(values - values.max() / 2, 0)))
    widths = half_peak_widths(values)
    lateral, radius = slice(-2, None), CENTROID_RADIUS * max(widths[-2:])
    for focus, width in zip(middle[:-2], widths, strict=False):
        depth = abs(np.arange(len(values)) - focus)
        values = np.tensordot(np.clip(CENTROID_RADIUS * width + 0.5 - depth, 0, 1), values, 1)
    places = np.indices(values.shape).T
    for _ in range(CENTROID_STEPS):
        distance = np.linalg.norm(places - middle[lateral], axis=-1).T
        light = np.maximum(values, 0) * np.clip(radius + 0.5 - distance, 0, 1)
        middle[lateral] = ndimage.center_of_mass(light)
    return middle


def _centred(values: Floats) -> Floats:
    shifts, margins = [], []
    for middle, size in zip(centre(values).tolist(), values.shape, strict=True):
        nearest = round(middle)
        radius = max(nearest, size - 1 - nearest)
        shifts.append(middle - nearest)
        margins.append((radius - nearest, radius + nearest + 1 - size))
    if np.any(margins):
        check_kernel_size(tuple((values.shape + np.sum(margins, axis=1)).tolist()))
        values = np.pad(values, margins)
    for axis, shift in enumerate(shifts):
        if abs(shift) > CENTRED:
            values = shifted(values, axis, -shift)
    return np.ascontiguousarray(values)
