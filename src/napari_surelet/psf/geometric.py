"""What defocus and motion share: a hard outline, softened by the lens and the pixels."""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np
from scipy import ndimage
from skimage.feature import peak_local_max

from napari_surelet.numerics.arrays import Floats, Indices
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.psf.gaussian import REACH
from napari_surelet.psf.model import PSF, half_peak_widths, kernel_shape, normalised
from napari_surelet.psf.parametric import MAX_FWHM, About, ParametricPSF
from napari_surelet.psf.parametrization import aliases

SOFTNESS = About("px", (0, MAX_FWHM / 4), "FWHM of a Gaussian that blurs the outline.")
# An outline is drawn with this many samples to a pixel's side.
FINE = 7
# In pixels. A shorter outline has no zero in its OTF, and the smooth families describe it.
SHORTEST = 3.0
# So many of the cepstrum's deepest dips are tried.
DIPS = 3
# A bin of the spectrum is wider than a zero, so an OTF is averaged over these points of it. Each
# is a factor on the frequency, as a complex number.
ACROSS_A_BIN = np.array([0.975 - 0.085j, 1, 1.025 + 0.085j])


class Outline(ParametricPSF):
    """A model whose kernel is drawn, and whose widths are measured on that."""

    @cached_property
    def fwhm(self) -> tuple[float, ...]:
        """Extent in pixels, along y and x, of the part above half the peak."""
        return half_peak_widths(cast(PSF, self).kernel())


def fine_offsets(reach: tuple[float, float], softness: float) -> tuple[Floats, ...]:
    """The places, in pixels along y and x, on which to draw an outline of this reach."""
    shape = kernel_shape(tuple(it + REACH * softness + 0.5 for it in reach))
    return np.ix_(*((np.arange(FINE * size) - FINE * size // 2) / FINE for size in shape))


def on_pixels(drawn: Floats, softness: float) -> Floats:
    """The kernel of an outline that was drawn on `fine_offsets`."""
    for _ in "yx":
        drawn = ndimage.gaussian_filter(drawn, FINE * softness / FWHM_PER_SIGMA, axes=0)
        drawn = drawn.reshape(-1, FINE, drawn.shape[1]).sum(axis=1).T
    return normalised(np.ascontiguousarray(drawn))


def dips(depths: Floats, distances: Floats) -> Indices:
    """The flat indices of the deepest local minima that are far enough out to be an outline's."""
    minima = peak_local_max(-depths, exclude_border=False)
    places = np.ravel_multi_index(tuple(minima.T), depths.shape)
    return np.asarray(places[distances.ravel()[places] >= SHORTEST][:DIPS])


def softened(frequencies: Floats) -> tuple[Floats, Callable[[Floats, float], Floats]]:
    """The frequencies for an outline's transform, and |OTF|**2 from that and the softness."""
    turned = np.outer(ACROSS_A_BIN, frequencies[1] + 1j * frequencies[0]).ravel()
    omega = aliases(np.array([turned.imag, turned.real]))
    box, decay = np.sinc(omega / (2 * np.pi)).prod(axis=0), (omega**2).sum(axis=0) / -2

    def squared_otf(outline: Floats, softness: float) -> Floats:
        otf = (outline * box * np.exp(decay * (softness / FWHM_PER_SIGMA) ** 2)).sum(axis=0)
        return np.asarray(np.mean(otf.reshape(len(ACROSS_A_BIN), -1) ** 2, axis=0))

    return omega, squared_otf
