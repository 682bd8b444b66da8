"""The PSF of a point-scanning confocal microscope."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Annotated

from napari_surelet.errors import Message
from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.diffraction import AIRY_UNIT, Optics
from napari_surelet.psf.microscope import EMISSION, checked_wavelength
from napari_surelet.psf.parametric import About
from napari_surelet.psf.radial import disc_means, radii
from napari_surelet.psf.stretchable import Stretchable

# Excitation over emission wavelength for common dyes, such as 488 over 520 nm.
USUAL_EXCITATION = 0.93
# In Airy units. A wider pinhole no longer makes sections.
WIDEST_PINHOLE = 10.0
# From this pinhole on, a section is over four times as thick as at 1 Airy unit.
OPEN_PINHOLE = 5.0
LASER = About("µm", checked_wavelength, "Of the laser.")
PINHOLE = About("AU", (0, WIDEST_PINHOLE), "Its diameter in Airy units.")

OPEN = Message(
    "The pinhole is wide open, so the image keeps much light from out of focus; close it to 1 Airy "
    "unit for sharper sections.",
    "open-pinhole",
)


@dataclass(frozen=True, init=False, repr=False)
class Confocal(Stretchable):
    """The focus of the laser times the light that passes the pinhole, in 3-D or the focal plane.

    Give the optics, or `fwhm` alone. With neither, the widths are estimated from the image.

    Parameters
    ----------
    na, wavelength, immersion_index, sample_index, depth, spherical, pixel_size, refine, fwhm
        As for `Widefield`; `wavelength` is that of the emitted light.
    excitation
        The laser's wavelength in micrometres. By default 0.93 times `wavelength`.
    pinhole
        Its diameter in Airy units, of 1.22 `wavelength` / `na` in the sample.
    """

    _SHAPE = ("spherical", "pinhole")

    wavelength: Annotated[float | None, EMISSION]
    excitation: Annotated[float | None, LASER]
    pinhole: Annotated[float, PINHOLE]

    def __init__(
        self,
        na: float | None = None,
        wavelength: float | None = None,
        *,
        excitation: float | None = None,
        pinhole: float = 1.0,
        immersion_index: float | None = None,
        sample_index: float | None = None,
        depth: float = 0.0,
        spherical: float = 0.0,
        pixel_size: float | Sequence[float] | None = None,
        refine: bool = False,
        fwhm: float | Sequence[float] | None = None,
    ) -> None:
        self._set_checked(locals())
        self._check_optics()

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, and what limits the result."""
        return (*super().notes, *[OPEN] * (self.pinhole >= OPEN_PINHOLE))

    @cached_property
    def _optics(self) -> Optics:
        return behind_pinhole(self._objective(self.wavelength), self.excitation, self.pinhole)


def behind_pinhole(objective: Optics, excitation: float | None, pinhole: float) -> Optics:
    """The optics of an objective that is lit by a laser, at its usual wavelength by default."""
    excitation = excitation or USUAL_EXCITATION * objective.wavelength
    return ConfocalOptics(**asdict(objective), excitation=excitation, pinhole=pinhole)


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
