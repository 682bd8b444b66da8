"""How each kind of microscope lights its sample, and what it detects of the light that returns."""

import math
from dataclasses import dataclass

import numpy as np

from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.diffraction import AIRY_UNIT, Optics
from napari_surelet.psf.radial import disc_means, hankel, radii

# In widths of the Airy disc, how far the light in a plane is summed. The rest is under 0.5 %.
ALL_LIGHT = 40


@dataclass(frozen=True)
class ConfocalOptics(Optics):
    """The focus of a laser, times the light that passes a pinhole.

    `pinhole` is a diameter in Airy units of the emitted light.
    """

    excitation: float = 0.0
    pinhole: float = 0.0

    @property
    def cutoff(self) -> float:
        return sum(2 * self.aperture / each for each in (self.wavelength, self.excitation))

    @property
    def sections(self) -> float:
        return self.pinhole

    @property
    def _radius(self) -> float:
        return self.pinhole * AIRY_UNIT * self.wavelength / self.na / 2

    def _profiles(self, stage: Floats, reach: float) -> Floats:
        near = radii(reach, self.step)
        detected = self._within(self._radius, self.wavelength, stage, near)
        return self._intensity(self.excitation, stage, near) * detected

    def _within(self, radius: float, wavelength: float, stage: Floats, near: Floats) -> Floats:
        """The mean intensity over a disc around each of some distances from the axis."""
        light = self._intensity(wavelength, stage, radii(near[-1] + radius, self.step))
        return disc_means(light, radius / self.step, len(near))


@dataclass(frozen=True)
class DiskOptics(ConfocalOptics):
    """The image of the emission, times the laser's focus under all pinholes of a spinning disk.

    The pinholes are `spacing` diameters apart on a hexagonal lattice. All but the nearest are
    spread evenly over the disk beyond its own cell.
    """

    spacing: float = 5.0

    @property
    def sections(self) -> float:
        return math.inf

    def _profiles(self, stage: Floats, reach: float) -> Floats:
        near, own = radii(reach, self.step), self._radius
        cell = own * self.spacing * math.sqrt(2 * math.sqrt(3) / math.pi)
        inner, outer = (self._within(it, self.excitation, stage, near) for it in (own, cell))
        far = radii(ALL_LIGHT * self.wavelength / self.aperture, self.step)
        focus = np.array([self.depth * self.immersion / self.sample])
        total = 2 * self.step**2 * hankel(self._intensity(self.excitation, focus, far), np.zeros(1))
        crosstalk = np.maximum(total / cell**2 - outer, 0)
        return self._intensity(self.wavelength, stage, near) * (inner + crosstalk)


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
        focus = np.array([self._plain._axial[0]])
        ring = radii(self.depletion / self.aperture, self.step)
        crest = self._intensity(self.depletion, focus, ring, vortex=True).max()
        return np.asarray(
            super()._profiles(stage, reach) * 0.5 ** (self.saturation * doughnut / crest)
        )


@dataclass(frozen=True)
class TwoPhotonOptics(Optics):
    """The square of the focus of a laser of this `wavelength` (Zipfel, Williams and Webb 2003)."""

    @property
    def cutoff(self) -> float:
        return 2 * super().cutoff

    @property
    def sections(self) -> float:
        return 0.0

    def _profiles(self, stage: Floats, reach: float) -> Floats:
        return super()._profiles(stage, reach) ** 2


@dataclass(frozen=True)
class SheetOptics(Optics):
    """The image of the emission, times a Gaussian sheet of light whose FWHM is `thickness`.

    See Engelbrecht and Stelzer 2006, "Resolution enhancement in a light-sheet-based microscope".
    """

    thickness: float = math.inf

    def _profiles(self, stage: Floats, reach: float) -> Floats:
        sheet = 0.5 ** (2 * (stage - self._plain._axial[0]) / self.thickness) ** 2
        return super()._profiles(stage, reach) * sheet[:, None]
