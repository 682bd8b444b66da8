"""The PSF of a spinning-disk confocal microscope."""

import math
from dataclasses import KW_ONLY, asdict, dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.confocal import LASER, WIDEST_PINHOLE, ConfocalOptics, behind_pinhole
from napari_surelet.psf.diffraction import Optics
from napari_surelet.psf.microscope import EMISSION, Microscope
from napari_surelet.psf.parametric import About
from napari_surelet.psf.radial import hankel, radii

# In widths of the Airy disc, how far the light in a plane is summed. The rest is under 0.5 %.
ALL_LIGHT = 40


@dataclass(frozen=True, repr=False)
class SpinningDisk(Microscope):
    """A confocal PSF on a camera, with the haze that passes the neighbouring pinholes.

    Parameters
    ----------
    na, wavelength, excitation, pinhole
        As for `Confocal`. A pinhole of 50 µm behind a 100x objective of NA 1.4 is 1.1 Airy units.
    spacing
        The distance between the pinholes, in their diameters. It is 5 for pinholes of 50 µm that
        are 250 µm apart.
    immersion_index, sample_index, depth, spherical, pixel_size, refine
        As for `Widefield`.
    """

    wavelength: Annotated[float, EMISSION]
    _: KW_ONLY
    excitation: Annotated[float | None, LASER] = None
    pinhole: Annotated[float, About("AU", (0.1, WIDEST_PINHOLE), "Its diameter in Airy units.")] = 1
    spacing: Annotated[float, About("", (1.5, 50), "Of the pinholes, in their diameters.")] = 5.0

    @cached_property
    def _optics(self) -> Optics:
        confocal = behind_pinhole(self._objective(self.wavelength), self.excitation, self.pinhole)
        return DiskOptics(**asdict(confocal), spacing=self.spacing)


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
