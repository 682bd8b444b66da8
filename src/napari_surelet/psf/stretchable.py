"""Microscopes whose PSF may be given by its widths alone, and so be estimated without optics."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from napari_surelet.errors import Fault
from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf import gaussian, voxels
from napari_surelet.psf.diffraction import Optics
from napari_surelet.psf.microscope import Microscope
from napari_surelet.psf.parametric import (
    WidthsOrOptics,
    arguments,
    changed,
    name_of,
    require_dimensions,
    widths_for,
)
from napari_surelet.psf.parametrization import Parametrization, UnknownPSF

# With widths alone, this objective's PSF is stretched to them: its shape depends little on the
# aperture's angle. Stored PSFs rely on it, so it cannot change.
TYPICAL = Optics(na=1.2, wavelength=0.5, immersion=1.5, sample=1.5)


@dataclass(frozen=True, init=False, repr=False)
class Stretchable(Microscope):
    """A microscope that takes optics, or `fwhm`, or neither."""

    # The arguments that go with optics and with widths alike.
    _SHAPE: ClassVar[tuple[str, ...]]

    widths: WidthsOrOptics

    @property
    def fwhm(self) -> tuple[float, ...]:
        """Extent in pixels of the part above half the peak, before the pixels blur it."""
        return self.widths or super().fwhm

    def resolve(self, ndim: int, pixel_size: tuple[float, ...] | None) -> Self | UnknownPSF:
        """The PSF for such voxels, or a request to estimate what is left open."""
        require_dimensions(type(self), ndim)
        if self.widths:
            stated = changed(self, fwhm=widths_for(self.widths, ndim))
            voxels.reach(stated._optics, stated._voxel)
            return stated
        if self.na is None:
            given = ((name, getattr(self, name)) for name in self._SHAPE)
            return UnknownPSF(name_of(type(self)), shape=tuple(given))
        return super().resolve(ndim, pixel_size)

    def _check_optics(self) -> None:
        """Refuse impossible optics, or any beside widths."""
        given = [name for name, it in arguments(self).items() if it and name not in self._SHAPE]
        if self.widths and given != ["fwhm"]:
            name = type(self).__name__
            raise Fault.CONFLICT(f"{name} has both fwhm and {given[0]}; pass widths or optics")
        if self.widths:
            require_dimensions(type(self), len(self.widths))
        elif set(given) - {"pixel_size", "refine"}:
            _ = self._optics

    def _objective(self, wavelength: float | None) -> Optics:
        if self.widths:
            return replace(TYPICAL, spherical=self.spherical)
        return super()._objective(wavelength)

    @property
    def _voxel(self) -> tuple[float, ...]:
        # The optical width over the FWHM in pixels is the size of a voxel.
        return voxels.widths(self._optics, self.widths) if self.widths else super()._voxel


def by_widths(model: Callable[..., Stretchable], ndim: int, **shape: Any) -> Parametrization:
    """A microscope's PSFs by the logarithms of their axial and lateral width."""
    width_of_axis, optics = [0, 1, 1] if ndim == 3 else [0, 0], model(fwhm=1, **shape)._optics

    def transfer(frequencies: Floats) -> Callable[[Floats], Floats]:
        on_voxels = voxels.transfer(frequencies)

        def squared_otf(numbers: Floats) -> Floats:
            return on_voxels(optics, voxels.widths(optics, tuple(np.exp(numbers[width_of_axis]))))

        return squared_otf

    return replace(
        gaussian.parametrization(ndim),
        build=lambda numbers: model(fwhm=np.exp(numbers[width_of_axis]).tolist(), **shape),
        transfer=transfer,
    )
