"""Light that a moving sample's restoration has put into the wrong planes goes back to its own.

No scene at rest changes from one plane to the next more than its PSF allows. An object that moved
meanwhile is restored as a copy at each of its places, and each copy reaches into the other's plane.
The residual shows that: it is negative at such a ghost, and positive in the plane beside it.
"""

import numpy as np

from napari_surelet.noise import colour
from napari_surelet.numerics import fourier, gaussian, separable
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.numerics.voxelwise import Slab, voxelwise
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.output.coarse import above_ground, significance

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
    motion, passed = separable.correlated(residual, taps), _passed(taps, model)
    power = gaussian.smoothed(significance(motion, variance, passed), around)
    if power.max() <= SIGNIFICANT:
        return image
    light, share = above_ground(image, blur), np.float32(blur.core_share / blur.psf.fwhm[0])
    own = separable.correlated(light, [share * abs(BEND), *map(gaussian.taps, blur.widths[1:])])
    explained = gaussian.smoothed(significance(own, variance, passed / OF_LIGHT**2), around)
    motion = _unexplained(motion, power, explained)

    lacking = np.maximum(motion, 0)
    wanted = separable.correlated(lacking, NEIGHBOURS)
    given = _given(light, motion, own, wanted, variance, passed)
    return _moved(image, given, wanted, lacking, separable.correlated(given, NEIGHBOURS))


@voxelwise
def _unexplained(motion: Pixels, power: Pixels, explained: Pixels) -> Slab:
    least = SIGNIFICANT + explained
    return motion * (1 - least / np.maximum(power, least))


@voxelwise
def _given(
    light: Pixels, motion: Pixels, own: Pixels, wanted: Pixels, variance: Pixels, passed: float
) -> Slab:
    """What a voxel gives away, for each unit of light that the planes beside it lack."""
    noise = np.sqrt(passed * variance)
    excess = STRENGTH * np.maximum(-motion, 0) / (own + 2 * noise)
    return light * (1 - 1 / (excess + np.sqrt(1 + excess**2))) / (wanted + noise)


@voxelwise
def _moved(image: Pixels, given: Pixels, wanted: Pixels, lacking: Pixels, taken: Pixels) -> Slab:
    return image - given * wanted + lacking * taken


def _passed(lines: list[Pixels], model: ImageModel) -> float:
    """The variance of the model's unit noise after a correlation with the product of `lines`."""
    shape = tuple(2 * len(line) + 2 for line in lines)
    kernel = np.multiply.outer(np.multiply.outer(lines[0], lines[1]), lines[2])
    power = abs(fourier.transfer(kernel, shape)) ** 2 * colour.on_grid(model.noise.spectrum, shape)
    return float(np.sum(power * fourier.multiplicity(shape)))
