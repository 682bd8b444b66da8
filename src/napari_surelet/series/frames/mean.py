"""The weighted mean of one channel, frame by frame, with its variance and its coverage."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_surelet.numerics.arrays import Floats, Mask, Pixels, Region
from napari_surelet.numerics.pixel_bins import local_means
from napari_surelet.numerics.threads import side_by_side
from napari_surelet.series.frames.exposure import FrameChannel, Samples, tiles
from napari_surelet.series.frames.matching import Match
from napari_surelet.series.frames.projection import Footprint, inverse, resampled
from napari_surelet.series.frames.rejection import CleanSamples, Comparison
from napari_surelet.series.frames.template import PhotonNoise, Template
from napari_surelet.series.warping import filled

# A pixel is saturated if this share of its weight is.
SATURATED = 0.1
# In standard deviations of the noise, how deep the rings of the interpolation may be.
DIP = 2.0
# Photons are counted in a mean of this FWHM, unless a pixel is so many standard deviations from it.
QUIET, APART = 5.0, 3.0


class MeanImage(NamedTuple):
    """In the reference's working units."""

    pixels: Pixels
    variance: Pixels
    mask: Mask
    coverage: NDArray[np.uint16]


class RunningMean:
    """It holds sums alone, however many frames are added."""

    def __init__(self, template: Template) -> None:
        self._template, shape = template, template.scene.shape
        self._sum, self._weight, self._saturated, self._sky, self._gain = (
            np.zeros(shape, np.float32) for _ in range(5)
        )
        self._coverage = np.zeros(shape, np.uint16)

    def add(
        self, channel: FrameChannel, match: Match, number: int, fwhm: float, weight: float
    ) -> int:
        """Add the channel with this number of a frame, and count the pixels that are rejected."""
        scale, sky, rejected = match.scales[number], match.skies[number], 0
        for grid in channel.grids:
            matrix = grid.placement @ match.transform
            clean = Comparison(
                grid, channel.noise, scale, sky, fwhm, inverse(matrix), self._template
            ).cleaned()
            add = partial(self._add, channel, grid, clean, matrix, scale, weight)
            side_by_side(partial(add, tile) for tile in tiles(self._sum.shape))
            rejected += clean.rejected
        return rejected

    def _add(
        self,
        channel: FrameChannel,
        grid: Samples,
        clean: CleanSamples,
        matrix: Floats,
        scale: float,
        weight: float,
        tile: Region,
    ) -> None:
        photons = PhotonNoise.of(channel.noise, scale)
        places = Footprint(matrix, tile, grid.pixels.shape)
        shares = places.nearest(clean.weights) * places.inside
        weights = np.float32(weight) * shares
        values = resampled(clean.pixels, matrix, tile, DIP / scale)
        self._sum[tile] += weights * np.where(places.inside, values, 0)
        self._weight[tile] += weights
        self._saturated[tile] += weights * places.nearest(grid.saturated)
        # Interpolation takes little from noise that is smooth already.
        left = 1 if channel.noise.spectrum else places.noise_left
        squares = np.float32(weight) * weights * left
        self._sky[tile] += np.float32(photons.sky) * squares
        self._gain[tile] += np.float32(photons.gain) * squares
        if grid is channel.grids[0]:
            self._coverage[tile] += shares > 0

    def finished(self) -> MeanImage:
        """It is NaN where no frame is near. The sums are used up."""
        del self._template
        empty = self._weight == 0
        mask = empty | (self._saturated > SATURATED * self._weight)
        self._weight[empty] = np.nan
        pixels, sky, gain = self._sum, self._sky, self._gain
        for sums in (pixels, sky, sky, gain, gain):
            sums /= self._weight
        del self._weight, self._saturated
        # A variance that followed each pixel's own noise would favour the low ones.
        level = local_means(pixels, (QUIET,) * pixels.ndim)
        rest = np.nan_to_num(pixels - level)
        level += rest**3 / (rest**2 + APART**2 * (sky + gain * np.maximum(level, 0)))
        sky += gain * np.fmax(level, 0)
        return MeanImage(filled(pixels), sky, mask, self._coverage)
