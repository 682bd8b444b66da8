"""Means over bins of whole pixels. They are counted from the image's corner, so tiles agree."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_surelet.numerics import gaussian
from napari_surelet.numerics.arrays import (
    Margins,
    Pixels,
    Shape,
    everywhere,
    mirrored,
    shifted_region,
)

# In bins, the FWHM of the Gaussian that hides their edges.
SPREAD = 1.2
# A local mean needs this share of its pixels.
LEAST_KNOWN = 0.4


@dataclass(frozen=True)
class PixelBins:
    """Those of `steps` pixels that cover a part of an image. Its mirror image fills them up."""

    steps: Shape
    corner: Shape
    """Where the part begins in the image."""
    shape: Shape

    @property
    def first(self) -> Shape:
        """The index of the first bin among those of the image."""
        return tuple(at // step for at, step in zip(self.corner, self.steps, strict=True))

    @property
    def margins(self) -> Margins:
        """The pixels that the outermost bins lack."""
        axes = zip(self.corner, self.shape, self.steps, strict=True)
        return tuple((at % step, -(at + size) % step) for at, size, step in axes)

    @property
    def counts(self) -> Shape:
        """How many there are along each axis."""
        axes = zip(self.shape, self.margins, self.steps, strict=True)
        return tuple((size + sum(more)) // step for size, more, step in axes)

    def means(self, pixels: Pixels) -> Pixels:
        sums = mirrored(pixels, self.margins) if any(map(any, self.margins)) else pixels
        for axis, step in enumerate(self.steps):
            first, *others = (sums[(slice(None),) * axis + np.s_[at::step,]] for at in range(step))
            sums = sum(others, first)
        return sums / np.float32(count) if (count := math.prod(self.steps)) > 1 else sums

    def local_means(self, pixels: Pixels, widths: Iterable[float]) -> Pixels:
        """The `means` of the known pixels, smoothed by these FWHM in bins. NaN if few are near."""
        smoothed = partial(gaussian.smoothed_mirrored, widths=tuple(widths))
        if not np.isnan(means := self.means(pixels)).any():
            return smoothed(means)
        missing = np.isnan(pixels)
        known = smoothed(self.means((~missing).astype(np.float32)))
        known[known < LEAST_KNOWN] = np.nan
        return smoothed(self.means(np.where(missing, np.float32(0), pixels))) / known

    def repeated(self, values: Pixels) -> Pixels:
        """The value of each pixel's bin."""
        for axis, step in reversed(list(enumerate(self.steps))):
            values = np.repeat(values, step, axis) if step > 1 else values
        return values[shifted_region(everywhere(self.shape), [it for it, _ in self.margins])]

    def spread(self, values: Pixels) -> Pixels:
        """A value for each bin as a smooth one for each pixel."""
        widths = [SPREAD * step * (step > 1) for step in self.steps]
        return gaussian.smoothed_mirrored(self.repeated(values), widths) if any(widths) else values


def local_means(pixels: Pixels, widths: Iterable[float]) -> Pixels:
    """`PixelBins.local_means` for bins of one pixel."""
    return PixelBins((1,) * pixels.ndim, (0,) * pixels.ndim, pixels.shape).local_means(
        pixels, widths
    )
