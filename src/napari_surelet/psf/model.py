"""What every PSF model offers, and the checks that the models share."""

import math
from dataclasses import fields
from numbers import Real
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from napari_surelet.arrays import Floats
from napari_surelet.errors import InputError, invalid, refusal

# Below this a kernel is a single pixel to float precision.
MIN_FWHM = 0.05
# A wider blur is better restored on a binned image, at a fraction of the cost.
MAX_FWHM = 256.0
# 256 MiB in float64; holds a measured PSF of 128 x 511 x 511.
MAX_KERNEL_SIZE = 2**25

AnyModel = TypeVar("AnyModel")


@runtime_checkable
class PSF(Protocol):
    """A point spread function on the pixel grid."""

    @property
    def fwhm(self) -> tuple[float, ...]:
        """Extent in pixels, along each spatial axis, of the part above half the peak."""

    def kernel(self) -> Floats:
        """The PSF as an array: odd-sized, centred and summing to 1."""


def about(unit: str, text: str, **more: str) -> dict[str, str]:
    """A field's metadata. Where they differ from its name, add its `argument` and its `title`."""
    return {"unit": unit, "help": text, **more}


WIDTHS = about("px", "Full width at half maximum, for all axes or for each.", title="FWHM")


def arguments(model: Any) -> dict[str, Any]:
    """The arguments that make `model` again."""
    return {
        field.metadata.get("argument", field.name): getattr(model, field.name)
        for field in fields(model)
        if field.init
    }


def changed(model: AnyModel, **changes: object) -> AnyModel:
    """The same model with some arguments replaced."""
    return type(model)(**(arguments(model) | changes))


def call_text(model: object) -> str:
    """The model as a call, without the arguments that are unset or zero."""
    given = (f"{name}={value!r}" for name, value in arguments(model).items() if value)
    return f"{type(model).__name__}({', '.join(given)})"


class EveryAxis(tuple[float, ...]):
    """One width given for all axes. It reads as two until the image's dimension is known."""

    def __repr__(self) -> str:
        return repr(self[0])


def checked_number(name: str, value: object, low: float, high: float, unit: str = "") -> float:
    """`value` as a float, provided that it is a number from `low` to `high`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise invalid(name, value, "a number")
    if not (value <= min(high, 1e308) and not value < max(low, -1e308)):
        span = f"{low:g} to {high:g} {unit}".rstrip()
        raise invalid(name, value, f"a value from {span}")
    return float(value)


def checked_width(name: str, value: object) -> float:
    """One FWHM in pixels."""
    return checked_number(name, value, MIN_FWHM, MAX_FWHM, "pixels")


def checked_widths(value: object) -> tuple[float, ...]:
    """FWHMs in pixels, from one number or one for each axis."""
    if isinstance(value, EveryAxis):
        return value
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return EveryAxis([checked_width("fwhm", value)] * 2)
    if not 1 <= len(value) <= 3:
        raise InputError(
            f"fwhm has {len(value)} values; pass one, or one for each of 1 to 3 axes",
            code="invalid-value",
        )
    return tuple(checked_width("fwhm", width) for width in value)


def widths_for(fwhm: tuple[float, ...], ndim: int) -> tuple[float, ...]:
    """One width for each of `ndim` axes."""
    if isinstance(fwhm, EveryAxis):
        return fwhm[:1] * ndim
    if len(fwhm) != ndim:
        raise refusal(
            "mismatch",
            "psf has {count} widths but the image has {ndim} spatial axes; pass one width or "
            "{ndim}, or change {axes}",
            count=len(fwhm),
            ndim=ndim,
        )
    return fwhm


def checked_pixel_size(value: object) -> tuple[float, ...] | None:
    """Positive sizes, from None, one number or one for each axis."""
    if value is None:
        return None
    if isinstance(value, np.ndarray):
        value = value.tolist()
    sizes = value if isinstance(value, list | tuple) and value else [value]
    return tuple(checked_number("pixel_size", size, 1e-12, 1e12) for size in sizes)


def pixel_size_for(sizes: tuple[float, ...], ndim: int) -> tuple[float, ...]:
    """One size for each of `ndim` axes. A stack's planes are seldom a pixel apart."""
    if len(sizes) == 1 and ndim < 3:
        return sizes * ndim
    if len(sizes) != ndim:
        raise refusal(
            "mismatch",
            "{pixel_size} is {sizes!s:.80} but the psf needs {ndim} values; pass one for each"
            " of {letters}",
            sizes=sizes,
            ndim=ndim,
            letters="ZYX"[-ndim:],
        )
    return sizes


def require_plane(name: str, ndim: int) -> None:
    """Refuse a model that is defined only in two dimensions."""
    if ndim != 2:
        raise refusal(
            "mismatch",
            'psf "{name}" is 2-D but the image has {ndim} spatial axes; pass {psf="gaussian"}'
            " or an array, or change {axes}",
            name=name,
            ndim=ndim,
        )


def kernel_shape(reach: tuple[float, ...]) -> tuple[int, ...]:
    """The odd shape that extends `reach` pixels from its centre, if within the size limit."""
    shape = tuple(2 * math.ceil(distance) + 1 for distance in reach)
    check_kernel_size(shape)
    return shape


def check_kernel_size(shape: tuple[int, ...]) -> None:
    """Refuse a kernel too large to be of use."""
    if math.prod(shape) > MAX_KERNEL_SIZE:
        raise InputError(
            f"psf needs an array of shape {shape}, over the limit of {MAX_KERNEL_SIZE:,} "
            "elements; crop the PSF or bin the image",
            code="over-limit",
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
