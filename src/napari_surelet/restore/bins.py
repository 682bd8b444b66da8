"""Bins larger than the pixels, so that the cost follows an image's detail and not its size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from napari_surelet.imaging.blur import Blur
from napari_surelet.noise import Noise, colour
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Shape
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import mapped
from napari_surelet.restore import resampling
from napari_surelet.restore.model import EXPONENT, ImageModel
from napari_surelet.restore.resampling import QUARTERS, SPREAD, SPREAD_REACH

# In bins, the FWHM by which spreading blurs.
SPREAD_WIDTH = FWHM_PER_SIGMA * SPREAD
# `Binning.sharing` for points, and for edges, whose error is least at this value.
POINT, EDGE = 1.0, 0.5
# The finest bins leave the PSF at least this many wide. All bins sample what it passes above this.
LEAST_WIDTH, LEAST_RESPONSE = 4.0, 0.01


@dataclass(frozen=True)
class Binning:
    """Bins of `steps` pixels, counted from the corner of the image and not of the tile."""

    steps: tuple[float, ...]
    """Each is a whole number of quarters."""
    spectrum: colour.Table = ()
    """That of the pixels' noise."""
    sharing: float = POINT
    """How much the scene's detail widens by its sharing among bins, as a multiple of a point's."""

    @property
    def pixels(self) -> float:
        """How many a bin has."""
        return math.prod(self.steps)

    @cached_property
    def factor(self) -> float:
        """The mean of a bin times this has the noise of a pixel."""
        return math.sqrt(self.pixels / colour.binned(self.spectrum, self.steps)[1])

    @property
    def resolution(self) -> tuple[float, ...]:
        """The FWHM by which the bins and their spreading over the pixels blur."""
        squares = ((SPREAD_WIDTH * it) ** 2 + self.sharing * (it**2 - 1) for it in self.steps)
        return tuple(
            math.sqrt(it) * (step > 1) for it, step in zip(squares, self.steps, strict=True)
        )

    def holds(self, resolution: Sequence[float]) -> bool:
        """Whether the bins can give it."""
        return bool(np.greater_equal(resolution, self.resolution).all())

    def model(self, model: ImageModel) -> ImageModel:
        """The blur and the noise of the bins."""
        noise, blur, strength = model.noise, model.blur, model.strength
        if self.pixels > 1:
            table, louder = colour.binned(self.spectrum, self.steps)
            noise = Noise(noise.sigma, noise.gain / self.factor, noise.offset * self.factor, table)
            strength *= louder / self.pixels ** (EXPONENT / len(self.steps))
            blur = Blur(mapped(blur.psf, self._psf, np.divide(1, self.steps)))
        return ImageModel(blur, noise, strength, restrained=True)

    def halo(self, bins: Shape) -> Shape:
        """The pixels that give a tile this halo of bins."""
        pairs = zip(bins, self.steps, strict=True)
        return tuple(math.ceil(step * (count + SPREAD_REACH * (step > 1))) for count, step in pairs)

    def _psf(self, psf: PSF) -> Measured:
        """The share of a point's light in each bin, for a point in the middle of one."""
        kernel = psf.kernel()
        for axis, step in enumerate(self.steps):
            lines = np.moveaxis(kernel, axis, -1)
            radius = lines.shape[-1] // 2
            side = math.floor(radius / step) + 1
            count = QUARTERS * (side // 2 + 1)
            cycles = fft.rfftfreq(size := round(count * step))
            response = resampling.response(step, cycles) * np.exp(2j * np.pi * radius * cycles)
            spectrum = fft.rfft(lines, size) * response
            lines = fft.irfft(spectrum, QUARTERS * size)[..., :: round(QUARTERS * step)]
            kernel = np.moveaxis(np.maximum(lines[..., np.r_[-side : side + 1]], 0), -1, axis)
        return Measured.from_kernel(kernel / kernel.sum())


def finest_steps(model: ImageModel) -> Shape:
    """The sides of the bins for a result that is as sharp as the data allow."""
    limits = np.minimum(np.divide(model.blur.psf.fwhm, LEAST_WIDTH), sampling_steps(model))
    return tuple(max(int(limit + 1e-6), 1) for limit in limits)


def sampling_steps(model: ImageModel) -> Floats:
    """The largest steps that sample all that the PSF passes."""
    filters = model.reference
    passed = abs(filters.otf) > LEAST_RESPONSE
    highest = [(abs(omega) * passed).max() for omega in fourier.frequencies(filters.shape)]
    return np.asarray(np.pi / np.maximum(highest, 1e-6))
