"""The elliptical Gaussian PSF, at any angle (Xue and Blu 2015, eq. 15), and its geometry.

A fit describes an ellipse by three numbers: the logarithm of its geometric mean width, and two
shears, along the axes and along the diagonals. Unlike an angle, these are smooth at a circle.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from napari_surelet.errors import Fault
from napari_surelet.numerics.arrays import Floats, Shape
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.psf.gaussian import REACH
from napari_surelet.psf.model import normalised, offsets
from napari_surelet.psf.parametric import MAX_FWHM, MIN_FWHM, About, ParametricPSF
from napari_surelet.psf.parametrization import Parametrization, aliases, log_width_range

# Each shear is at most this, which allows an axis ratio of 6 at any angle.
MAX_SHEAR = 0.9
WIDTH, ANGLE = (MIN_FWHM, MAX_FWHM), (-360, 360)


@dataclass(frozen=True)
class Ellipse(ParametricPSF):
    """The outline of a PSF at half its peak."""

    major: Annotated[float, About("px", WIDTH, "Along the long axis.", "major FWHM")]
    minor: Annotated[float, About("px", WIDTH, "Along the short axis.", "minor FWHM")]
    angle: Annotated[float, About("°", ANGLE, "Long axis, from x towards y.")] = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.minor > self.major:
            raise Fault.INVALID(
                f"minor is {self.minor:g} but major is only {self.major:g}; "
                "swap them and turn angle by 90 degrees"
            )

    @property
    def fwhm(self) -> tuple[float, ...]:
        """Extent in pixels, along y and x, of the part above half the peak."""
        sin, cos = math.sin(math.radians(self.angle)), math.cos(math.radians(self.angle))
        return (
            math.hypot(self.major * sin, self.minor * cos),
            math.hypot(self.major * cos, self.minor * sin),
        )

    def squared_radius(self, reach: float) -> Floats:
        """Squared distance from the centre in FWHMs, on a grid that extends `reach` of them."""
        sin, cos = math.sin(math.radians(self.angle)), math.cos(math.radians(self.angle))
        y, x = offsets(tuple(reach * width for width in self.fwhm))
        return ((x * cos + y * sin) / self.major) ** 2 + ((y * cos - x * sin) / self.minor) ** 2


@dataclass(frozen=True)
class Anisotropic(Ellipse):
    """A 2-D Gaussian PSF with two widths and an angle.

    Parameters
    ----------
    major, minor
        Full widths at half maximum in pixels, along the long and the short axis.
    angle
        Degrees from the x axis (columns) to the long axis, turning towards y (rows).
    """

    def kernel(self) -> Floats:
        """The PSF as an array: odd-sized, centred and summing to 1."""
        return normalised(np.exp(-0.5 * FWHM_PER_SIGMA**2 * self.squared_radius(REACH)))


def parametrization(ndim: int) -> Parametrization:
    """Elliptical Gaussians by the logarithm of their mean width and two shears."""

    def transfer(frequencies: Floats) -> Callable[[Floats], Floats]:
        squares = stretched_squares(aliases(frequencies))
        return lambda numbers: np.exp(squares(numbers) / (-2 * FWHM_PER_SIGMA**2)).sum(axis=0) ** 2

    return Parametrization(
        build=lambda numbers: Anisotropic(*axes_of(numbers)),
        transfer=transfer,
        start=lambda fwhm: np.array([np.log(fwhm[0]), 0, 0]),
        bounds=ellipse_bounds,
    )


def axes_of(numbers: Floats) -> tuple[float, float, float]:
    """Major width, minor width and angle in degrees, from the three numbers of a fit."""
    shear = math.hypot(numbers[1], numbers[2])
    angle = math.degrees(math.atan2(numbers[2], numbers[1])) / 2
    return math.exp(numbers[0] + shear), math.exp(numbers[0] - shear), angle


def stretched_squares(frequencies: Floats) -> Callable[[Floats], Floats]:
    """A function from the three numbers to (frequency * FWHM in its direction)**2."""
    y, x = frequencies
    even, along, across = x**2 + y**2, x**2 - y**2, 2 * x * y

    def squares(numbers: Floats) -> Floats:
        shear = max(math.hypot(numbers[1], numbers[2]), 1e-12)
        area = math.exp(2 * numbers[0])
        odd = area * math.sinh(2 * shear) / shear
        mean = area * math.cosh(2 * shear)
        return np.asarray(mean * even + odd * numbers[1] * along + odd * numbers[2] * across)

    return squares


def ellipse_bounds(shape: Shape) -> tuple[Floats, Floats]:
    """The lowest and highest three numbers for a field of this shape."""
    lower, upper = log_width_range(min(shape))
    return np.array([lower, -MAX_SHEAR, -MAX_SHEAR]), np.array([upper, MAX_SHEAR, MAX_SHEAR])
