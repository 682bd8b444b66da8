"""The diffraction pattern of a telescope with a central obstruction."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from scipy import optimize, special

from napari_surelet.errors import Fault
from napari_surelet.numerics.arrays import Floats, Shape
from napari_surelet.psf import jinc
from napari_surelet.psf.model import normalised
from napari_surelet.psf.parametric import (
    MAX_FWHM,
    MIN_FWHM,
    About,
    ParametricPSF,
    WidthsOrOptics,
    call_text,
    changed,
    checked_sizes,
    pixel_size_for,
    require_dimensions,
    widths_for,
)
from napari_surelet.psf.parametrization import Parametrization, UnknownPSF, aliases, log_width_range
from napari_surelet.psf.radial import SAMPLES_PER_PERIOD, pixel_means, radii

ARCSECONDS_PER_MICRORADIAN = 0.206264806
# The largest obstruction that is accepted, and the largest that is looked for.
MOST_OBSTRUCTION, MOST_SEARCHED = 0.9, 0.6
# In pixels. The rings stop here, unless that would cut into `LEAST_REACH` FWHMs.
USUAL_LIMIT, LEAST_REACH = 256, 2.5


@dataclass(frozen=True, init=False, repr=False)
class Airy(ParametricPSF):
    """The 2-D PSF of a telescope limited by diffraction, integrated over each pixel.

    Give `aperture` and `wavelength`, or `fwhm`. With neither, the width is estimated from the
    image, and so is the obstruction unless it is given.

    Parameters
    ----------
    fwhm
        Full width at half maximum in pixels, before the pixels blur it.
    obstruction
        Diameter of the central obstruction over that of the aperture. By default none.
    aperture
        Diameter in metres.
    wavelength
        In micrometres.
    pixel_size
        In arcseconds. By default the image's.

    Examples
    --------
    >>> hubble = Airy(aperture=2.4, obstruction=0.33, wavelength=1.05, pixel_size=0.03)
    >>> round(hubble.fwhm[0], 1)
    2.9
    """

    widths: WidthsOrOptics
    obstruction: Annotated[
        float | None, About("", (0, MOST_OBSTRUCTION), "Its diameter over that of the aperture.")
    ]
    aperture: Annotated[float | None, About("m", (1e-4, 1e3), "Diameter of mirror or lens.")]
    wavelength: Annotated[float | None, About("µm", (1e-2, 1e7), "Middle of the band.")]
    pixel_size: Annotated[
        tuple[float, ...] | None,
        About("arcsec", checked_sizes, "Size of a pixel on the sky, if not the image's."),
    ]

    def __init__(
        self,
        fwhm: float | Sequence[float] | None = None,
        obstruction: float | None = None,
        *,
        aperture: float | None = None,
        wavelength: float | None = None,
        pixel_size: float | Sequence[float] | None = None,
    ) -> None:
        self._set_checked(locals())
        self._set(pixel_size=self.pixel_size and pixel_size_for(self.pixel_size, 2))
        if self.widths:
            widths_for(self.widths, 2)
            if self.aperture or self.wavelength:
                raise Fault.CONFLICT("Airy has both fwhm and optics; pass one or the other")
        elif (aperture is None) != (wavelength is None):
            raise Fault.MISSING_OPTICS(
                f"{self!r} lacks its optics; pass both aperture and wavelength"
            )

    @property
    def fwhm(self) -> tuple[float, ...]:
        """Extent in pixels of the part above half the peak, before the pixels blur it."""
        if self.widths:
            return self.widths
        if not (self.aperture and self.wavelength and self.pixel_size):
            raise Fault.MISSING_OPTICS(
                f"{self!r} has no width in pixels; "
                "pass fwhm, or aperture, wavelength and pixel_size in arcseconds"
            )
        resolution = ARCSECONDS_PER_MICRORADIAN * self.wavelength / self.aperture
        width = resolution * _fwhm_per_resolution(self.obstruction or 0)
        fwhm = tuple(width / size for size in self.pixel_size)
        if not MIN_FWHM <= min(fwhm) <= max(fwhm) <= MAX_FWHM:
            raise Fault.MISSING_OPTICS(
                f"{self!r} is {max(fwhm):.3g} pixels wide, outside {MIN_FWHM:g} to {MAX_FWHM:g}; "
                "pass aperture in metres, wavelength in micrometres and pixel_size in arcseconds"
            )
        return fwhm

    def kernel(self) -> Floats:
        """The PSF as an array: odd-sized, centred and summing to 1."""
        fwhm, obstruction = np.array(self.fwhm), self.obstruction or 0
        limit = np.maximum(USUAL_LIMIT, LEAST_REACH * fwhm)
        reach = np.ceil(np.minimum(jinc.REACH / (1 - obstruction) * fwhm, limit)).astype(int)
        pixel, step = _fwhm_per_resolution(obstruction) / fwhm, 1 / SAMPLES_PER_PERIOD
        profile = _profile(radii(math.hypot(*((reach + 0.5) * pixel)), step), obstruction)
        return normalised(pixel_means(profile[None], tuple(pixel / step), tuple(reach))[0])

    def resolve(self, ndim: int, pixel_size: tuple[float, ...] | None) -> Self | UnknownPSF:
        """The PSF for such pixels, or a request to estimate its width."""
        require_dimensions(Airy, ndim)
        if self.widths:
            return super().resolve(ndim, pixel_size)
        if self.aperture is None:
            given = () if self.obstruction is None else (("obstruction", self.obstruction),)
            return UnknownPSF("airy", shape=given)
        stated = changed(self, pixel_size=self.pixel_size or pixel_size)
        widths_for(stated.fwhm, 2)
        return stated

    def __repr__(self) -> str:
        return call_text(self)


def parametrization(ndim: int, obstruction: float | None = None) -> Parametrization:
    """Airy patterns by log(wavelength / aperture) in pixels, then by the obstructed area."""
    count = 2 if obstruction is None else 1

    def hole(numbers: Floats) -> float:
        return math.sqrt(max(numbers[1], 0)) if obstruction is None else obstruction

    def build(numbers: Floats) -> Airy:
        return Airy([math.exp(numbers[0]) * _fwhm_per_resolution(hole(numbers))] * 2, hole(numbers))

    def transfer(frequencies: Floats) -> Callable[[Floats], Floats]:
        cycles = aliases(frequencies) / (2 * np.pi)
        radius, pixel = np.hypot(*cycles), np.sinc(cycles).prod(axis=0)

        def squared_otf(numbers: Floats) -> Floats:
            apart, inner = 2 * radius * math.exp(numbers[0]), max(hole(numbers), 1e-9)
            both = _overlap(apart, 1) - 2 * _overlap(apart, inner)
            both += inner**2 * _overlap(apart / inner, 1)
            return np.asarray(((pixel * both).sum(axis=0) / (np.pi * (1 - inner**2))) ** 2)

        return squared_otf

    def bounds(shape: Shape) -> tuple[Floats, Floats]:
        lower, upper = log_width_range(min(shape))
        return np.array([lower, 0])[:count], np.array([upper, MOST_SEARCHED**2])[:count]

    return Parametrization(
        build, transfer, lambda fwhm: np.array([math.log(fwhm[0]), 0.05])[:count], bounds
    )


def _profile(radius: Floats, obstruction: float) -> Floats:
    """Intensity over its peak, at a radius in units of wavelength / aperture."""
    v = np.maximum(np.pi * radius, 1e-9)
    amplitude = special.j1(v) - obstruction * special.j1(obstruction * v)
    return np.asarray((2 * amplitude / (v * (1 - obstruction**2))) ** 2)


def _fwhm_per_resolution(obstruction: float) -> float:
    return 2 * float(optimize.brentq(lambda radius: _profile(radius, obstruction) - 0.5, 0.1, 0.7))


def _overlap(apart: Floats, radius: float) -> Floats:
    """The area common to the unit disc and one of `radius`, whose centres are `apart`."""
    apart = np.maximum(apart, 1e-12)
    chord = (apart**2 + 1 - radius**2) / (2 * apart)
    angles = np.arccos(np.clip([chord, (apart - chord) / radius], -1, 1))
    segments = angles - np.sin(2 * angles) / 2
    return np.asarray(segments[0] + radius**2 * segments[1])
