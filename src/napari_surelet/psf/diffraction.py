"""The image of a point in a microscope, by radius and defocus. Lengths are in micrometres.

The field is the vectorial one of Richards and Wolf (1959), carried through the interface between
immersion and sample by Fresnel's coefficients and the path difference of Gibson and Lanni (1991).
Near the coverslip, evanescent waves add light beyond the critical angle.
"""

import math
from dataclasses import astuple, dataclass, fields
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.model import half_peak_centre, half_peak_width
from napari_surelet.psf.radial import SAMPLES_PER_PERIOD, quadrature, radii

Waves: TypeAlias = NDArray[Any]
"""Complex where some of them are evanescent."""

# The first dark ring's diameter, in wavelengths over numerical aperture.
AIRY_UNIT = 1.21967
# Samples of the axial profile in each depth of field, when the focus is looked for.
SAMPLES_PER_DEPTH = 16
# In depths of field, how far a wavelength of spherical aberration spreads the focus to each side.
FOCUS_SPREAD = 14
# An evanescent wave counts until its intensity has fallen by this many factors of e.
FADED = 7.0


@dataclass(frozen=True)
class Optics:
    """An objective and a sample that is lit evenly. Each other microscope has a subclass.

    `spherical` is the rms of Zernike's primary spherical aberration, in wavelengths.
    """

    na: float
    wavelength: float
    immersion: float
    sample: float
    depth: float = 0.0
    spherical: float = 0.0

    @property
    def aperture(self) -> float:
        """The part of the numerical aperture that light from within the sample can fill."""
        decay = 4 * math.pi * abs(self.depth) / self.wavelength
        return min(self.na, math.hypot(self.sample, FADED / decay)) if decay else self.na

    @property
    def propagating(self) -> float:
        """The part of it that lies within the critical angle."""
        return min(self.na, self.sample)

    @property
    def cutoff(self) -> float:
        """The highest lateral frequency, in cycles per micrometre."""
        return 2 * self.aperture / self.wavelength

    @property
    def sections(self) -> float:
        """The pinhole, in Airy units, that would let as much out-of-focus light pass."""
        return math.inf

    @property
    def step(self) -> float:
        """The distance between the radial samples of `profiles`."""
        return 1 / (SAMPLES_PER_PERIOD * self.cutoff)

    @property
    def slope(self) -> float:
        """The radius that the cone of light gains with each unit of defocus."""
        return math.tan(math.asin(self.aperture / self.immersion))

    @property
    def depth_of_field(self) -> float:
        """The defocus of the first dark point on the axis, without aberration."""
        return self.wavelength / (self.immersion - math.sqrt(self.immersion**2 - self.aperture**2))

    @property
    def focus(self) -> float:
        """How far the stage has moved from the coverslip when the point is in focus."""
        return self._axial[0]

    @property
    def axial_fwhm(self) -> float:
        """The extent along the axis of the part above half the peak."""
        return self._axial[1]

    @cached_property
    def lateral_fwhm(self) -> float:
        """The diameter in the focal plane of the part above half the peak."""
        profile = self.profiles(np.zeros(1), 2 * self.wavelength / self.aperture)[0]
        return self.step * half_peak_width(np.r_[profile[:0:-1], profile])

    def profiles(self, defocus: Floats, reach: float) -> Floats:
        """Intensity at each defocus (rows) and at every `step` from the axis out to `reach`."""
        return self._profiles(self.focus + defocus, reach)

    @cached_property
    def _objective_focus(self) -> float:
        """`focus` under even lighting, whatever a subclass adds."""
        return Optics(*astuple(self)[: len(fields(Optics))]).focus

    @cached_property
    def _axial(self) -> tuple[float, float]:
        """The position of the stage at which the point is in focus, and the axial FWHM."""
        # Each ring of the pupil has a focus of its own; the outermost carry too little to count.
        rings = np.array([0, 0.95 * self.propagating])
        foci = self.depth * np.sqrt((self.immersion**2 - rings**2) / (self.sample**2 - rings**2))
        margin = (2 + FOCUS_SPREAD * abs(self.spherical)) * self.depth_of_field
        step = self.depth_of_field / SAMPLES_PER_DEPTH
        count = math.ceil((np.ptp(foci) / 2 + margin) / step)
        stage = foci.mean() + step * np.arange(-count, count + 1)
        profile = self._profiles(stage, 0)[:, 0]
        return float(stage[0] + step * half_peak_centre(profile)), step * half_peak_width(profile)

    def _profiles(self, stage: Floats, reach: float) -> Floats:
        return self._intensity(self.wavelength, stage, radii(reach, self.step))

    def _rings(self, count: int) -> tuple[Floats, Floats]:
        """The apertures and the areas of some rings of the pupil.

        The field is smooth in the angle within the rarer medium up to the critical ray, and beyond
        that in its rate of decay.
        """
        rarer = min(self.immersion, self.sample)
        angle, shares = quadrature(count, 0, widest := math.asin(self.propagating / rarer))
        apertures, areas = rarer * np.sin(angle), widest * shares * rarer**2 * np.sin(2 * angle)
        if not (fastest := math.sqrt(self.aperture**2 - self.propagating**2)):
            return apertures, areas
        decay, shares = quadrature(count // 2, 0, fastest)
        return np.r_[apertures, np.hypot(rarer, decay)], np.r_[areas, fastest * shares * 2 * decay]

    def _intensity(
        self, wavelength: float, stage: Floats, radius: Floats, vortex: bool = False
    ) -> Floats:
        """|I0|**2 + 2 |I1|**2 + |I2|**2, for unpolarised light or freely turning dipoles.

        A `vortex` that turns with a circular polarisation raises each Bessel order by one.
        """
        wavenumber = 2 * np.pi / wavelength

        def rays(count: int) -> tuple[Floats, Floats, Waves, Floats, Waves]:
            across, weights = self._rings(count)
            outer = np.sqrt(self.immersion**2 - across**2)
            inner = np.emath.sqrt(self.sample**2 - across**2)
            pupil = (across / self.aperture) ** 2
            zernike = math.sqrt(5) * (6 * pupil**2 - 6 * pupil + 1)
            path = self.depth * inner.real + 1j * abs(self.depth) * inner.imag
            path = path + self.spherical * self.wavelength * zernike - np.outer(stage, outer)
            return across, outer, inner, weights / np.sqrt(outer), wavenumber * path

        turning = abs(np.diff(rays(32)[-1].real)).sum(axis=1).max()
        turning += wavenumber * self.aperture * radius[-1]
        across, outer, inner, weights, phase = rays(16 * (2 + int(turning / 32)))
        cosine, sine = inner / self.sample, across / self.sample
        s_wave = 2 * outer / (outer + inner)
        p_wave = 2 * outer / (self.sample * outer / self.immersion + self.immersion * cosine)

        argument = np.maximum(wavenumber * np.outer(across, radius), 1e-9)
        bessel = [special.j0(argument), special.j1(argument)]
        bessel.append(2 * bessel[1] / argument - bessel[0])
        if vortex:
            bessel = [*bessel[1:], special.jv(3, argument)]
        waves = np.exp(1j * phase) * weights
        factors = s_wave + p_wave * cosine, math.sqrt(2) * p_wave * sine, s_wave - p_wave * cosine
        parts = (waves * factor for factor in factors)
        integrals = (np.stack([it.real, it.imag]) @ j for it, j in zip(parts, bessel, strict=True))
        return np.asarray(sum((integral**2).sum(axis=0) for integral in integrals))
