"""Parts of an image as every measurement takes them: in working units, with NaN for bad pixels."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from napari_surelet.estimate import maps
from napari_surelet.noise import Defects, Noise, Normalization
from napari_surelet.noise.screening import screened
from napari_surelet.numerics.arrays import (
    Indices,
    Pixels,
    Region,
    Shape,
    everywhere,
    shifted_region,
)
from napari_surelet.numerics.progress import checkpoint
from napari_surelet.numerics.threads import side_by_side
from napari_surelet.tiling import ImageSource, RawTile, Sample


@dataclass(frozen=True, eq=False)
class Patches:
    """Of one shape."""

    pixels: list[Pixels]
    maps: list[Pixels]
    """The variance of each pixel of each patch, or none."""
    corners: Indices
    """Where each begins in a whole plane or stack."""

    @classmethod
    def of(
        cls,
        tiles: Sequence[RawTile],
        corners: ArrayLike,
        defects: Defects,
        units: Normalization,
        noise: Noise | None,
    ) -> Self:
        """Without a `noise` in these units, hot pixels and other outliers stay."""
        corners = np.broadcast_to(corners, (len(tiles), tiles[0].values.ndim)).astype(np.int64)
        given = [units.working_variance(it.variance) for it in tiles if it.variance is not None]
        found = side_by_side(
            partial(screened, tile.values, tile.mask, variance, corner, defects, units, noise)
            for tile, corner, variance in itertools.zip_longest(tiles, corners.tolist(), given)
        )
        return cls([it.good for it in found], given, corners)

    @property
    def shape(self) -> Shape:
        return self.pixels[0].shape

    @property
    def missing(self) -> int:
        """The number of bad pixels."""
        return sum(int(np.count_nonzero(np.isnan(it))) for it in self.pixels)

    @property
    def quiet(self) -> "Patches":
        """Without the pixels that a map calls far noisier than the rest."""
        pixels = maps.without_noisy(self.pixels, self.maps) if self.maps else self.pixels
        return Patches(pixels, self.maps, self.corners)

    def parts(self, chosen: Sequence[tuple[int, Region]]) -> "Patches":
        """Regions of the patches with these numbers."""
        pixels, given = (
            [whole[at][region] for at, region in chosen if whole]
            for whole in (self.pixels, self.maps)
        )
        corners = [self.corners[at] + [part.start for part in region] for at, region in chosen]
        return Patches(pixels, given, np.array(corners))

    def some(self, numbers: Sequence[int]) -> "Patches":
        """Those of the patches, in that order."""
        return self.parts([(at, everywhere(self.shape)) for at in numbers])

    def cut(self, shape: Shape, density: int = 1) -> "Patches":
        """Into patches of this shape, of which at least so many overlap along each axis."""
        regions = lattice(self.shape, shape, self.shape, density)
        return self.parts(list(itertools.product(range(len(self.pixels)), regions)))


@dataclass(frozen=True)
class FieldView:
    """The part of an image that is estimated from, and the sample that was drawn from it."""

    source: ImageSource
    sample: Sample
    corner: Shape
    """Where it begins in a whole plane or stack."""
    extent: Shape
    """The shape of that."""

    @property
    def region(self) -> Region:
        """Where it lies in a whole plane or stack."""
        return shifted_region(everywhere(self.source.layout.extent), self.corner)

    @property
    def sampled(self) -> tuple[list[RawTile], Indices]:
        """The tiles of the sample, and where each begins in a whole plane or stack."""
        patches = self.sample.patches
        return [it.raw for it in patches], self._corners([it.region for it in patches])

    def surveyed(self, shape: Shape, most: Shape) -> tuple[list[RawTile], Indices]:
        """The same for up to so many tiles along each axis, in the frame with most contrast."""
        checkpoint()
        regions = lattice(self.source.layout.extent, shape, most)
        at = self.sample.patches[0].position
        tiles = self.source.read([(at, tuple((part,) for part in it)) for it in regions])
        return tiles, self._corners(regions)

    def _corners(self, regions: Sequence[Region]) -> Indices:
        return np.array([np.add([part.start for part in it], self.corner) for it in regions])


def lattice(extent: Shape, shape: Shape, most: Shape, density: int = 1) -> list[Region]:
    """Boxes from one end of each axis to the other. A stack is thin, so its boxes overlap more."""
    axes = []
    for axis, (size, side, limit) in enumerate(zip(extent, shape, most, strict=True)):
        side = min(side, size)
        steps = (size - side) / side * (2 if (axis, len(extent)) == (0, 3) else density)
        count = min(math.ceil(steps + 0.9), limit)
        starts = np.linspace(0, size - side, count) if count > 1 else [(size - side) / 2]
        axes.append([slice(int(at), int(at) + side) for at in starts])
    return list(itertools.product(*axes))
