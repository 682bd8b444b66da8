"""The elliptical Gaussian PSF, at any angle (Xue and Blu 2015, eq. 15)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_surelet.numerics.arrays import Floats
from napari_surelet.numerics.gaussian import FWHM_PER_SIGMA
from napari_surelet.psf.ellipse import Ellipse, axes_of, ellipse_bounds, stretched_squares
from napari_surelet.psf.gaussian import REACH
from napari_surelet.psf.model import normalised
from napari_surelet.psf.parametrization import Parametrization, aliases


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
