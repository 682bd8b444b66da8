"""The Gaussian PSF, with its axes along those of the image."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_surelet.numerics.arrays import Floats, Shape
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.psf.model import kernel_shape, normalised, offsets
from napari_surelet.psf.parametric import ParametricPSF, Widths
from napari_surelet.psf.parametrization import Parametrization, log_width_range

# In FWHMs. The profile is 1.5e-5 of its peak there, so the cut does not show in the OTF.
REACH = 2.0


@dataclass(frozen=True, init=False)
class Gaussian(ParametricPSF):
    """A Gaussian PSF in one to three dimensions.

    Parameters
    ----------
    fwhm
        Full width at half maximum in pixels: one number, or one for each spatial axis.
    """

    _DIMENSIONS = (1, 2, 3)
    fwhm: Widths

    def __init__(self, fwhm: float | Sequence[float]) -> None:
        self._set_checked(locals())
        kernel_shape(tuple(REACH * width for width in self.fwhm))

    def kernel(self) -> Floats:
        """The PSF as an array: odd-sized, centred and summing to 1."""
        kernel = np.ones(())
        grid = offsets(tuple(REACH * width for width in self.fwhm))
        for offset, width in zip(grid, self.fwhm, strict=True):
            kernel = kernel * np.exp(-0.5 * (offset * FWHM_PER_SIGMA / width) ** 2)
        return normalised(kernel)


def skewed(fwhm: Sequence[float], shear: Floats) -> Floats:
    """The kernel of a stack whose planes each lie `shear` pixels along Y and X from the last."""
    reach = REACH * np.array(fwhm)
    z, *lateral = offsets(tuple(reach + reach[0] * np.r_[0, abs(shear)]))
    places = (z, *(along - by * z for along, by in zip(lateral, shear, strict=True)))
    squares = sum((at / width) ** 2 for at, width in zip(places, fwhm, strict=True))
    return normalised(16.0 ** -np.asarray(squares))


def parametrization(ndim: int) -> Parametrization:
    """Gaussians by the logarithm of their width; a stack has an axial and a lateral one."""
    count, width_of_axis = (2, [0, 1, 1]) if ndim == 3 else (1, [0] * ndim)

    def transfer(frequencies: Floats) -> Callable[[Floats], Floats]:
        direct, folded = frequencies**2, (2 * np.pi - abs(frequencies)) ** 2

        def squared_otf(numbers: Floats) -> Floats:
            decay = -0.5 * (np.exp(numbers[width_of_axis, None]) / FWHM_PER_SIGMA) ** 2
            along = np.exp(decay * direct) + np.exp(decay * folded)
            return np.asarray((along / (1 + np.exp(decay * 4 * np.pi**2))).prod(axis=0) ** 2)

        return squared_otf

    def bounds(shape: Shape) -> tuple[Floats, Floats]:
        sizes = (shape[0], min(shape[1:])) if ndim == 3 else (min(shape),)
        lower, upper = np.array([log_width_range(size) for size in sizes]).T
        return lower, upper

    return Parametrization(
        build=lambda numbers: Gaussian(np.exp(numbers[width_of_axis]).tolist()),
        transfer=transfer,
        start=lambda fwhm: np.log(fwhm[:count]),
        bounds=bounds,
        sizes=count,
    )
