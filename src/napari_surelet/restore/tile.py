"""A window of the image in working units: as it was recorded, and inpainted for the FFT."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft

from napari_surelet.imaging.borders import Padding
from napari_surelet.noise import Noise
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import (
    Pixels,
    Region,
    Response,
    Shape,
    everywhere,
    shifted_region,
    within,
)
from napari_surelet.restore.filters import Filters
from napari_surelet.restore.inpainting import inpainted, with_peaks
from napari_surelet.restore.model import LEAST_VARIANCE, ImageModel, variance_at


@dataclass(frozen=True)
class NormalizedTile:
    """A tile's core and its halo."""

    pixels: Pixels
    """NaN where missing."""
    variance: Pixels | None
    """The noise variance of each pixel, if a map gives it."""
    padding: Padding
    lower_bound: Pixels | None = None
    """The recorded value of each saturated pixel, and NaN elsewhere. None if there is none."""
    neighbours: tuple["NormalizedTile", ...] = ()
    """The same window of the frames before and after, if the tile is to draw on them."""

    @classmethod
    def whole(cls, pixels: Pixels, variance: Pixels | None = None, gaps: Shape = ()) -> Self:
        """An array as a tile by itself. Along an axis without a gap it is periodic."""
        sides = zip(pixels.shape, gaps or (0,) * pixels.ndim, strict=True)
        shape = tuple(fft.next_fast_len(n + gap, real=True) if gap else n for n, gap in sides)
        place = everywhere(pixels.shape)
        padding = Padding(shape, ((0, 0),) * pixels.ndim, place, place, (0,) * pixels.ndim)
        return cls(pixels, variance, padding)

    @property
    def core(self) -> Pixels:
        return self.pixels[self.padding.core_in_window]

    @property
    def recorded(self) -> Pixels:
        """The pixels, with the saturated ones at their lower bound."""
        return self.pixels if self.lower_bound is None else np.fmax(self.pixels, self.lower_bound)

    @property
    def missing(self) -> Pixels:
        """The periodic array that is 1 where the data have to be inferred, and else 0."""
        missing, holes = np.ones(self.padding.shape, np.float32), np.isnan(self.pixels)
        missing[self.padding.inside] = holes.any() and self.padding.folded(holes.astype(np.float32))
        return missing

    def noise_variance(self, noise: Noise) -> Pixels:
        """An unbiased estimate of the variance of each pixel."""
        variance: Pixels = noise.variance(self.pixels) if self.variance is None else self.variance
        return variance

    def with_core(self, core: Region) -> Self:
        return replace(self, padding=replace(self.padding, core=core))

    def cut(self, take: Callable[[Pixels], Pixels], padding: Padding) -> Self:
        """The tile that has what `take` makes of each of the arrays."""
        variance, bound = (a if a is None else take(a) for a in (self.variance, self.lower_bound))
        bound = None if bound is None or np.isnan(bound).all() else bound
        return type(self)(take(self.pixels), variance, padding, bound)

    def trimmed(self, halo: Shape, gaps: Shape) -> Self:
        """The core and this halo, with their mirror images, at the corner of an array with gaps."""
        old = self.padding
        kept = tuple(
            place
            if wraps
            else slice(max(core.start - n, place.start), min(core.stop + n, place.stop))
            for core, place, n, wraps in zip(old.core, old.place, halo, old.wraps, strict=True)
        )
        tile = self.cut(lambda array: old.extended(array)[within(kept, old.place)].copy(), old)
        gaps = tuple(0 if wraps else gap for gap, wraps in zip(gaps, old.wraps, strict=True))
        origin = tuple(part.start for part in shifted_region(kept, old.origin))
        padding = self.whole(tile.pixels, gaps=gaps).padding
        return replace(tile, padding=replace(padding, core=within(old.core, kept), origin=origin))


@dataclass(frozen=True)
class PaddedTile:
    """A tile's periodic array, with its missing pixels and its surroundings inpainted."""

    pixels: Pixels
    variance: Pixels | None
    filters: Filters
    window: NormalizedTile
    """What it was made from."""

    @classmethod
    def around(cls, window: NormalizedTile, model: ImageModel) -> Self:
        padding, pixels, variance = window.padding, window.pixels, window.variance
        if variance is not None:
            sides = zip(padding.inside, padding.shape, strict=True)
            margins = [(part.start, length - part.stop) for part, length in sides]
            variance = np.pad(padding.folded(variance), margins, "symmetric")
        if window.lower_bound is not None:
            pixels = with_peaks(pixels, window.lower_bound, padding, model)
        pixels = inpainted(pixels, padding, model)
        return cls(pixels, variance, model.filters(padding.shape), window)

    @property
    def core(self) -> Region:
        return self.window.padding.core

    @property
    def origin(self) -> Shape:
        return self.window.padding.origin

    def noise_variance(self, noise: Noise) -> Pixels:
        """An unbiased estimate of the variance of each pixel."""
        variance: Pixels = noise.variance(self.pixels) if self.variance is None else self.variance
        return variance

    def local_variance(self, noise: Noise, spectrum: Response) -> Pixels | None:
        """The noise variance as the Wiener filter averages it, or None where it is 1 everywhere."""
        if self.variance is None and not noise.gain:
            return None
        envelope = self.filters.envelope
        if self.variance is None:
            return variance_at(fourier.inverse(spectrum * envelope, self.pixels.shape), noise)
        variance = fourier.filtered(self.variance, envelope)
        return np.maximum(variance, max(float(self.variance.min()), LEAST_VARIANCE), out=variance)
