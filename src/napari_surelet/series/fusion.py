"""The weighted mean of a frame and its neighbours in time.

Each neighbour is laid on the frame by a flow, and counts where the two differ only by noise.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Annotated, NamedTuple

import numpy as np
from annotated_types import Interval

from napari_surelet.noise import colour
from napari_surelet.numerics import fourier, gaussian
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.numerics.pixel_bins import PixelBins, local_means
from napari_surelet.restore.model import ImageModel, variance_at
from napari_surelet.restore.tile import NormalizedTile
from napari_surelet.series import registration
from napari_surelet.series.warping import filled

# The frames to each side.
FRAMES = 3
# In widths of the PSF, the FWHM over which a difference is averaged. Then that for its square:
# against one neighbour, and against the mean of all.
DETAIL, AROUND, EVENT = 0.8, 3.0, 1.5
# The excess of the misfit against that mean at which it counts half. With this, a flash that a
# single frame shows at 7 σ keeps most of its peak, and noise costs 0.1 dB.
SURPRISE = 4.2
# In widths of the PSF and by number of dimensions, the FWHM over which the mean is smoothed to give
# its own variance. That is how the methods take it: a stack would count a sharper peak for less.
LEVEL = {1: 0.6, 2: 0.6, 3: 2.2}
# The PSF is about so many bins wide, but they have no side under so many pixels, for speed.
BIN, LEAST_BIN = 1.7, 2
# In those bins, how far around a pixel the frames decide its flow and its weights.
REACH = 20


class Neighbour(NamedTuple):
    """Another frame, laid on a tile."""

    difference: Pixels
    """From the tile's pixels. It is 0 where either is missing."""
    misfit: Pixels
    """On bins, the mean square of the difference nearby, over that which noise gives."""
    variance: Pixels | float
    """Of its noise over the tile's, on bins."""


class Frame:
    """A tile, and the bins on which it is compared with its neighbours."""

    def __init__(self, tile: NormalizedTile, model: ImageModel) -> None:
        self.tile, self.model, steps = tile, model, steps_for(model)
        self.bins = bins = PixelBins(steps, tile.padding.corner, tile.pixels.shape)
        self.widths = model.blur.widths / steps
        """Of the PSF, in bins."""
        if tile.variance is None:
            self.variance = self.variance_under(tile.pixels, AROUND / 2)
        else:
            self.variance = bins.means(tile.variance)
        self._noise = self.variance * _passed(model.noise.spectrum, steps, (*DETAIL * self.widths,))

    def variance_under(self, pixels: Pixels, smoothing: float) -> Pixels:
        """On bins, that of the noise at the level of some pixels, smoothed by so many widths."""
        level = self.bins.local_means(pixels, smoothing * self.widths)
        return variance_at(np.where(np.isnan(level), np.float32(0), level), self.model.noise)

    def misfit(self, difference: Pixels, variance: Pixels | float, around: float) -> Pixels:
        """Its mean square nearby, over that of noise with so many times the frame's variance."""
        detail = self.bins.local_means(difference, DETAIL * self.widths)
        squares = np.divide(detail**2, self._noise * variance, dtype=np.float32)
        return local_means(squares, around * self.widths)

    def neighbours(self) -> Iterator[Neighbour]:
        """One at a time, so that they need no memory together."""
        own, pyramid = self.tile.pixels, partial(registration.pyramid, bins=self.bins)
        levels = pyramid(own)
        lattice = registration.lattice_of(self.bins.corner, (1,) * own.ndim, own.shape)
        for other in self.tile.neighbours:
            flow = registration.flow_between(levels, pyramid(other.pixels))
            difference = flow.warped(filled(other.pixels), lattice, keep_noise=True)
            difference -= own
            ratio = 1 if other.variance is None else self.bins.means(other.variance) / self.variance
            misfit, missing = self.misfit(difference, 1 + ratio, AROUND), np.isnan(difference)
            if missing.any():
                difference[missing] = 0
                misfit[self.bins.means(missing.astype(np.float32)) > 0.5] = np.nan
            yield Neighbour(difference, misfit, ratio)


