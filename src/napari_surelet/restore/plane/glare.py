"""The dark side of a bright edge, where the data are mostly light from the other side.

A small error of the PSF or of the method is there larger than the scene, and shows as rings and
dark patches along a planet's limb. What is darker than that glare is replaced by its mean nearby.
"""

import numpy as np

from napari_surelet.imaging.blur import Blur
from napari_surelet.numerics import boxes
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.numerics.gaussian import smoothed
from napari_surelet.restore.output.coarse import object_radii

# The share of the glare that a real PSF may misstate.
GLARE_ERROR = np.float32(0.35)
# The share of its light that a real PSF may have in a halo, `FAR` widths wide, which a model lacks.
HALO = np.float32(0.05)
# A pixel is dark if it lies within so many times that error of the least level nearby.
DARK = np.float32(4)
# In widths of the PSF: how far "nearby" reaches, and the FWHM of the mean that replaces the detail.
NEARBY = 1.5
# Errors of a percent begin to show beside a body that is this many standard deviations of the noise
# brighter, within so many widths of the PSF. From twice that contrast on, the error counts in full.
CONTRAST, FAR = np.float32(200), 4.0


def with_dark_side_smoothed(scene: Pixels, deviation: Pixels, blur: Blur) -> Pixels:
    """A periodic scene, whose noise had this standard deviation."""
    if np.ptp(scene) < CONTRAST * deviation.min():
        return scene
    widths = blur.widths
    near, far = (tuple(round(reach * width) for width in widths) for reach in (NEARBY, FAR))
    # The network keeps the sky flat around compact objects, whose flanks a mean would spread.
    bodies = boxes.opening(scene, object_radii(blur))
    contrast = boxes.running(np.maximum, bodies, far) - bodies
    contrast /= boxes.running(np.minimum, deviation, far)
    halo = HALO * (smoothed(bodies, FAR * widths) - bodies)
    error = GLARE_ERROR * np.maximum(blur.forward(bodies) - bodies, halo).clip(0)
    height = scene - boxes.running(np.minimum, scene, near)
    dark = 1 / (1 + np.square(np.square(height / (DARK * error + deviation))))
    total, weight = (smoothed(it, NEARBY * widths) for it in (dark * scene, dark))
    error = np.square(error * np.clip(contrast / CONTRAST - 1, 0, 1))
    detail = scene - total / np.maximum(weight, 1e-12)
    return np.asarray(scene - detail * dark * error / (error + deviation**2))
