"""The PSF of a point-scanning confocal microscope."""

from dataclasses import KW_ONLY, asdict, dataclass
from functools import cached_property
from typing import Annotated

from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.diffraction import AIRY_UNIT, Optics
from napari_surelet.psf.microscope import EMISSION, Microscope, checked_wavelength
from napari_surelet.psf.parametric import About
from napari_surelet.psf.radial import disc_means, radii

# Excitation over emission wavelength for common dyes, such as 488 over 520 nm.
USUAL_EXCITATION = 0.93
# In Airy units. A wider pinhole no longer makes sections.
WIDEST_PINHOLE = 10.0


@dataclass(frozen=True, repr=False)
class Confocal(Microscope):
    """The focus of the laser times the light that passes the pinhole, in 3-D or the focal plane.

    Parameters
    ----------
    na, wavelength, immersion_index, sample_index, depth, spherical, pixel_size, refine
        As for `Widefield`; `wavelength` is that of the emitted light.
    excitation
        The laser's wavelength in micrometres. By default 0.93 times `wavelength`.
    pinhole
        Its diameter in Airy units, of 1.22 `wavelength` / `na` in the sample.
    """

    wavelength: Annotated[float, EMISSION]
    _: KW_ONLY
    excitation: Annotated[float | None, About("µm", checked_wavelength, "Of the laser.")] = None
    pinhole: Annotated[float, About("AU", (0, WIDEST_PINHOLE), "Its diameter in Airy units.")] = 1.0

    @cached_property
    def _optics(self) -> Optics:
        objective = asdict(self._objective(self.wavelength))
        excitation = self.excitation or USUAL_EXCITATION * self.wavelength
        return ConfocalOptics(**objective, excitation=excitation, pinhole=self.pinhole)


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
