"""What a method knows of an image: its blur, its noise, and what is assumed of its scene."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from napari_surelet.imaging.blur import Blur
from napari_surelet.noise import Noise
from napari_surelet.noise.colour import Table
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.numerics.compiled import compiled
from napari_surelet.restore.filters import Filters, reference_shape, tail_reach

# The noise-to-signal ratio is taken to grow as this power of frequency. Powers from 2 to 4 restore
# within 0.03 dB of each other, and beat the scene's own exponent on stars.
EXPONENT = 3.0
# No pixel is taken to have less noise variance than this.
LEAST_VARIANCE = 1e-3
# In a missing cone, an OTF of this share of the light in the PSF's core is half inverted. The cone
# holds the frequencies that a Gaussian passes whose σ is so many widths of the PSF within a plane,
# and that it does not pass along Z.
CONE_RESPONSE, CONE_WIDTHS = 0.3, 2.8


@dataclass(frozen=True)
class ImageModel:
    """In working units, in which the image has the mean 0 and the mean noise variance is 1."""

    blur: Blur
    noise: Noise
    strength: float = 1.0
    """The noise-to-signal ratio at 1 radian per pixel, which regularises the Wiener filters."""
    darkest: float | None = None
    """The darkest level, if the scene is light on a darker background."""
    resolution: tuple[float, ...] = ()
    """The FWHM at which the result will be shown, along each axis."""
    restrained: bool = False
    """Whether inpainting keeps to the contrast of the scene nearby."""
    spares_cone: bool = False
    """Whether the filters leave out a widefield's missing cone, where points would draw waves."""

    def filters(self, shape: Shape) -> Filters:
        """The Wiener filters for arrays of this shape."""
        return _filters(self.blur, self.strength, self.noise.spectrum, self.spares_cone, shape)

    @cached_property
    def reference(self) -> Filters:
        """The filters on a grid that depends on neither the image nor its tiles."""
        return self.filters(reference_shape(self.blur.psf))

    @cached_property
    def amplification(self) -> float:
        """The standard deviation of unit noise after the Wiener filter."""
        return self.reference.amplification()

    @cached_property
    def halo(self) -> Shape:
        """How far the Wiener filter reaches along each axis, in pixels."""
        return tail_reach(self.reference.response(), self.reference.shape)

    def limited(self, amplification: float) -> Self:
        """The same, with its strength raised until it amplifies noise about this much."""
        model = self
        while (excess := model.amplification / amplification) > 1.05:
            model = replace(model, strength=model.strength * excess**2.5)
        return model

    def cutoff(self, snr: float, exponent: float) -> tuple[float, float]:
        """Where a scene of power ``snr / frequency**exponent`` sinks into the noise.

        Returns that frequency, in radians per pixel, and the `strength` that agrees with the
        scene's noise-to-signal ratio there.
        """
        filters, snr = self.reference, float(np.clip(snr, 1e-12, 1e12))
        logs = np.log(fourier.laplacian(filters.shape).ravel()[1:], dtype=np.float64) / 2
        passed = (filters.power / filters.assumed_noise).ravel()[1:]
        ratio = snr * passed * np.exp(-exponent * logs)
        weight = ratio / (1 + ratio) ** 2 + 1e-300
        frequency = float(np.exp(weight @ logs / weight.sum()))
        return frequency, frequency ** (exponent - EXPONENT) / snr


@lru_cache(maxsize=12)
def _filters(
    blur: Blur, strength: float, spectrum: Table, spares_cone: bool, shape: Shape
) -> Filters:
    roughness = fourier.laplacian(shape)
    # The power `EXPONENT` of frequency, without the slow general routine.
    roughness *= np.float32(strength) * np.sqrt(roughness)
    if spares_cone:
        sigmas = np.multiply(CONE_WIDTHS, blur.psf.fwhm)
        cone = fourier.gaussian(sigmas * (0, 1, 1), shape) - fourier.gaussian(sigmas, shape)
        roughness += np.float32(CONE_RESPONSE * blur.core_share) ** 2 * cone
    return Filters(blur.otf(shape), roughness, shape, spectrum)


def least_variance(noise: Noise) -> float:
    """The floor of a variance that is taken from a smoothed level: half the background's."""
    return max(noise.sigma**2 / 2, LEAST_VARIANCE)


def variance_at(level: Pixels, noise: Noise) -> Pixels:
    """The noise variance at a smoothed level."""
    variance = np.empty(level.shape, np.float32)
    numbers = map(np.float32, (noise.sigma**2, noise.gain, noise.offset, least_variance(noise)))
    _line(level.ravel(), variance.reshape(-1), *numbers)
    return variance


@compiled
def _line(
    x: Pixels, out: Pixels, base: np.float32, slope: np.float32, at: np.float32, least: np.float32
) -> None:
    for i in range(x.size):
        out[i] = max(base + slope * (x[i] - at), least)
