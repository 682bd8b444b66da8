"""What the models of all families share: described fields, and the checks of their values."""

import re
from collections.abc import Callable, Mapping
from dataclasses import fields
from numbers import Real
from typing import Any, ClassVar, Self, TypeVar, get_args

import numpy as np

from napari_surelet.errors import Fault, invalid
from napari_surelet.psf.model import UniformPSF
from napari_surelet.psf.parametrization import UnknownPSF

# Below this a kernel is a single pixel to float precision. Above it, a blur is better restored on
# a binned image, at a fraction of the cost.
MIN_FWHM, MAX_FWHM = 0.05, 256.0

AnyModel = TypeVar("AnyModel")
Check = tuple[float, float] | Callable[[str, Any], object]


class ParametricPSF(UniformPSF):
    """A frozen dataclass that is a `PSF`, and whose fields have `about` as their metadata."""

    _DIMENSIONS: ClassVar[tuple[int, ...]] = (2,)

    def __post_init__(self) -> None:
        self._keep(arguments(self))

    def resolve(self, ndim: int, pixel_size: tuple[float, ...] | None) -> Self | UnknownPSF:
        """The PSF for an image with `ndim` spatial axes, or a request to estimate what is open."""
        require_dimensions(type(self), ndim)
        fwhm = arguments(self).get("fwhm")
        return changed(self, fwhm=widths_for(fwhm, ndim)) if fwhm else self

    def _keep(self: Any, given: Mapping[str, Any]) -> None:
        """Check each argument, and set its field."""
        for field in fields(self):
            name, check = field.metadata.get("argument", field.name), field.metadata["check"]
            if (value := given[name]) is None and type(None) in get_args(field.type):
                vars(self)[field.name] = None
            elif callable(check):
                vars(self)[field.name] = check(name, value)
            else:
                vars(self)[field.name] = checked_number(name, value, check, field.metadata["unit"])


class EveryAxis(tuple[float, ...]):
    """One width given for all axes. It reads as two until the image's dimension is known."""

    def __repr__(self) -> str:
        return repr(self[0])


def about(unit: str, check: Check, text: str, **more: str) -> dict[str, Any]:
    """A field's metadata. `check` is its range, or a function of its name and value.

    Add the field's `argument` and its `title` where they differ from its name.
    """
    return {"unit": unit, "check": check, "help": text, **more}


def arguments(model: Any) -> dict[str, Any]:
    """The arguments that make `model` again."""
    return {it.metadata.get("argument", it.name): getattr(model, it.name) for it in fields(model)}


def changed(model: AnyModel, **changes: object) -> AnyModel:
    """The same model with some arguments replaced."""
    return type(model)(**(arguments(model) | changes))


def call_text(model: object) -> str:
    """The model as a call, without the arguments that are unset or zero."""
    given = (f"{name}={value!r}" for name, value in arguments(model).items() if value)
    return f"{type(model).__name__}({', '.join(given)})"


def name_of(model: type) -> str:
    """The name of a model's family, such as "spinning-disk"."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "-", model.__name__).lower()


def require_dimensions(model: type[ParametricPSF], ndim: int) -> None:
    """Refuse an image for which the model is not defined."""
    if ndim not in model._DIMENSIONS:
        own = " or ".join(f"{count}-D" for count in model._DIMENSIONS)
        text = 'psf "{name}" is {own} but the image has {ndim} spatial axes; pass {psf="gaussian"}'
        text += " or an array, or change {axes}"
        raise Fault.MISMATCH.naming(text, name=name_of(model), own=own, ndim=ndim)


def checked_number(
    name: str, value: object, span: tuple[float, float] = (-1e308, 1e308), unit: str = ""
) -> float:
    """`value` as a float, provided that it is a number within `span`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise invalid(name, value, "a number")
    if not value <= span[1] or value < span[0]:
        raise invalid(name, value, f"a value from {span[0]:g} to {span[1]:g} {unit}".rstrip())
    return float(value)


def checked_widths(name: str, value: object) -> tuple[float, ...]:
    """FWHMs in pixels, from one number or one for each axis."""
    if isinstance(value, EveryAxis):
        return value
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return EveryAxis(checked_widths(name, [value] * 2))
    if not 1 <= len(value) <= 3:
        raise Fault.INVALID(
            f"{name} has {len(value)} values; pass one, or one for each of 1 to 3 axes"
        )
    return tuple(checked_number(name, width, (MIN_FWHM, MAX_FWHM), "pixels") for width in value)


def widths_for(fwhm: tuple[float, ...], ndim: int) -> tuple[float, ...]:
    """One width for each of `ndim` axes."""
    if isinstance(fwhm, EveryAxis):
        return fwhm[:1] * ndim
    if len(fwhm) != ndim:
        text = "psf has {count} widths but the image has {ndim} spatial axes; pass one width or "
        raise Fault.MISMATCH.naming(text + "{ndim}, or change {axes}", count=len(fwhm), ndim=ndim)
    return fwhm


def checked_sizes(name: str, value: object) -> tuple[float, ...] | None:
    """Positive pixel sizes, from None, one number or one for each axis."""
    if value is None:
        return None
    if isinstance(value, np.ndarray):
        value = value.tolist()
    sizes = value if isinstance(value, list | tuple) and value else [value]
    return tuple(checked_number(name, size, (1e-12, 1e12)) for size in sizes)


def pixel_size_for(sizes: tuple[float, ...], ndim: int) -> tuple[float, ...]:
    """One size for each of `ndim` axes. A stack's planes are seldom a pixel apart."""
    if len(sizes) == 1 and ndim < 3:
        return sizes * ndim
    if len(sizes) != ndim:
        text = "{pixel_size} is {sizes!s:.80} but the psf needs {n} values; pass them along {each}"
        raise Fault.MISMATCH.naming(text, sizes=sizes, n=ndim, each="ZYX"[-ndim:])
    return sizes


WIDTHS = about(
    "px", checked_widths, "Full width at half maximum, for all axes or each.", title="FWHM"
)
OR_WIDTHS = WIDTHS | {"help": "Widths, in place of the optics.", "argument": "fwhm"}
