"""The last step of a restoration: the scene as a Gaussian PSF of a stated width shows it."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csgraph

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Indices, Pixels, Shape
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import local_psfs

# Pixels undersample a Gaussian of a smaller FWHM.
SAMPLED = 1.5
# A varying PSF counts with its median, or with this share of the quantile of the same figure.
SOFTER = 0.8
# PSFs within this factor share a resolution. That is 1.5, and the error of their estimates.
ALIKE = 1.55
# In standard deviations of a Gaussian's response: the limit of the frequencies that bins sample.
MOST_UNDONE = 1.8


def automatic(
    psf: PSF, share: float, reliable: bool, aspect: float | None, spacing: int = 1
) -> tuple[float, ...]:
    """A `share` of the PSF's widths, as far as pixels this far apart sample it. 0 stays 0.

    A doubtful PSF is sharpened half as far. If the last two
    axes are Y and X, with pixels of this `aspect`, both take the wider of their widths:
    that makes it round, unless it would blur the other axis.
    """
    if not share:
        return (0.0,) * len(psf.fwhm)
    share = share if reliable else (1 + share) / 2
    usual, widths = np.quantile([each.fwhm for each in local_psfs(psf)], (0.5, SOFTER), axis=0)
    wanted = np.maximum(share * np.maximum(usual, SOFTER * widths), spacing * SAMPLED)
    if aspect:
        wanted[-2:] = max(wanted[-2:] * (aspect, 1)) / np.array((aspect, 1))
    return tuple(np.minimum(wanted, widths).tolist())


def alike(psfs: Sequence[PSF]) -> Indices:
    """A label for each PSF, which it shares with all that are about as wide along every axis."""
    widths = np.log([psf.fwhm for psf in psfs])
    near = abs(widths[:, None] - widths).max(axis=2) <= np.log(ALIKE)
    return np.asarray(csgraph.connected_components(near, directed=False)[1], np.int64)


def unsmoothing(shape: Shape, widths: Sequence[float]) -> Pixels:
    """The response that takes a Gaussian blur out of a scene, as far as bins sample it."""
    response = np.ones((1,) * len(shape), np.float32)
    for width, omega in zip(widths, fourier.frequencies(shape), strict=True):
        if width:
            sigmas = np.minimum(np.float32(width / FWHM_PER_SIGMA) * abs(omega), MOST_UNDONE)
            response = response * np.exp(sigmas**2 / 2)
    return response
