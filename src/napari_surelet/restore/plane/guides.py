"""The local background, noise and contrast of the data.

The network sees every element in units of these, so it does not depend on the image's own units.
"""

from typing import NamedTuple

import numpy as np

from napari_surelet.noise import Noise
from napari_surelet.numerics import boxes
from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.gaussian import smoothed
from napari_surelet.psf.model import PSF
from napari_surelet.restore.model import variance_at

# The unit of length is the PSF's FWHM, within the range of pixels that the network was trained on.
LEAST_SCALE, MOST_SCALE = 2.0, 8.0
# In that unit: the FWHM of two smoothings, and the reach of the search for the background.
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
    """The standard deviation of the noise, with the error that the PSF may cause."""
    signal: Pixels
    """The local contrast, and no less than the noise."""
    clarity: Pixels
    """Half the logarithm of `signal` over the noise's standard deviation."""
    missing: Pixels
    """The share of the pixels nearby that were filled in and not observed."""

    @property
    def deviation(self) -> Pixels:
        """The standard deviation of the noise alone."""
        return self.signal * np.exp(-2 * self.clarity)


def scale_of(psf: PSF) -> Floats:
    """The unit of length along each axis, in pixels."""
    return np.clip(psf.fwhm, LEAST_SCALE, MOST_SCALE)


def guides_of(
    pixels: Pixels, variance: Pixels | None, missing: Pixels, noise: Noise, scale: Floats
) -> Guides:
    """The guides of a complete periodic array. A `variance` map takes the place of `noise`."""
    near, far = smoothed(pixels, NEAR * scale), smoothed(pixels, FAR * scale)
    variance = variance_at(far, noise) if variance is None else smoothed(variance, NEAR * scale)
    far -= near
    contrast = smoothed(np.square(far, out=far), FAR * scale)
    radii = tuple(round(OPENING * each) for each in scale)
    opened = boxes.opening(near, radii)
    background = smoothed(opened, FAR * scale)
    # The results take the memory of arrays that are no longer needed.
    deviation, signal, clarity = near, far, opened
    _levels(*(array.reshape(-1) for array in (variance, contrast, deviation, signal, clarity)))
    missing = smoothed(missing, NEAR * scale) if missing.any() else missing
    return Guides(background, deviation, signal, np.log(clarity, out=clarity), missing)


@compiled
def _levels(
    variance: Pixels, contrast: Pixels, noise: Pixels, signal: Pixels, ratio: Pixels
) -> None:
    """Write two of the guides, and the `ratio` whose logarithm is the clarity."""
    for i in range(variance.size):
        power = np.float32(HEIGHT**2) * contrast[i]
        noise[i] = np.sqrt(variance[i] + np.float32(MODEL_ERROR**2) * power)
        signal[i] = np.sqrt(variance[i] + power)
        ratio[i] = np.sqrt(signal[i] / np.sqrt(variance[i]))
