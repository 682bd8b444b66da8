"""The dark side of a bright edge, where the data are mostly light from the other side.

A small error of the PSF or of the method is there larger than the scene, and shows as rings and
dark patches along a planet's limb. Detail counts only as far as it exceeds a share of that glare.
"""

import numpy as np

from napari_surelet.arrays import Pixels
from napari_surelet.restore import boxes, coarse
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.gaussian import smoothed

# The share of the glare that a real PSF leaves in doubt.
DOUBT = np.float32(0.35)
# A pixel is dark within so many times that doubt of the least level nearby, and detail of so many
# times the doubt is half kept.
DARK, DETAIL = np.float32(4), np.float32(2)
# In widths of the PSF: how far "nearby" reaches, and the FWHM of the mean that replaces the detail.
NEARBY = 1.5


def doubtful_detail(scene: Pixels, variance: Pixels, blur: Blur) -> Pixels:
    """What is to be taken from a periodic scene. It is nothing where the noise hides the doubt."""
    widths = NEARBY * coarse.widths(blur.psf)
    # The network keeps the sky flat around compact objects, whose flanks a mean would spread.
    bodies = scene - coarse.objects(scene, blur.psf)
    doubt = DOUBT * np.maximum(blur.blurred(bodies) - bodies, 0)
    height = scene - boxes.running(np.minimum, scene, tuple(map(round, widths)))
    dark = 1 / (1 + np.square(np.square(height / (DARK * doubt + np.sqrt(variance)))))
    doubt *= doubt
    mean = smoothed(dark * scene, widths) / np.maximum(smoothed(dark, widths), 1e-12)
    detail = (scene - mean) * dark * doubt / (doubt + variance)
    return np.asarray(detail * doubt / (doubt + np.square(detail / DETAIL) + np.float32(1e-12)))
