"""What a restoration leaves unexplained, and whether that is a reason to doubt it."""

import math
from dataclasses import dataclass

import numpy as np

from napari_surelet.errors import Message, message
from napari_surelet.noise import BadPixels
from napari_surelet.numerics import fourier, gaussian
from napari_surelet.numerics.arrays import Pixels, Shape, everywhere, shifted_region
from napari_surelet.numerics.gaussian import smoothed
from napari_surelet.psf.model import PSF
from napari_surelet.recipe.restorer import TileRestorer
from napari_surelet.restore import Padding
from napari_surelet.restore.components import Prediction
from napari_surelet.tiling import RawTile
from napari_surelet.tiling.graph import IMAGE

# A restoration that allows for an error in the PSF leaves up to this share of the detail's power.
LEFT_OF_DETAIL = 0.15
# The most mean power of a residual, over the noise's and that. No pixel counts for more than the
# second figure, so that a few cosmic rays do not decide.
MOST_POWER, OUTLIER = 2.0, 16.0
# With fewer good pixels nothing is judged.
FEWEST_PIXELS = 200

LARGE_RESIDUAL = "large-residual"


@dataclass(frozen=True)
class ResidualTiles:
    """(data - blurred result) / noise on each tile of a channel.

    The tile is restored again, past the image's borders and under its blank pixels: light from
    there reaches the pixels in view, and the stored result does not hold it.
    """

    restorer: TileRestorer

    @property
    def halo(self) -> Shape:
        widths = zip(self.restorer.halo, self.restorer.recipe.psf.fwhm, strict=True)
        return tuple(halo + math.ceil(width) for halo, width in widths)

    @property
    def gap(self) -> int:
        return self.restorer.gap

    @property
    def bytes_per_pixel(self) -> int:
        return self.restorer.bytes_per_pixel

    def __call__(self, raw: RawTile, padding: Padding) -> tuple[dict[str, Pixels], BadPixels]:
        it = self.predicted(raw, padding)
        deviations = (it.data - it.blurred) / np.sqrt(it.variance)
        return {IMAGE: deviations.astype(np.float32)}, BadPixels()

    def predicted(self, raw: RawTile, padding: Padding) -> Prediction:
        """What the sharpest result says of a tile."""
        method, core = self.restorer.method, padding.core_in_window
        tile, flags = self.restorer.normalized(raw, padding)
        if method is None or flags[core].all():
            data = tile.pixels[core]
            return Prediction(data, data, np.ones_like(data))
        return Prediction.of(method.explained(tile), self.restorer.recipe.model.noise)


def residual_doubts(it: Prediction, psf: PSF, iterates: bool) -> list[Message]:
    """The reason for doubt if far more is left than noise.

    Detail is what a second blur takes away. For a method that `iterates`, which explains haze, that
    is a blur by the PSF's core alone.
    """
    kernel = gaussian.kernel(psf.fwhm) if iterates else psf.kernel()
    reach = [min(own // 2, size) for own, size in zip(kernel.shape, it.blurred.shape, strict=True)]
    wide = np.pad(it.blurred, np.c_[reach, reach], "symmetric")
    twice = fourier.filtered(wide, fourier.transfer(kernel, wide.shape))
    twice = twice[shifted_region(everywhere(it.blurred.shape), reach)]
    detail = smoothed((it.blurred - twice) ** 2, np.multiply(2, psf.fwhm))
    powers = (it.data - it.blurred) ** 2 / (it.variance + LEFT_OF_DETAIL * np.maximum(detail, 0))
    powers = np.minimum(powers[np.isfinite(powers)], OUTLIER)
    if powers.size < FEWEST_PIXELS or powers.mean() <= MOST_POWER:
        return []
    text = "The result leaves a residual of {ratio:.2g} times the noise, so the noise is "
    text += "understated or the PSF has the wrong shape; check any that you gave"
    text += ", and let any optics be refined." if getattr(psf, "na", None) else "."
    return [message(LARGE_RESIDUAL, text, ratio=math.sqrt(powers.mean()))]
