"""The coarse part of the residual, which holds the light that a restoration took for noise.

Any denoiser shrinks what is near the noise. Radio astronomers add the residual to a cleaned map for
that reason (Högbom 1974). Its coarse part alone keeps the flux and leaves the grain out.
"""

import math
from functools import lru_cache

import numpy as np

from napari_surelet.imaging.blur import Blur
from napari_surelet.noise import colour
from napari_surelet.numerics import boxes, fourier, gaussian
from napari_surelet.numerics.arrays import Pixels, Response, Shape, central
from napari_surelet.numerics.voxelwise import Slab, voxelwise
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import normalised
from napari_surelet.restore.model import ImageModel

# In widths of the PSF and by number of dimensions, the FWHM of the low-pass filter's Gaussian. With
# it, a sum within two widths of a point holds that point's flux to 3 %.
WIDTH = {1: 3.3, 2: 2.9, 3: 2.5}
# In a plane, a PSF with less of its light in the core than seeing has counts as that much wider.
CORE_SHARE = 0.55
# In widths of the PSF, how far the filters reach.
REACH = {1: 5.0, 2: 5.0, 3: 3.5}
# The inverse of the OTF is damped where that is below the first number or, under haze, below the
# second times the share of the light in the PSF's core.
LEAST_RESPONSE, OF_CORE = 0.07, 0.4
# In widths of the PSF: what reaches less far than this is an object, and the rest its background.
OBJECT = 2.0
# In standard deviations of the noise, the glare at which half of the residual goes to its object.
GLARE = np.float32(2.0)
# Under haze, a coarse residual of so many times its own noise all around is half returned.
MISFIT = 2.5


def reach(blur: Blur) -> Shape:
    """How far the residual is moved along each axis."""
    return tuple(math.ceil(REACH[blur.ndim] * width) for width in blur.widths)


def low_pass(residual: Pixels, blur: Blur) -> Pixels:
    """The scene whose blur is the coarse part of a periodic residual."""
    return fourier.low_passed(residual, _band(blur, residual.shape))


@lru_cache(maxsize=4)
def _band(blur: Blur, shape: Shape) -> Response:
    return fourier.passband(response(blur, shape))


@lru_cache(maxsize=2)
def response(blur: Blur, shape: Shape) -> Response:
    """That of `low_pass`. Twicing (Tukey 1977) makes it flat where a Gaussian would lose flux."""
    wings = 1 if blur.ndim == 3 else max(CORE_SHARE / blur.core_share, 1) ** (1 / blur.ndim)
    once = fourier.gaussian(WIDTH[blur.ndim] * wings / fourier.FWHM_PER_SIGMA * blur.widths, shape)
    otf, damping = blur.otf(shape), np.float32(min(LEAST_RESPONSE, OF_CORE * blur.core_share) ** 2)
    gain = once * (2 - once) * (1 + damping) / (abs(otf) ** 2 + damping)
    return np.asarray(gain * otf.conj(), np.complex64)


def attributed(residual: Pixels, scene: Pixels, variance: Pixels, model: ImageModel) -> Pixels:
    """As `low_pass`, but the residual in the glare of a bright object goes to that object.

    There it comes from an error in the PSF or in the object's flux, and would draw a halo or a
    moat. It is shared among the light above the darkest level nearby, which keeps the flux too.
    """
    blur = model.blur
    light = above_ground(scene, blur)
    glare = _glare_blur(blur).forward(light)
    ratio = _over_glare(residual, np.maximum(glare, 0, out=glare), variance)
    light *= _glare_blur(blur).adjoint(ratio)
    rest = low_pass(_less(residual, ratio, glare), blur)
    light += _without_haze(rest, variance, model) if blur.ndim == 3 and blur.hazy else rest
    return light


@voxelwise
def _over_glare(residual: Pixels, glare: Pixels, variance: Pixels) -> Slab:
    return residual * glare / (glare**2 + GLARE**2 * variance)


@voxelwise
def _less(residual: Pixels, ratio: Pixels, glare: Pixels) -> Slab:
    return residual - ratio * glare


def _without_haze(coarse: Pixels, variance: Pixels, model: ImageModel) -> Pixels:
    """Faded where far more than noise is left, which is haze that the PSF misstates."""
    shape, band = coarse.shape, _band(model.blur, coarse.shape)
    noise = colour.on_grid(model.noise.spectrum, shape) * fourier.multiplicity(shape)
    allowed = MISFIT**2 * float(np.sum(abs(band) ** 2 * noise[..., : band.shape[-1]]))
    excess = significance(coarse, variance, allowed)
    return _faded(coarse, boxes.mean(excess, object_radii(model.blur), passes=2))


@voxelwise
def significance(values: Pixels, variance: Pixels, factor: float) -> Slab:
    """The square of some values, over a `factor` times the noise's variance."""
    return values**2 / (factor * variance)


@voxelwise
def _faded(coarse: Pixels, excess: Pixels) -> Slab:
    return coarse / (1 + np.minimum(excess, 1e6) ** 2)


def above_ground(scene: Pixels, blur: Blur) -> Pixels:
    """The light above the darkest level nearby."""
    ground = boxes.running(np.minimum, scene, object_radii(blur))
    return voxelwise(np.subtract)(scene, ground)


def object_radii(blur: Blur) -> Shape:
    """Of the box whose opening parts objects from their background."""
    return tuple(round(OBJECT * width) for width in blur.widths)


@lru_cache(maxsize=4)
def _glare_blur(blur: Blur) -> Blur:
    """By the PSF's symmetric part, widened to `Blur.widths` and cut so that tiles agree."""
    cut = normalised(np.maximum(central(blur.psf.kernel(), reach(blur)), 0))
    kernel = (cut + np.flip(cut)) / 2
    for axis, width in enumerate(np.sqrt(blur.widths**2 - np.square(blur.psf.fwhm)).tolist()):
        kernel = (
            np.apply_along_axis(np.convolve, axis, kernel, gaussian.taps(width))
            if width
            else kernel
        )
    return Blur(Measured.from_kernel(normalised(kernel)))
