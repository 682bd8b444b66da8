"""The diffraction pattern of a clear round aperture (Xue and Blu 2015, eq. 14)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf import gaussian
from napari_surelet.psf.model import normalised, offsets
from napari_surelet.psf.parametric import ParametricPSF, Widths, widths_for
from napari_surelet.psf.parametrization import Parametrization, aliases

# (2 J1(r) / r)**2 is one half at r = 1.61634.
FWHM_PER_SCALE = 3.23268
# In FWHMs. The rings beyond hold 1 % of the light.
REACH = 16.0
# In pixels; keeps the kernel of the widest PSF within the size limit.
MAX_REACH = 1024.0


@dataclass(frozen=True, init=False)
class Jinc(ParametricPSF):
    """The 2-D PSF (2 J1(r) / r)**2 of a lens or mirror limited by diffraction.

    Parameters
    ----------
    fwhm
        Full width at half maximum in pixels: one number, or one for each of the two axes.
    """

    fwhm: Widths

    def __init__(self, fwhm: float | Sequence[float]) -> None:
        self._set_checked(locals())
        widths_for(self.fwhm, 2)

    def kernel(self) -> Floats:
        """The PSF as an array: odd-sized, centred and summing to 1."""
        y, x = offsets(tuple(min(REACH * width, MAX_REACH) for width in self.fwhm))
        return normalised(profile(np.hypot(y / self.fwhm[0], x / self.fwhm[1])))


def profile(radius: Floats) -> Floats:
    """The brightness relative to the peak, at a distance in FWHMs."""
    phase = np.maximum(FWHM_PER_SCALE * radius, 1e-9)
    return np.asarray((2 * special.j1(phase) / phase) ** 2)


def parametrization(ndim: int) -> Parametrization:
    """Round jincs by the logarithm of their width."""

    def transfer(frequencies: Floats) -> Callable[[Floats], Floats]:
        radius = np.hypot(*aliases(frequencies))

        def squared_otf(numbers: Floats) -> Floats:
            # The overlap of two pupils, which ends at a frequency of 2 / scale.
            shift = np.minimum(radius * np.exp(numbers[0]) / (2 * FWHM_PER_SCALE), 1)
            overlap = np.arccos(shift) - shift * np.sqrt(1 - shift**2)
            return np.asarray((2 / np.pi * overlap.sum(axis=0)) ** 2)

        return squared_otf

    return replace(
        gaussian.parametrization(2),
        build=lambda numbers: Jinc([float(np.exp(numbers[0]))] * 2),
        transfer=transfer,
    )
