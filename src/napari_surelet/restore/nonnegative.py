"""Remove negative values without adding flux: the light around each one pays for it."""

import numpy as np
from scipy import ndimage

from napari_surelet.arrays import Pixels, Shape
from napari_surelet.psf.model import PSF

# How far each pass looks for light, in PSF widths. A dark ring is settled by its own star in the
# first passes; the later ones spread what is left over the background.
RADII = (0.75, 0.75, 1.0, 1.0, 1.5, 2.0, 3.0)
# Beyond this many widths, what the passes carry is too little to show as a seam.
REACH = 5.0


def reach(psf: PSF) -> Shape:
    """How far `nonnegative` moves light, in pixels along each axis."""
    return tuple(int(np.ceil(REACH * width)) for width in psf.fwhm)


def nonnegative(image: Pixels, psf: PSF) -> Pixels:
    """`image` with no value below zero. Sums are kept wherever the light outweighs the debt."""
    for radius in RADII:
        debt = np.maximum(-image, 0)
        if not debt.any():
            break
        light = image + debt
        size = [2 * int(np.ceil(radius * width)) + 1 for width in psf.fwhm]
        near = ndimage.uniform_filter(light, size)
        # A pixel with too little light around it keeps its debt for a wider pass.
        paid = np.where(near * np.prod(size) > debt, debt, np.float32(0))
        share = np.divide(paid, near, out=np.zeros_like(paid), where=paid > 0)
        image = light * (1 - ndimage.uniform_filter(share, size)) - (debt - paid)
    return np.maximum(image, 0)
