"""The table of PSF families, and the step from what a user passes to a PSF, known or not."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from napari_surelet.errors import Fault, InputError, chosen
from napari_surelet.psf import airy, anisotropic, defocus, gaussian, jinc, moffat, motion
from napari_surelet.psf.airy import Airy
from napari_surelet.psf.anisotropic import Anisotropic
from napari_surelet.psf.confocal import Confocal
from napari_surelet.psf.defocus import Defocus
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.interpolation import resampled
from napari_surelet.psf.jinc import Jinc
from napari_surelet.psf.light_sheet import LightSheet
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.microscope import Microscope
from napari_surelet.psf.model import PSF, normalised
from napari_surelet.psf.moffat import EllipticalMoffat, Moffat
from napari_surelet.psf.motion import Motion
from napari_surelet.psf.parametric import (
    Parameter,
    ParametricPSF,
    arguments,
    changed,
    require_dimensions,
)
from napari_surelet.psf.parametrization import Parametrization, UnknownPSF
from napari_surelet.psf.spinning_disk import SpinningDisk
from napari_surelet.psf.sted import STED
from napari_surelet.psf.stretchable import by_widths
from napari_surelet.psf.two_photon import TwoPhoton
from napari_surelet.psf.varying import VaryingPSF
from napari_surelet.psf.widefield import Widefield


@dataclass(frozen=True)
class Family:
    """A kind of PSF."""

    model: type[ParametricPSF]
    title: str
    """Its name within a sentence."""
    parametrization: Callable[..., Parametrization]
    """For so many dimensions, its members or the nearest that an image alone can tell apart."""

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The arguments of the model, in order."""
        return self.model._parameters()

    @property
    def is_microscope(self) -> bool:
        """Whether its model takes the optics that a microscope's file states."""
        return "na" in self.parameters


FAMILIES: Mapping[str, Family] = {
    "gaussian": Family(Gaussian, "Gaussian", gaussian.parametrization),
    "jinc": Family(Jinc, "jinc", jinc.parametrization),
    "anisotropic": Family(Anisotropic, "elliptical Gaussian", anisotropic.parametrization),
    "moffat": Family(Moffat, "Moffat", moffat.parametrization),
    "elliptical-moffat": Family(EllipticalMoffat, "elliptical Moffat", moffat.elliptical),
    "defocus": Family(Defocus, "defocus disc", defocus.parametrization),
    "motion": Family(Motion, "motion blur", motion.parametrization),
    "airy": Family(Airy, "Airy", airy.parametrization),
    "widefield": Family(Widefield, "widefield", partial(by_widths, Widefield)),
    "confocal": Family(Confocal, "confocal", partial(by_widths, Confocal)),
    "spinning-disk": Family(SpinningDisk, "spinning-disk", partial(by_widths, Confocal)),
    # The square of a focus is what a closed pinhole makes.
    "two-photon": Family(TwoPhoton, "two-photon", partial(by_widths, Confocal, pinhole=0)),
    "light-sheet": Family(LightSheet, "light-sheet", gaussian.parametrization),
    "sted": Family(STED, "STED", partial(by_widths, Confocal)),
}
MEASURED = "measured"


@dataclass(frozen=True)
class AutoWithOptics:
    """``"auto"`` for an image whose file names its microscope. No PSF is narrower than its own."""

    microscopes: tuple[Microscope, ...]
    """The likeliest, and then any narrower one that the file does not rule out."""
    widefield: bool | None = None
    """Whether the microscope lets all out-of-focus light pass, if the file says."""

    def resolve(self, ndim: int, pixel_size: tuple[float, ...] | None) -> UnknownPSF:
        """The request for such voxels. Optics that make no sense on them are no evidence."""
        request = replace(_unknown("auto", ndim), widefield=self.widefield)
        with suppress(InputError):
            optics = tuple(cast(PSF, it.resolve(ndim, pixel_size)) for it in self.microscopes)
            return replace(request, optics=optics)
        return request


def family_name(psf: object) -> str:
    """The name of the family that a model belongs to, or `MEASURED`."""
    return next((name for name in FAMILIES if type(psf) is FAMILIES[name].model), MEASURED)


def resolve_psf(
    psf: Any, ndim: int, pixel_size: tuple[float, ...] | None = None
) -> PSF | UnknownPSF:
    """A PSF with `ndim` axes, or an unknown one to estimate.

    `psf` is "auto", a family name, a model or an array.
    """
    if isinstance(psf, str):
        return _unknown(psf, ndim)
    if isinstance(psf, type):
        raise Fault.INVALID(f"psf is the class {psf.__name__}; call it, as in Gaussian(fwhm=3)")
    if isinstance(psf, ParametricPSF | Measured | VaryingPSF | AutoWithOptics):
        return cast(PSF | UnknownPSF, psf.resolve(ndim, pixel_size))
    if hasattr(psf, "kernel") and isinstance(psf, PSF):
        return Measured(psf.kernel(), background=0).resolve(ndim, pixel_size)
    return Measured(psf).resolve(ndim, pixel_size)


def stretched(model: Any, factor: float) -> PSF:
    """A uniform PSF that is `factor` times as many pixels wide, in its own family."""
    if isinstance(model, Measured):
        kernel = np.maximum(resampled(model.array, np.full(model.array.ndim, 1 / factor)), 0)
        return Measured.from_kernel(normalised(kernel).astype(np.float32))
    parameters = model._parameters()
    factors = {name: factor for name in parameters if parameters[name].unit == "px"}
    factors["pixel_size"] = 1 / factor
    changes = {
        name: np.multiply(value, factors[name])
        for name, value in arguments(model).items()
        if value and name in factors
    }
    return cast(PSF, changed(model, **changes))


def _unknown(name: str, ndim: int) -> UnknownPSF:
    key = chosen("psf", name, ["auto", *FAMILIES])
    if key != "auto":
        require_dimensions(FAMILIES[key].model, ndim)
    return UnknownPSF(key)
