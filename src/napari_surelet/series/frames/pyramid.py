"""A frame on ever larger bins, and the parts of each level that two frames are compared in."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from napari_surelet.numerics.arrays import Floats, Region, even_parts, everywhere
from napari_surelet.numerics.pixel_bins import PixelBins
from napari_surelet.series.detail import detail
from napari_surelet.series.frames.exposure import FrameChannel
from napari_surelet.series.frames.projection import affine, inverse, resampled
from napari_surelet.series.registration import Level

# In bins, the least side of a level.
LEAST_SIDE = 20
# A large level is compared in so many patches along Y and along X, whose sides are these. In a
# stack they are fewer, and take the middle planes.
PATCHES, PATCH_SIDE, PATCH_PLANES = {2: 5, 3: 3}, 80, 32
# The places of the patches are this many bins apart.
STRIDE = 8
# The least variance of the sky, as a share of that at the mean level.
DARKEST = 0.01


@dataclass(frozen=True, eq=False)
class Pyramid:
    """Each level's bins are twice as wide as the last's, within the planes."""

    levels: tuple[Level, ...]
    placement: Floats
    """From the frame's indices to those of the pixels that were binned."""
    gain: float
    """The share by which the variance of the noise grows for each unit of light."""

    @classmethod
    def of(cls, channel: FrameChannel, step: int) -> Self:
        """From bins of this side on."""
        pixels, noise = channel.pixels, channel.noise
        levels = [Level.of(pixels, (1, step, step)[-pixels.ndim :], (0,) * pixels.ndim)]
        while min(levels[-1].values.shape[-2:]) >= 2 * LEAST_SIDE:
            levels.append(levels[-1].coarser())
        return cls(tuple(levels), channel.placement, noise.gain / max(noise.variance(0), DARKEST))

    @classmethod
    def sum(cls, pyramids: Sequence[Self]) -> Self:
        """Of channels, with the noise of one."""
        if len(pyramids) == 1:
            return pyramids[0]
        levels, share = zip(*(it.levels for it in pyramids), strict=True), len(pyramids) ** -0.5
        sums = (replace(own[0], values=share * sum(it.values for it in own)) for own in levels)
        return cls(tuple(sums), pyramids[0].placement, share * max(it.gain for it in pyramids))

    def to_bins(self, index: int) -> Floats:
        """From the frame's indices to those of a level."""
        bins = self.levels[index].lattice
        return affine(1 / bins.spacing, -bins.first / bins.spacing) @ self.placement

    def plane(self, index: int) -> Level:
        """A level, or the mean of its planes."""
        level = self.levels[index]
        if level.values.ndim == 2:
            return level
        mean = np.ma.masked_invalid(level.values).mean(axis=0).filled(np.nan)
        return Level(mean.astype(np.float32), level.steps[1:], level.first[1:])

    def first_within(self, bins: int) -> int:
        """The finest level whose planes have at most so many bins, or else the coarsest."""
        sizes = [math.prod(it.values.shape[-2:]) for it in self.levels]
        return min(sum(size > bins for size in sizes), len(sizes) - 1)

    def pairs(
        self, other: "Pyramid", transform: Floats, index: int, boxes: Sequence[Region] = ()
    ) -> Iterator[tuple[Level, Level]]:
        """What both show of each of this level's patches, once the other is laid on it."""
        level, source = self.levels[index], other.levels[index].values
        matrix = other.to_bins(index) @ transform @ inverse(self.to_bins(index))
        for box in boxes or self.patches[index]:
            own, moved = level.values[box], resampled(source, matrix, box)
            if not (missing := np.isnan(own + moved)).all():
                part, moved[missing] = replace(level, first=tuple(it.start for it in box)), np.nan
                own = np.where(missing, np.float32(np.nan), own)
                yield replace(part, values=own), replace(part, values=moved)

    @cached_property
    def patches(self) -> list[list[Region]]:
        """For each level, the one with the most detail in each part of the field."""
        return [_patches(level, self.gain) for level in self.levels]


def _patches(level: Level, gain: float) -> list[Region]:
    *planes, height, width = shape = level.values.shape
    count, middle = PATCHES[len(shape)], [max(n - PATCH_PLANES, 0) // 2 for n in planes]
    deep = [slice(at, min(at + PATCH_PLANES, n)) for at, n in zip(middle, planes, strict=True)]
    if height * width <= (count * PATCH_SIDE) ** 2:
        return [(*deep, *everywhere((height, width)))]
    power = np.nan_to_num(detail(replace(level, values=level.values[*deep]), gain).values) ** 2
    power = PixelBins((STRIDE,) * 2, (0, 0), (height, width)).means(
        power.reshape(-1, height, width).sum(axis=0)
    )[: height // STRIDE, : width // STRIDE]
    # A patch's sides are left out of the comparison.
    side = PATCH_SIDE // STRIDE
    power = ndimage.uniform_filter(power, side - 2, mode="constant")
    parts = (even_parts(0, n, max(-(-n // count), side)) for n in power.shape)
    boxes = []
    for part in itertools.product(*parts):
        best = np.unravel_index(power[part].argmax(), power[part].shape)
        box = []
        for own, at in zip(part, best, strict=True):
            start = max(min(own.start + int(at) - side // 2, own.stop - side), own.start)
            box.append(slice(STRIDE * start, STRIDE * min(start + side, own.stop)))
        boxes.append((*deep, *box))
    return boxes
