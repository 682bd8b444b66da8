"""The PSF of a light-sheet microscope."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Annotated

from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.diffraction import Optics
from napari_surelet.psf.microscope import EMISSION, Microscope
from napari_surelet.psf.parametric import About


@dataclass(frozen=True, repr=False)
class LightSheet(Microscope):
    """The widefield PSF of the detection objective, within a Gaussian sheet at its focus.

    Parameters
    ----------
    thickness
        The sheet's FWHM in micrometres. At its waist that is 0.375 times its wavelength over the
        aperture of its beam.
    na, wavelength, immersion_index, sample_index, depth, spherical, pixel_size, refine
        As for `Widefield`.
    """

    wavelength: Annotated[float, EMISSION]
    thickness: Annotated[float, About("µm", (0.2, 100), "The FWHM of the sheet of light.")]

    @cached_property
    def _optics(self) -> Optics:
        return SheetOptics(**asdict(self._objective(self.wavelength)), thickness=self.thickness)


@dataclass(frozen=True)
class SheetOptics(Optics):
    """The image of the emission, times a Gaussian sheet of light whose FWHM is `thickness`.

    See Engelbrecht and Stelzer 2006, "Resolution enhancement in a light-sheet-based microscope".
    """

    thickness: float = math.inf

    def _profiles(self, stage: Floats, reach: float) -> Floats:
        sheet = 0.5 ** (2 * (stage - self._objective_focus) / self.thickness) ** 2
        return super()._profiles(stage, reach) * sheet[:, None]
