"""The PSF of a STED microscope with a doughnut."""

import math
from dataclasses import KW_ONLY, asdict, dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.confocal import LASER, PINHOLE, ConfocalOptics, behind_pinhole
from napari_surelet.psf.diffraction import Optics
from napari_surelet.psf.microscope import EMISSION, Microscope, checked_wavelength
from napari_surelet.psf.parametric import About
from napari_surelet.psf.radial import radii

# Depletion over emission wavelength for common dyes, such as 775 over 660 nm.
USUAL_DEPLETION = 1.17


@dataclass(frozen=True, repr=False)
class STED(Microscope):
    """A confocal PSF that a doughnut of pulsed light narrows along Y and X.

    Parameters
    ----------
    na, wavelength, excitation, pinhole
        As for `Confocal`.
    saturation
        The intensity at the doughnut's crest, over the one that halves the fluorescence.
    depletion
        The doughnut's wavelength in micrometres. By default 1.17 times `wavelength`.
    immersion_index, sample_index, depth, spherical, pixel_size, refine
        As for `Widefield`.
    """

    wavelength: Annotated[float, EMISSION]
    saturation: Annotated[
        float, About("", (0, 200), "The doughnut's crest over the dye's saturation intensity.")
    ]
    _: KW_ONLY
    excitation: Annotated[float | None, LASER] = None
    pinhole: Annotated[float, PINHOLE] = 1.0
    depletion: Annotated[float | None, About("µm", checked_wavelength, "Of the doughnut.")] = None

    @cached_property
    def _optics(self) -> Optics:
        depletion = self.depletion or USUAL_DEPLETION * self.wavelength
        confocal = behind_pinhole(self._objective(self.wavelength), self.excitation, self.pinhole)
        return StedOptics(**asdict(confocal), depletion=depletion, saturation=self.saturation)


@dataclass(frozen=True)
class StedOptics(ConfocalOptics):
    """A confocal focus that a doughnut of pulsed light depletes.

    At the doughnut's crest the fluorescence is halved `saturation` times (Harke and others 2008,
    "Resolution scaling in STED microscopy").
    """

    depletion: float = 0.0
    saturation: float = 0.0

    @property
    def cutoff(self) -> float:
        # No frequency is cut off, but the spot is this much narrower at most.
        return super().cutoff * math.sqrt(1 + self.saturation)

    def _profiles(self, stage: Floats, reach: float) -> Floats:
        doughnut = self._intensity(self.depletion, stage, radii(reach, self.step), vortex=True)
        focus = np.array([self._objective_focus])
        ring = radii(self.depletion / self.aperture, self.step)
        crest = self._intensity(self.depletion, focus, ring, vortex=True).max()
        return np.asarray(
            super()._profiles(stage, reach) * 0.5 ** (self.saturation * doughnut / crest)
        )
