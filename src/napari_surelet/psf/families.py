"""The table of PSF families, and the step from what a user passes to a PSF or a request."""

import dataclasses
import difflib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from napari_surelet.errors import InputError
from napari_surelet.psf import airy, anisotropic, gaussian, jinc, moffat, widefield
from napari_surelet.psf.airy import Airy
from napari_surelet.psf.anisotropic import Anisotropic
from napari_surelet.psf.confocal import Confocal
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.jinc import Jinc
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF
from napari_surelet.psf.moffat import EllipticalMoffat, Moffat
from napari_surelet.psf.parametrization import Parametrization, UnknownPSF
from napari_surelet.psf.widefield import Widefield


class Model(PSF, Protocol):
    """A PSF as the user states it, before it has met an image."""

    def resolve(self, ndim: int, pixel_size: tuple[float, ...] | None) -> PSF | UnknownPSF:
        """The PSF for such an image, or a request to estimate what the model leaves open."""


@dataclass(frozen=True)
class Parameter:
    """A field of a model, as a form or a command line shows it."""

    name: str
    unit: str
    default: object
    """None where the field has no default, or may be left open."""
    required: bool = False
    help: str = ""


@dataclass(frozen=True)
class Family:
    """A kind of PSF.

    Attributes
    ----------
    model
        A frozen dataclass that follows `Model`, with a "unit" and a line of "help" in the
        metadata of each field.
    parametrization
        The family's members for an image of so many dimensions. None if the name alone is too
        little to go on; the model's `resolve` may then return a request of its own.
    auto
        The dimensions in which "auto" tries this family.
    """

    model: type[Any]
    parametrization: Callable[[int], Parametrization] | None = None
    auto: tuple[int, ...] = ()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The arguments of the model, in order."""
        metadata = {
            field.metadata.get("argument", field.name): field.metadata
            for field in dataclasses.fields(self.model)
        }
        return tuple(
            Parameter(
                name,
                metadata[name].get("unit", ""),
                default=None if argument.default is argument.empty else argument.default,
                required=argument.default is argument.empty,
                help=metadata[name].get("help", ""),
            )
            for name, argument in inspect.signature(self.model).parameters.items()
        )


FAMILIES: Mapping[str, Family] = {
    "gaussian": Family(Gaussian, gaussian.parametrization, auto=(1, 2, 3)),
    "jinc": Family(Jinc, jinc.parametrization, auto=(2,)),
    "anisotropic": Family(Anisotropic, anisotropic.parametrization, auto=(2,)),
    "moffat": Family(Moffat, moffat.parametrization, auto=(2,)),
    "elliptical-moffat": Family(EllipticalMoffat, moffat.elliptical_parametrization, auto=(2,)),
    "airy": Family(Airy, airy.parametrization),
    "widefield": Family(Widefield, widefield.parametrization),
    "confocal": Family(Confocal),
}


def resolve_psf(
    psf: Any, ndim: int, pixel_size: tuple[float, ...] | None = None
) -> PSF | UnknownPSF:
    """A PSF with `ndim` axes, or a request to estimate one.

    `psf` is "auto", a family name, a model or an array.
    """
    if isinstance(psf, str):
        return _request(psf, ndim)
    if isinstance(psf, type):
        raise InputError(f"psf is the class {psf.__name__}; call it, as in Gaussian(fwhm=3)")
    models: list[type[Any]] = [Measured, *(family.model for family in FAMILIES.values())]
    if any(isinstance(psf, model) for model in models):
        resolved: PSF | UnknownPSF = psf.resolve(ndim, pixel_size)
        return resolved
    if hasattr(psf, "kernel") and isinstance(psf, PSF):
        return Measured(psf.kernel(), background=0).resolve(ndim, pixel_size)
    return Measured(psf).resolve(ndim, pixel_size)


def _request(name: str, ndim: int) -> UnknownPSF:
    key = name.strip().lower()
    if key == "auto":
        tried = (family.parametrization for family in FAMILIES.values() if ndim in family.auto)
        return UnknownPSF(
            key, tuple(parametrization(ndim) for parametrization in tried if parametrization)
        )
    if key not in FAMILIES:
        names = ["auto", *FAMILIES]
        guess = "".join(f'did you mean "{n}"? ' for n in difflib.get_close_matches(key, names, 1))
        raise InputError(f"psf {name!r:.60} is unknown; {guess}The names are {', '.join(names)}")
    family = FAMILIES[key]
    if family.parametrization is None:
        fields = ", ".join(p.name for p in family.parameters if p.required)
        raise InputError(
            f'psf "{key}" cannot be found from the image alone; '
            f'pass {family.model.__name__}({fields}), or psf="gaussian"'
        )
    return UnknownPSF(key, (family.parametrization(ndim),))
