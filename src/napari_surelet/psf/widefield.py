"""The PSF of a widefield fluorescence microscope."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated

import numpy as np

from napari_surelet.metadata.validation import number_between
from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf import voxels
from napari_surelet.psf.diffraction import Optics
from napari_surelet.psf.microscope import EMISSION
from napari_surelet.psf.model import MAX_KERNEL_SIZE, MOST_VALUES, PSF
from napari_surelet.psf.parametric import (
    About,
    changed,
)
from napari_surelet.psf.stretchable import Stretchable
from napari_surelet.psf.varying import local_psfs, mapped

# In planes. From farther away, next to no light stays within the kernel's sides.
MOST_REACH = 255
_PLANES = number_between(1, MOST_REACH, "planes")
REACH = About(
    "planes",
    lambda name, value: round(_PLANES(name, value)),
    "Of the kernel from its focus, if not the stack's.",
)


@dataclass(frozen=True, init=False, repr=False)
class Widefield(Stretchable):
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

    _SHAPE = ("spherical", "reach")

    wavelength: Annotated[float | None, EMISSION]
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
        self._check_optics()

    def kernel(self) -> Floats:
        """The PSF as an array: odd-sized, centred and summing to 1."""
        return voxels.kernel(self._optics, self._voxel, self.reach).copy()

    @cached_property
    def _optics(self) -> Optics:
        return self._objective(self.wavelength)


def through_stack(psf: PSF, depth: int) -> PSF:
    """A widefield PSF with no stated reach gets one through `depth` planes. Others pass."""
    models = [it for it in local_psfs(psf) if isinstance(it, Widefield) and not it.reach]
    if len(models) < len(local_psfs(psf)):
        return psf
    usual, *sides = np.max([voxels.reach(it._optics, it._voxel) for it in models], axis=0).tolist()
    room = min(MAX_KERNEL_SIZE, MOST_VALUES // len(models)) // math.prod(2 * n + 1 for n in sides)
    reach = min(max(depth - 1, usual), MOST_REACH, (room - 1) // 2)
    return mapped(psf, partial(changed, reach=reach))
