"""The PSF of a widefield fluorescence microscope."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Annotated, Self

import numpy as np

from napari_surelet.errors import Fault
from napari_surelet.metadata.validation import number_between
from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf import gaussian, voxels
from napari_surelet.psf.diffraction import Optics
from napari_surelet.psf.microscope import EMISSION, Microscope
from napari_surelet.psf.model import MAX_KERNEL_SIZE, MOST_VALUES, PSF
from napari_surelet.psf.parametric import (
    About,
    WidthsOrOptics,
    arguments,
    changed,
    require_dimensions,
    widths_for,
)
from napari_surelet.psf.parametrization import Parametrization, UnknownPSF
from napari_surelet.psf.varying import local_psfs, mapped

# With widths alone, this objective's PSF is stretched to them: its shape depends little on the
# aperture's angle. Stored PSFs rely on it, so it cannot change.
TYPICAL = Optics(na=1.2, wavelength=0.5, immersion=1.5, sample=1.5)
# The arguments that go with optics and with widths alike.
SHAPE = ("spherical", "reach")
# In planes. From farther away, next to no light stays within the kernel's sides.
MOST_REACH = 255
_PLANES = number_between(1, MOST_REACH, "planes")
REACH = About(
    "planes",
    lambda name, value: round(_PLANES(name, value)),
    "Of the kernel from its focus, if not the stack's.",
)


@dataclass(frozen=True, init=False, repr=False)
class Widefield(Microscope):
    """The PSF of a widefield microscope in 3-D, or in its focal plane.

    Give the optics, or `fwhm` alone. With neither, the widths are estimated from the image.

    Parameters
    ----------
    na
        Numerical aperture of the objective.
    wavelength
        That of the emitted light in micrometres. A value such as 520 is read as nanometres.
    immersion_index
        By default that of air, water or oil, whichever is usual for `na`.
    sample_index
        By default that of the immersion.
    depth
        Micrometres from the coverslip to the structures of interest; with unlike indices it
        causes spherical aberration. Negative if the stack runs towards the coverslip.
    spherical
        Further spherical aberration: the rms of Zernike's primary term, in wavelengths.
    pixel_size
        Micrometres along YX or ZYX, where Z is the step of the stage. By default the image's.
    refine
        Estimate the effective aperture from the image, up to `na`, and in a stack `spherical`.
    fwhm
        In place of the optics, the full width at half maximum in pixels along each axis.
    reach
        How many planes the kernel has to each side of its focus. By default it reaches through the
        stack that the adaptive method restores, and else 8 FWHM.

    Examples
    --------
    >>> Widefield(1.4, 0.52, pixel_size=(0.2, 0.08, 0.08)).kernel().ndim
    3
    """

    wavelength: Annotated[float | None, EMISSION]
    widths: WidthsOrOptics
    reach: Annotated[int | None, REACH]

    def __init__(
        self,
        na: float | None = None,
        wavelength: float | None = None,
        *,
        immersion_index: float | None = None,
        sample_index: float | None = None,
        depth: float = 0.0,
        spherical: float = 0.0,
        pixel_size: float | Sequence[float] | None = None,
        refine: bool = False,
        fwhm: float | Sequence[float] | None = None,
        reach: int | None = None,
    ) -> None:
        self._set_checked(locals())
        given = [name for name, value in arguments(self).items() if value and name not in SHAPE]
        if self.widths and given != ["fwhm"]:
            raise Fault.CONFLICT(f"Widefield has both fwhm and {given[0]}; pass widths or optics")
        if self.widths:
            require_dimensions(Widefield, len(self.widths))
        elif set(given) - {"pixel_size", "refine"}:
            self._objective(self.wavelength)

    @property
    def fwhm(self) -> tuple[float, ...]:
        """Extent in pixels of the part above half the peak, before the pixels blur it."""
        return self.widths or super().fwhm

    def kernel(self) -> Floats:
        """The PSF as an array: odd-sized, centred and summing to 1."""
        return voxels.kernel(self._optics, self._voxel, self.reach).copy()

    def resolve(self, ndim: int, pixel_size: tuple[float, ...] | None) -> Self | UnknownPSF:
        """The PSF for such voxels, or a request to estimate what is left open."""
        require_dimensions(Widefield, ndim)
        if self.widths:
            stated = changed(self, fwhm=widths_for(self.widths, ndim))
            voxels.reach(stated._optics, stated._voxel)
            return stated
        if self.na is None:
            return UnknownPSF("widefield", (parametrization(ndim),))
        return super().resolve(ndim, pixel_size)

    @cached_property
    def _optics(self) -> Optics:
        if self.widths:
            return replace(TYPICAL, spherical=self.spherical)
        return self._objective(self.wavelength)

    @property
    def _voxel(self) -> tuple[float, ...]:
        # The optical width over the FWHM in pixels is the size of a voxel.
        return voxels.widths(self._optics, self.widths) if self.widths else super()._voxel


def through_stack(psf: PSF, depth: int) -> PSF:
    """A widefield PSF with no stated reach gets one through `depth` planes. Others pass."""
    models = [it for it in local_psfs(psf) if isinstance(it, Widefield) and not it.reach]
    if len(models) < len(local_psfs(psf)):
        return psf
    usual, *sides = np.max([voxels.reach(it._optics, it._voxel) for it in models], axis=0).tolist()
    room = min(MAX_KERNEL_SIZE, MOST_VALUES // len(models)) // math.prod(2 * n + 1 for n in sides)
    reach = min(max(depth - 1, usual), MOST_REACH, (room - 1) // 2)
    return mapped(psf, partial(changed, reach=reach))


def parametrization(ndim: int) -> Parametrization:
    """Widefield PSFs by the logarithms of their axial and lateral width."""
    width_of_axis = [0, 1, 1] if ndim == 3 else [0, 0]

    def transfer(frequencies: Floats) -> Callable[[Floats], Floats]:
        on_voxels = voxels.transfer(frequencies)

        def squared_otf(numbers: Floats) -> Floats:
            return on_voxels(TYPICAL, voxels.widths(TYPICAL, tuple(np.exp(numbers[width_of_axis]))))

        return squared_otf

    return replace(
        gaussian.parametrization(ndim),
        build=lambda numbers: Widefield(fwhm=np.exp(numbers[width_of_axis]).tolist()),
        transfer=transfer,
    )
