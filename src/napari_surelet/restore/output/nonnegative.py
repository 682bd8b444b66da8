"""Set negative pixels to zero and subtract the deficit from their neighbours, which keeps flux."""

import numpy as np
from scipy import ndimage

from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.psf.model import PSF

# The radius of each pass, in PSF widths. The first passes take a dark ring's deficit from its own
# star, and the later ones spread what is left over the background.
RADII = (0.75, 0.75, 1.0, 1.0, 1.5, 2.0, 3.0)
# Beyond this many widths, the passes move too little light to show as a seam.
REACH = 5.0


def reach(psf: PSF) -> Shape:
    """How far `nonnegative` moves light, in pixels along each axis."""
    return tuple(int(np.ceil(REACH * width)) for width in psf.fwhm)


def nonnegative(image: Pixels, psf: PSF) -> Pixels:
    """`image` with no value below zero. Flux is added only where the neighbours are too dark."""
    for radius in RADII:
        deficit = np.maximum(-image, 0)
        if not deficit.any():
            break
        light = image + deficit
        size = [2 * int(np.ceil(radius * width)) + 1 for width in psf.fwhm]
        near = ndimage.uniform_filter(light, size)
        # Where the neighbours hold less light than the deficit, it is left for a wider pass.
        taken = np.where(near * np.prod(size) > deficit, deficit, np.float32(0))
        share = np.divide(taken, near, out=np.zeros_like(taken), where=taken > 0)
        image = light * (1 - ndimage.uniform_filter(share, size)) - (deficit - taken)
    return np.maximum(image, 0)
