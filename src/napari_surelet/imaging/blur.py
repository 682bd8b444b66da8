"""Convolution of a periodic array with a PSF."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from napari_surelet.numerics import fourier, separable
from napari_surelet.numerics.arrays import Floats, Pixels, Response, Shape
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import local_kernels, width_range

# The area under a Gaussian of height 1 and FWHM 1.
GAUSSIAN_AREA = 1.0645
# Seeing and confocal PSFs have more than half their light in the core, widefield ones a tenth.
HAZY = 0.25
# In pixels. Neighbourhoods scaled to a narrower PSF would hold too few pixels to average the noise.
LEAST_WIDTH = 2.0


@dataclass(frozen=True)
class Blur:
    """The `Operator` of a PSF, and that PSF's measures. A varying PSF acts as at its centre."""

    psf: PSF

    def forward(self, scene: Pixels) -> Pixels:
        if self._factors is None:
            return fourier.filtered(scene, self.otf(scene.shape))
        return separable.correlated(scene, [taps[::-1].copy() for taps in self._factors])

    def adjoint(self, image: Pixels) -> Pixels:
        if self._factors is None:
            return fourier.filtered(image, self.otf(image.shape).conj())
        return separable.correlated(image, self._factors)

    def otf(self, shape: Shape) -> Response:
        """On the half spectrum of an array. The PSF of a line also serves a plane of such lines."""
        return _otf(self, shape)

    @property
    def ndim(self) -> int:
        return len(self.psf.fwhm)

    @property
    def widths(self) -> Floats:
        """The FWHM along each axis as a unit of length for neighbourhoods, in pixels."""
        return np.maximum(self.psf.fwhm, LEAST_WIDTH)

    @cached_property
    def widest(self) -> tuple[float, ...]:
        """The greatest local FWHM along each axis."""
        return width_range(self.psf)[1]

    @cached_property
    def reach(self) -> Shape:
        """The pixels from the largest kernel's middle to its edge, along each axis."""
        return tuple(size // 2 for size in local_kernels(self.psf).shape[1:])

    @cached_property
    def energy(self) -> float:
        """The variance of white noise of variance 1 after the blur."""
        return float(np.sum(self.psf.kernel() ** 2))

    @cached_property
    def core_share(self) -> float:
        """The share of the light in a Gaussian of the PSF's height and widths."""
        return float(self.psf.kernel().max() * np.prod(np.multiply(self.psf.fwhm, GAUSSIAN_AREA)))

    @property
    def hazy(self) -> bool:
        """Whether most of the light lies outside the core, as in a widefield stack."""
        return self.core_share < HAZY

    @cached_property
    def _factors(self) -> list[Pixels] | None:
        return separable.factors(self.psf.kernel())


@lru_cache(maxsize=8)
def _otf(blur: Blur, shape: Shape) -> Response:
    return fourier.transfer(np.array(blur.psf.kernel(), ndmin=len(shape)), shape)
