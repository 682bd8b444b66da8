"""Light that a moving sample's restoration has put into the wrong planes goes back to its own.

No scene at rest changes from one plane to the next more than its PSF allows. An object that moved
meanwhile is restored as a copy at each of its places, and each copy reaches into the other's plane.
The residual shows that: it is negative at such a ghost, and positive in the plane beside it.
"""

import numpy as np

from napari_surelet.noise import colour
from napari_surelet.numerics import boxes, fourier, gaussian, separable
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.output.coarse import object_radii

# In widths of the PSF, the FWHM over which the residual is averaged within a plane, and then its
# square along each axis.
DETAIL, AROUND = 0.65, (0.7, 2.0, 2.0)
# The residual counts from this many times the power of its noise, and from this share of a plane's
# own light. An error in the PSF leaves less.
SIGNIFICANT, OF_LIGHT = 4.0, 0.12
# A residual of a plane's own light takes three quarters of that away.
STRENGTH = 2.0
BEND, ITSELF = np.array([-0.25, 0.5, -0.25], np.float32), np.ones(1, np.float32)
NEIGHBOURS = [np.array([0.5, 1, 0, 1, 0.5], np.float32), ITSELF, ITSELF]


def without_ghosts(image: Pixels, residual: Pixels, variance: Pixels, model: ImageModel) -> Pixels:
    """A periodic result, in which light has moved along Z only. Each column keeps its flux."""
    blur = model.blur
    lateral = [gaussian.taps(DETAIL * width) for width in blur.widths[1:]]
    around, taps = blur.widths * AROUND, [BEND, *lateral]
    motion, noise = separable.correlated(residual, taps), _passed(taps, model) * variance
    power = gaussian.smoothed(motion**2 / noise, around)
    if power.max() <= SIGNIFICANT:
        return image
    light = image - boxes.running(np.minimum, image, object_radii(blur))
    own = separable.correlated(light, [abs(BEND), *map(gaussian.taps, blur.widths[1:])])
    own *= np.float32(blur.core_share / blur.psf.fwhm[0])
    least = SIGNIFICANT + gaussian.smoothed((np.float32(OF_LIGHT) * own) ** 2 / noise, around)
    motion *= 1 - least / np.maximum(power, least)

    lacking, unit = np.maximum(motion, 0), own + 2 * np.sqrt(noise)
    excess = np.float32(STRENGTH) * np.maximum(-motion, 0) / unit
    wanted = separable.correlated(lacking, NEIGHBOURS)
    given = light * (1 - 1 / (excess + np.hypot(1, excess))) / (wanted + np.sqrt(noise))
    return np.asarray(image - given * wanted + lacking * separable.correlated(given, NEIGHBOURS))


def _passed(lines: list[Pixels], model: ImageModel) -> np.float32:
    """The variance of the model's unit noise after a correlation with the product of `lines`."""
    shape = tuple(2 * len(line) + 2 for line in lines)
    kernel = np.multiply.outer(np.multiply.outer(lines[0], lines[1]), lines[2])
    power = abs(fourier.transfer(kernel, shape)) ** 2 * colour.on_grid(model.noise.spectrum, shape)
    return np.float32(np.sum(power * fourier.multiplicity(shape)))
