"""The coarse part of the residual, which holds the light that a restoration took for noise.

Any denoiser shrinks what is near the noise. Radio astronomers add the residual to a cleaned map for
that reason (Högbom 1974). Its coarse part alone keeps the flux and leaves the grain out.
"""

import math
from functools import lru_cache

import numpy as np

from napari_surelet.noise import colour
from napari_surelet.numerics import boxes, fourier
from napari_surelet.numerics.arrays import Floats, Pixels, Response, Shape, central
from napari_surelet.numerics.gaussian import FWHM_PER_SIGMA, kernel
from napari_surelet.psf.model import PSF, normalised
from napari_surelet.restore.filters import Blur, otf_of

# In pixels. A narrower PSF counts as this wide, or the coarse part would be all of the noise.
LEAST_WIDTH = 2.0
# In widths of the PSF and by number of dimensions, the FWHM of the low-pass filter's Gaussian. With
# it, a sum within two widths of a point holds that point's flux to 3 %.
WIDTH = {1: 3.3, 2: 2.9, 3: 2.5}
# In a plane, a PSF with less of its light in the core than seeing has counts as that much wider.
CORE_SHARE = 0.55
# In widths of the PSF, how far the filters reach.
REACH = 5.0
# The inverse of the OTF gives way where that is below this, or under haze below the second number
# times the share of the light in the PSF's core.
FAINTEST, OF_CORE = 0.07, 0.4
# In widths of the PSF: what reaches less far than this is an object, and the rest its background.
OBJECT = 2.0
# In standard deviations of the noise: the glare at which half of the residual is an object's.
GLARE = np.float32(2.0)
# Under haze, a coarse residual of so many times its own noise all around is half returned.
MISFIT = 2.5


def widths(psf: PSF) -> Floats:
    """The unit of length along each axis."""
    return np.maximum(psf.fwhm, LEAST_WIDTH)


def reach(psf: PSF) -> Shape:
    """How far the residual is moved along each axis."""
    return tuple(math.ceil(REACH * width) for width in widths(psf))


def low_pass(residual: Pixels, blur: Blur) -> Pixels:
    """The scene that the coarse part of a periodic residual is the blur of."""
    return fourier.filtered(residual, response(blur, residual.shape))


@lru_cache(maxsize=4)
def response(blur: Blur, shape: Shape) -> Response:
    """That of `low_pass`. Twicing (Tukey 1977) makes it flat where a Gaussian would lose flux."""
    wings = 1 if blur.ndim == 3 else max(CORE_SHARE / blur.core_share, 1) ** (1 / blur.ndim)
    gaussian = fourier.gaussian(WIDTH[blur.ndim] * wings / FWHM_PER_SIGMA * widths(blur.psf), shape)
    otf = otf_of(blur.psf, shape)
    damping = np.float32(min(FAINTEST, OF_CORE * blur.core_share) ** 2)
    gain = gaussian * (2 - gaussian) * (1 + damping) / (abs(otf) ** 2 + damping)
    return np.asarray(gain * otf.conj(), np.complex64)


def attributed(residual: Pixels, scene: Pixels, variance: Pixels, blur: Blur) -> Pixels:
    """The same, but that the residual in the glare of a bright object goes to that object.

    There it comes from an error in the PSF or in the object's flux, and would draw a halo or a
    moat. Giving it to the light above the darkest level nearby is a step of Richardson-Lucy, which
    keeps the flux too.
    """
    light = scene - boxes.running(np.minimum, scene, _radii(blur.psf))
    otf = _glare(blur, scene.shape)
    glare = np.maximum(fourier.filtered(light, otf), 0)
    ratio = residual * glare / (glare**2 + GLARE**2 * variance)
    light *= fourier.filtered(ratio, otf)
    rest = low_pass(residual - ratio * glare, blur)
    return light + (
        _as_far_as_noise(rest, variance, blur) if blur.ndim == 3 and blur.hazy else rest
    )


def _as_far_as_noise(rest: Pixels, variance: Pixels, blur: Blur) -> Pixels:
    """Faded where far more than noise is left. That is haze which the PSF misstates."""
    power = abs(response(blur, rest.shape)) ** 2 * colour.on_grid(blur.spectrum, rest.shape)
    allowed = np.float32(MISFIT**2 * np.sum(power * fourier.multiplicity(rest.shape))) * variance
    excess = boxes.mean(rest**2 / allowed, _radii(blur.psf), passes=2)
    return np.asarray(rest / (1 + np.minimum(excess, 1e6) ** 2))


def objects(scene: Pixels, psf: PSF) -> Pixels:
    """The light of a periodic scene above its background: a white top-hat."""
    radii = _radii(psf)
    return scene - boxes.running(np.maximum, boxes.running(np.minimum, scene, radii), radii)


def _radii(psf: PSF) -> Shape:
    return tuple(round(OBJECT * width) for width in widths(psf))


@lru_cache(maxsize=4)
def _glare(blur: Blur, shape: Shape) -> Pixels:
    """The OTF of the PSF's symmetric part, widened to `widths` and cut so that tiles agree."""
    cut = normalised(np.maximum(central(blur.psf.kernel(), reach(blur.psf)), 0))
    widening = kernel(np.sqrt(widths(blur.psf) ** 2 - np.square(blur.psf.fwhm)).tolist())
    return np.asarray(fourier.transfer(cut, shape).real * fourier.transfer(widening, shape).real)
