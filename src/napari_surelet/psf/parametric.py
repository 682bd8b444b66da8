"""What the models of all families share: annotated fields, and the checks of their values."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cache
from typing import Annotated, Any, ClassVar, Self, TypeVar, get_args

from annotated_types import Interval, Len, MinLen

from napari_surelet.errors import Fault
from napari_surelet.metadata.validation import Rule, number_between
from napari_surelet.psf.model import UniformPSF
from napari_surelet.psf.parametrization import UnknownPSF

# Below this a kernel is a single pixel to float precision. Above it, a blur is better restored on
# a binned image, at a fraction of the cost.
MIN_FWHM, MAX_FWHM = 0.05, 256.0

AnyModel = TypeVar("AnyModel")
Check = Callable[[str, Any], Any]
"""From an argument's name and value to the value in its usual form."""

_Width = Annotated[float, Interval(ge=MIN_FWHM, le=MAX_FWHM)]
_WIDTHS = Rule(
    _Width | Annotated[tuple[_Width, ...], Len(1, 3)],
    f"a number from {MIN_FWHM:g} to {MAX_FWHM:g} pixels, or one for each of 1 to 3 axes",
)
_Size = Annotated[float, Interval(ge=1e-12, le=1e12)]
_SIZES = Rule(
    _Size | Annotated[tuple[_Size, ...], MinLen(1)] | None,
    "a positive number, or one for each axis",
)


@dataclass(frozen=True)
class About:
    """The annotation of a model's field. `check` is its range, or a function."""

    unit: str
    check: tuple[float, float] | Check
    help: str
    title: str = ""
    """Its label in a form, if that is not its name."""
    argument: str = ""
    """Its name in the constructor, if that differs."""


@dataclass(frozen=True)
class Parameter:
    """An argument of a model, as forms, flags and reports show it. `default` may be None."""

    name: str
    title: str
    unit: str
    help: str
    default: object
    required: bool
    field: str
    check: Check
    nullable: bool


class ParametricPSF(UniformPSF):
    """A frozen dataclass that is a `PSF`, and whose fields are annotated with `About`."""

    _DIMENSIONS: ClassVar[tuple[int, ...]] = (2,)
    # The arguments that forms show after all others.
    _LISTED_LAST: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        self._set_checked(arguments(self))

    def resolve(self, ndim: int, pixel_size: tuple[float, ...] | None) -> Self | UnknownPSF:
        """The PSF for an image with `ndim` spatial axes, or a request to estimate what is open."""
        require_dimensions(type(self), ndim)
        fwhm = arguments(self).get("fwhm")
        return changed(self, fwhm=widths_for(fwhm, ndim)) if fwhm else self

    @classmethod
    @cache
    def _parameters(cls: Any) -> dict[str, Parameter]:
        """The arguments of the constructor, by name."""
        signature, parameters = inspect.signature(cls).parameters, {}
        for field in fields(cls):
            annotation, about = get_args(field.type)
            name, check = about.argument or field.name, about.check
            required = signature[name].default is inspect.Parameter.empty
            parameters[name] = Parameter(
                name,
                about.title or name.replace("_", " "),
                about.unit,
                about.help,
                default=None if required else signature[name].default,
                required=required,
                field=field.name,
                check=check if callable(check) else number_between(check[0], check[1], about.unit),
                nullable=type(None) in get_args(annotation),
            )
        order = sorted(signature, key=lambda name: name in cls._LISTED_LAST)
        return {name: parameters[name] for name in order}

    def _set_checked(self, given: Mapping[str, Any]) -> None:
        """Set each field from the constructor's argument for it."""
        for name, parameter in self._parameters().items():
            unset = given[name] is None and parameter.nullable
            self._set(**{parameter.field: None if unset else parameter.check(name, given[name])})


class EveryAxis(tuple[float, ...]):
    """One width given for all axes. It reads as two until the image's dimension is known."""

    def __repr__(self) -> str:
        return repr(self[0])


def arguments(model: Any) -> dict[str, Any]:
    """The arguments that make `model` again."""
    parameters = model._parameters().values()
    return {parameter.name: getattr(model, parameter.field) for parameter in parameters}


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
        defined = " or ".join(f"{count}-D" for count in model._DIMENSIONS)
        text = 'psf "{name}" is {defined} but the image has {ndim} spatial axes; pass '
        text += '{psf="gaussian"} or an array, or change {axes}'
        raise Fault.MISMATCH.naming(text, name=name_of(model), defined=defined, ndim=ndim)


def checked_widths(name: str, value: object) -> tuple[float, ...]:
    """FWHMs in pixels, from one number or one for each axis."""
    widths = value if isinstance(value, EveryAxis) else _WIDTHS(name, value)
    return widths if isinstance(widths, tuple) else EveryAxis((widths, widths))


def widths_for(fwhm: tuple[float, ...], ndim: int) -> tuple[float, ...]:
    """One width for each of `ndim` axes."""
    if isinstance(fwhm, EveryAxis):
        return fwhm[:1] * ndim
    if len(fwhm) != ndim:
        text = "psf has {count} widths but the image has {ndim} spatial axes; pass one width or "
        raise Fault.MISMATCH.naming(text + "{ndim}, or change {axes}", count=len(fwhm), ndim=ndim)
    return fwhm


def checked_sizes(name: str, value: object) -> tuple[float, ...] | None:
    """Pixel sizes, from None, one number or one for each axis."""
    sizes: float | tuple[float, ...] | None = _SIZES(name, value)
    return (sizes,) if isinstance(sizes, float) else sizes


def pixel_size_for(sizes: tuple[float, ...], ndim: int) -> tuple[float, ...]:
    """One size for each of `ndim` axes. A single size does not serve a stack, whose Z differs."""
    if len(sizes) == 1 and ndim < 3:
        return sizes * ndim
    if len(sizes) != ndim:
        text = "{pixel_size} is {sizes!s:.80} but the psf needs {n} values; pass them along {each}"
        raise Fault.MISMATCH.naming(text, sizes=sizes, n=ndim, each="ZYX"[-ndim:])
    return sizes


Widths = Annotated[
    tuple[float, ...],
    About("px", checked_widths, "Full width at half maximum, for all axes or each.", "FWHM"),
]
# For a model whose `fwhm` is a property, since it may follow from the optics.
WidthsOrOptics = Annotated[
    tuple[float, ...] | None,
    About("px", checked_widths, "Widths, in place of the optics.", "FWHM", argument="fwhm"),
]
