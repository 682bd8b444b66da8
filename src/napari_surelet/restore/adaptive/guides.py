"""The local background, noise and contrast of the data.

The network sees every element in units of these, so it does not depend on the image's own units.
"""

from typing import NamedTuple

import numpy as np

from napari_surelet.arrays import Floats, Pixels
from napari_surelet.noise import Noise
from napari_surelet.psf.model import PSF
from napari_surelet.restore import boxes
from napari_surelet.restore.adaptive.constants import LEAST_SCALE, MOST_SCALE
from napari_surelet.restore.gaussian import smoothed
from napari_surelet.restore.tile import least_variance

# In the unit of length: the FWHM of two smoothings, and the reach of the search for the background.
NEAR, FAR, OPENING = 0.8, 1.6, 2.0
# The difference of the two smoothings times this is about the height of a point.
HEIGHT = 2.0
# A real PSF differs from its model, so this share of the local contrast counts as noise.
MODEL_ERROR = 0.02


class Guides(NamedTuple):
    """Maps of the shape of a padded tile."""

    background: Pixels
    """What is left when all that is narrower than a few PSF widths is taken away."""
    noise: Pixels
    """The deviation of the noise, with the error that the PSF may cause."""
    signal: Pixels
    """The local contrast, and no less than the noise."""
    clarity: Pixels
    """Half the logarithm of `signal` over the noise's deviation."""
    missing: Pixels
    """The share of the pixels nearby that were filled in and not observed."""

    @property
    def deviation(self) -> Pixels:
        """That of the noise alone."""
        return self.signal * np.exp(-2 * self.clarity)


def scale_of(psf: PSF) -> Floats:
    """The unit of length along each axis, in pixels."""
    return np.clip(psf.fwhm, LEAST_SCALE, MOST_SCALE)


def guides_of(
    pixels: Pixels, variance: Pixels | None, missing: Pixels, noise: Noise, scale: Floats
) -> Guides:
    """The guides of a complete periodic array. A `variance` map takes the place of `noise`."""
    near, far = smoothed(pixels, NEAR * scale), smoothed(pixels, FAR * scale)
    if variance is None:
        variance = np.maximum(noise.variance(far), least_variance(noise))
    else:
        variance = smoothed(variance, NEAR * scale)
    contrast = smoothed((HEIGHT * (near - far)) ** 2, FAR * scale)
    radii = tuple(round(OPENING * each) for each in scale)
    opened = boxes.running(np.maximum, boxes.running(np.minimum, near, radii), radii)
    total = variance + contrast
    return Guides(
        background=smoothed(opened, FAR * scale),
        noise=np.sqrt(variance + MODEL_ERROR**2 * contrast),
        signal=np.sqrt(total),
        clarity=np.asarray(np.log(total / variance) / 4, np.float32),
        missing=smoothed(missing, NEAR * scale) if missing.any() else missing,
    )
