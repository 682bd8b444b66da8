"""What a restoration leaves unexplained, and whether that is a reason to doubt it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_surelet import fourier
from napari_surelet.arrays import Pixels, Shape, everywhere
from napari_surelet.errors import Message, message
from napari_surelet.noise import BadPixels, Noise
from napari_surelet.psf.gaussian import FWHM_PER_SIGMA
from napari_surelet.psf.model import PSF
from napari_surelet.recipe.restorer import TileRestorer
from napari_surelet.restore import ForwardModel, NormalizedTile, Padding
from napari_surelet.restore.gaussian import smoothed
from napari_surelet.restore.method import IMAGE, Explained, Explaining
from napari_surelet.tiling import RawTile

# No pixel is taken to have less than this share of the mean noise variance, or of the darkest's.
LEAST_VARIANCE, LEAST_OF_DARKEST = 1e-3, 0.5
# A restoration that allows for an error in the PSF leaves up to this share of the detail's power.
LEFT_OF_DETAIL = 0.15
# The most mean power of a residual, over the noise's and that. No pixel counts for more than the
# second figure, so that a few cosmic rays do not decide.
MOST_POWER, OUTLIER = 2.0, 16.0
# The largest share of the light that may be lost, beyond so many deviations of the noise.
MOST_LOSS, CHANCE = 0.1, 5.0
# With fewer good pixels nothing is judged.
FEWEST_PIXELS = 200

LARGE_RESIDUAL, FLUX_LOST = "large-residual", "flux-lost"


@dataclass(frozen=True)
class Prediction:
    """On a tile's core, in working units: the data, with NaN for bad pixels, and their model."""

    data: Pixels
    scene: Pixels
    blurred: Pixels
    twice_blurred: Pixels
    variance: Pixels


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
        recipe, method, core = self.restorer.recipe, self.restorer.method, padding.core_in_window
        tile, flags = self.restorer.normalized(raw, padding)
        data, model = tile.pixels[core], recipe.model
        if method is None or flags[core].all():
            return Prediction(data, data, data, data, np.ones_like(data))
        if isinstance(method, Explaining):
            return prediction_of(method.explained(tile), model)
        whole = replace(padding, core=everywhere(padding.shape))
        sharpest = self.restorer.unsmoothed
        scene = recipe.units.working(sharpest.restored(method, replace(tile, padding=whole))[IMAGE])
        return prediction_of(Explained.by(scene, sharpest.finest, tile, model.blur), model)


def prediction_of(explained: Explained, model: ForwardModel) -> Prediction:
    """What a method's own explanation says of a tile."""
    tile, scene, once, twice = explained
    data = tile.pixels[tile.padding.core_in_window]
    if twice is None:
        twice = ndimage.gaussian_filter(once, np.divide(model.blur.psf.fwhm, FWHM_PER_SIGMA))
    return Prediction(data, scene, once, twice, _variance(tile, once, model.noise))


def _variance(tile: NormalizedTile, blurred: Pixels, noise: Noise) -> Pixels:
    if tile.variance is not None:
        return tile.variance[tile.padding.core_in_window]
    least = max(LEAST_OF_DARKEST * noise.sigma**2, LEAST_VARIANCE)
    return np.asarray(np.maximum(noise.variance(blurred), least))


def residual_doubts(it: Prediction, psf: PSF) -> list[Message]:
    """The reason for doubt if far more is left than noise."""
    detail = smoothed((it.blurred - it.twice_blurred) ** 2, np.multiply(2, psf.fwhm))
    powers = (it.data - it.blurred) ** 2 / (it.variance + LEFT_OF_DETAIL * np.maximum(detail, 0))
    powers = np.minimum(powers[np.isfinite(powers)], OUTLIER)
    if powers.size < FEWEST_PIXELS or powers.mean() <= MOST_POWER:
        return []
    text = "The result leaves a residual of {ratio:.2g} times the noise, so the noise is "
    text += "understated or the PSF has the wrong shape; check any that you gave"
    text += ", and let any optics be refined." if getattr(psf, "na", None) else "."
    return [message(LARGE_RESIDUAL, text, ratio=math.sqrt(powers.mean()))]


def flux_doubts(it: Prediction) -> list[Message]:
    """The same if light is lost.

    Light that only crosses the tile's edges counts in a plain sum, and light that only spreads
    counts under a soft window, so both must show the loss.
    """
    known = np.isfinite(it.data)
    if known.sum() < FEWEST_PIXELS:
        return []
    data = np.where(known, it.data, it.blurred).astype(np.float64)
    light = abs(data - np.percentile(it.blurred[known], 1)).sum()
    soft = fourier.hann(known.shape, np.float64)
    lost = min(np.sum(data - it.scene), np.vdot(soft, data - it.scene) / soft.mean())
    if lost <= MOST_LOSS * light + CHANCE * math.sqrt(it.variance[known].sum()):
        return []
    text = f"The result lacks {min(lost / light, 1):.0%} of the light above the background, so the "
    text += 'PSF does not suit the image; check it, or use {psf="auto"}.'
    return [message(FLUX_LOST, text)]