@dataclass(frozen=True)
class Fusion:
    """How the frames of one channel are averaged."""

    tolerance: Annotated[float, Interval(ge=0.01, le=100)] = 1.0
    """The excess of `Neighbour.misfit` at which a neighbour counts half."""
    common: Annotated[float, Interval(ge=0, le=1)] = 0.0
    """The share of the noise's variance that is the same in all frames, as a fixed pattern is."""
    left: Annotated[float, Interval(ge=0.01, le=1)] = 1.0
    """The share of the noise's variance that the mean typically has where there is detail."""
    strength: Annotated[float, Interval(gt=1e-20, lt=1e20)] = 1.0
    """That of the mean's `ImageModel`."""

    @property
    def factor(self) -> np.float32:
        """The mean times this has the noise of a frame."""
        return np.float32(self.left**-0.5)

    def model(self, model: ImageModel) -> ImageModel:
        """That of the mean times `factor`, from that of a frame."""
        noise, factor = model.noise, float(self.factor)
        noise = replace(noise, gain=noise.gain / factor, offset=noise.offset * factor)
        darkest = model.darkest and model.darkest * factor
        return replace(model, noise=noise, strength=self.strength, darkest=darkest)

    def mean(self, frame: Frame, others: Iterable[Neighbour]) -> tuple[Pixels, Pixels]:
        """And on the frame's bins, the share of its variance that the mean has."""
        bins = frame.bins
        change, weights = np.zeros_like(frame.tile.pixels), np.ones(bins.counts, np.float32)
        theirs = np.zeros_like(weights)
        for difference, misfit, variance in others:
            weight = _fading((misfit - 1) / np.float32(self.tolerance)) / variance
            change += bins.repeated(weight) * difference
            weights += weight
            theirs += weight**2 * variance
        # An event too faint to stand out from each neighbour may yet stand out from their mean.
        event = frame.misfit(change, (weights - 1) ** 2 + theirs + np.float32(1e-6), EVENT)
        taken = _fading((event - 1) / np.float32(SURPRISE)) / weights
        change *= bins.repeated(taken)
        left = (1 - taken * (weights - 1)) ** 2 + taken**2 * theirs
        return frame.tile.pixels + change, self.common + (1 - self.common) * left

    def fused(self, tile: NormalizedTile, model: ImageModel) -> NormalizedTile:
        """The mean as a tile under `Fusion.model`."""
        frame = Frame(tile, model)
        pixels, left = self.mean(frame, frame.neighbours())
        left = left / np.float32(self.left)
        if tile.variance is None:
            variance = frame.bins.repeated(left * frame.variance_under(pixels, LEVEL[pixels.ndim]))
        else:
            variance = tile.variance * frame.bins.repeated(left)
        bound = None if tile.lower_bound is None else self.factor * tile.lower_bound
        return NormalizedTile(self.factor * pixels, variance, tile.padding, bound)


def steps_for(model: ImageModel) -> Shape:
    """The sides of the bins on which frames are compared."""
    return tuple(max(round(width / BIN), LEAST_BIN) for width in model.blur.psf.fwhm)


def _fading(excess: Pixels) -> Pixels:
    """1 up to 0, a half at 1, and soon 0. It is 0 for NaN too."""
    return np.asarray(np.exp2(-(np.fmin(np.maximum(excess, 0), 8) ** 2)))


@lru_cache(maxsize=8)
def _passed(spectrum: colour.Table, steps: Shape, widths: tuple[float, ...]) -> np.float32:
    """The variance of unit noise on bins, after a Gaussian smoothing of those."""
    table, louder = colour.binned(spectrum, steps)
    kernel = gaussian.kernel(widths)
    shape = tuple(2 * size for size in kernel.shape)
    power = abs(fourier.transfer(kernel, shape)) ** 2 * colour.on_grid(table, shape)
    return np.float32(np.sum(power * fourier.multiplicity(shape)) * louder / math.prod(steps))
