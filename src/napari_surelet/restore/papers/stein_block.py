"""Stein block thresholding of the blurred image, then its inverse (Chesneau, Fadili and Starck)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Interval
from scipy import ndimage

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Pixels, Response, Shape
from napari_surelet.restore.method import Description
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.papers import wavelets
from napari_surelet.restore.papers.method import LetParameters, TuningContext, WholeTileLet
from napari_surelet.restore.tile import PaddedTile

# The paper's Symmlet, and its threshold: the root of x - ln(x) = 3.
WAVELET, THRESHOLD = 6, 4.50524
# The paper leaves its inverse open. SURE mixes Wiener filters of these multiples of the strength.
STRENGTHS = (0.3, 0.03, 3.0)


@dataclass(frozen=True, kw_only=True)
class SteinBlockParameters(LetParameters):
    side: Annotated[int, Interval(ge=1, le=8)]


class SteinBlock(WholeTileLet):
    """Wiener filters of the denoised image, and of what the denoising took from the data.

    The transform is undecimated and the blocks, of `side` coefficients, slide. The result then
    does not depend on where a tile begins.
    """

    Parameters = SteinBlockParameters
    DESCRIPTION = Description(
        "Stein block thresholding (Chesneau et al. 2009), which shrinks blocks of wavelet "
        "coefficients and then combines Wiener filters of the result",
        references=[
            "C. Chesneau, J. M. Fadili and J.-L. Starck, “Image deconvolution by Stein block "
            "thresholding”, IEEE International Conference on Image Processing, 2009. "
            "doi:10.1109/ICIP.2009.5413572"
        ],
    )

    def __init__(self, model: ImageModel, parameters: SteinBlockParameters) -> None:
        self.size, self.levels, self.side = len(STRENGTHS) + 2, parameters.levels, parameters.side
        super().__init__(model, parameters)

    @classmethod
    def tune(cls, model: ImageModel, tuning: TuningContext) -> SteinBlockParameters:
        """The paper's block side, for an image of n pixels a side."""
        n = math.prod(tuning.context.extent) ** (1 / len(tuning.context.extent))
        side = max(math.floor(math.sqrt(2 * math.log(n))), 1)
        return SteinBlockParameters(levels=tuning.levels, weights=(), side=side)

    @property
    def support(self) -> Shape:
        reach = (wavelets.REACH + self.side // 2) * 2**self.levels
        return tuple(each + reach for each in self.model.halo)

    def images(self, padded: PaddedTile) -> Iterator[Pixels]:
        spectrum, wiener = fourier.forward(padded.pixels), padded.filters.wiener
        variance = padded.local_variance(self.model.noise, spectrum)
        shape, colour = padded.pixels.shape, padded.filters.colour
        clean = denoised(spectrum, shape, variance, self.levels, self.side, colour)
        yield (first := wiener(clean, STRENGTHS[0]))
        for strength in STRENGTHS[1:]:
            yield wiener(clean, strength) - first
        for strength in (STRENGTHS[-1], 10 * STRENGTHS[-1]):
            yield wiener(spectrum - clean, strength)


def denoised(
    spectrum: Response,
    shape: Shape,
    variance: Pixels | None,
    levels: int,
    side: int,
    colour: Pixels | float = 1.0,
) -> Response:
    """Block James-Stein shrinkage of noise with this variance, or 1. Side 1 is term by term."""
    total: Response = spectrum * wavelets.lowpass(WAVELET, levels, shape)
    local = 1 if variance is None else variance
    for band in wavelets.subbands(WAVELET, levels, shape):
        coefficients = fourier.inverse(spectrum * band.response, shape)
        span = (side - 1) * 2 ** (band.level + 1) + 1
        energy = ndimage.uniform_filter(coefficients**2, span, mode="wrap")
        limit = np.float32(THRESHOLD * band.gain(colour, shape)) * local
        coefficients *= 1 - limit / np.maximum(energy, np.maximum(limit, np.float32(1e-30)))
        total += fourier.forward(coefficients) * band.response.conj()
    return total
