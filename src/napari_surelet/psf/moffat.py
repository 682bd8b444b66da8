"""The Moffat profile (1 + (r / alpha)**2)**-beta, which describes seeing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy import special

from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf import gaussian, jinc
from napari_surelet.psf.anisotropic import Ellipse, axes_of, ellipse_bounds, stretched_squares
from napari_surelet.psf.model import normalised, offsets
from napari_surelet.psf.parametric import About, ParametricPSF, Widths, widths_for
from napari_surelet.psf.parametrization import Parametrization, aliases, log_width_range

# Typical of stars seen from the ground, which have 2.5 to 4.8.
USUAL_BETA = 3.0
# The light diverges at a beta of 1; at 100 the profile is a Gaussian.
BETA = About("", (1.1, 100), "The lower this power is, the more light is in the wings.", "β")
# Heavier wings cannot be told from a smooth scene, nor lighter ones from a Gaussian.
BETA_SEARCHED = (2.0, 12.0)
# The share of the light that a kernel leaves out, unless the wings pass `jinc.REACH`.
LIGHT_LEFT_OUT = 1e-4
# Where the logarithm of the OTF is tabulated, in frequency times FWHM. It is good to 0.5 %.
TABULATED = np.linspace(1e-3, 9, 64) ** 2


@dataclass(frozen=True, init=False)
class Moffat(ParametricPSF):
    """A 2-D PSF with the broad wings of a star seen through the atmosphere.

    Parameters
    ----------
    fwhm
        Full width at half maximum in pixels: one number, or one for each of the two axes.
    beta
        The power of the profile. The lower it is, the more light is in the wings.
    """

    fwhm: Widths
    beta: Annotated[float, BETA] = USUAL_BETA

    def __init__(self, fwhm: float | Sequence[float], beta: float = USUAL_BETA) -> None:
        self._set_checked(locals())
        widths_for(self.fwhm, 2)

    def kernel(self) -> Floats:
        """The PSF as an array: odd-sized, centred and summing to 1."""
        y, x = offsets(tuple(_reach(self.beta, max(self.fwhm)) * width for width in self.fwhm))
        return normalised(profile((y / self.fwhm[0]) ** 2 + (x / self.fwhm[1]) ** 2, self.beta))


@dataclass(frozen=True)
class EllipticalMoffat(Ellipse):
    """A Moffat PSF with two widths and an angle, as wind or poor tracking leave it.

    Parameters
    ----------
    major, minor, angle
        As for `Anisotropic`.
    beta
        As for `Moffat`.
    """

    beta: Annotated[float, BETA] = USUAL_BETA

    def kernel(self) -> Floats:
        """The PSF as an array: odd-sized, centred and summing to 1."""
        return normalised(profile(self.squared_radius(_reach(self.beta, self.major)), self.beta))


def profile(squared_radius: Floats, beta: float) -> Floats:
    """The brightness relative to the peak, at a squared distance in FWHMs."""
    return np.asarray((1 + squared_radius / _alpha(beta) ** 2) ** -beta)


def parametrization(ndim: int) -> Parametrization:
    """Round Moffat profiles by the logarithms of their width and of beta."""

    def transfer(frequencies: Floats) -> Callable[[Floats], Floats]:
        radius = np.hypot(*aliases(frequencies))
        return lambda numbers: _squared_otf(radius * np.exp(numbers[0]), math.exp(numbers[1]))

    return Parametrization(
        build=lambda numbers: Moffat([math.exp(numbers[0])] * 2, math.exp(numbers[1])),
        transfer=transfer,
        start=lambda fwhm: np.log([fwhm[0], USUAL_BETA]),
        bounds=lambda shape: _with_beta(*log_width_range(min(shape))),
    )


def elliptical(ndim: int) -> Parametrization:
    """Elliptical Moffat profiles by the three numbers of an ellipse and the logarithm of beta."""

    def transfer(frequencies: Floats) -> Callable[[Floats], Floats]:
        squares = stretched_squares(aliases(frequencies))
        return lambda numbers: _squared_otf(np.sqrt(squares(numbers)), math.exp(numbers[3]))

    return Parametrization(
        build=lambda numbers: EllipticalMoffat(*axes_of(numbers), math.exp(numbers[3])),
        transfer=transfer,
        start=lambda fwhm: np.array([math.log(fwhm[0]), 0, 0, math.log(USUAL_BETA)]),
        bounds=lambda shape: _with_beta(*ellipse_bounds(shape)),
    )


def _with_beta(lower: Floats | float, upper: Floats | float) -> tuple[Floats, Floats]:
    low, high = np.log(BETA_SEARCHED)
    return np.append(lower, low), np.append(upper, high)


def _alpha(beta: float) -> float:
    """The core radius in FWHMs."""
    return 0.5 / math.sqrt(2 ** (1 / beta) - 1)


def _reach(beta: float, fwhm: float) -> float:
    """How many FWHMs a kernel extends from its centre."""
    wings = _alpha(beta) * math.sqrt(LIGHT_LEFT_OUT ** (1 / (1 - beta)) - 1)
    return min(max(wings, gaussian.REACH), jinc.REACH, jinc.MAX_REACH / fwhm)


def _squared_otf(stretched: Floats, beta: float) -> Floats:
    """|H|**2 from frequency times FWHM at each alias: the Hankel transform of the profile."""
    order, x = beta - 1, _alpha(beta) * TABULATED
    table = np.log(2 * (x / 2) ** order * special.kve(order, x) / special.gamma(order)) - x
    return np.asarray(np.exp(np.interp(stretched, TABULATED, table)).sum(axis=0) ** 2)
