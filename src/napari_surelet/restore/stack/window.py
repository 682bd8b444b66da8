"""The part of a tile that the iterations see."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import ndimage

from napari_surelet.numerics.arrays import Pixels, Region, Shape, shifted_region, within
from napari_surelet.restore.tile import NormalizedTile


@dataclass(frozen=True)
class StackWindow:
    """A core and its halo. The arrays are those of `NormalizedTile`."""

    pixels: Pixels
    variance: Pixels | None
    least: Pixels | None
    core: Region
    wraps: tuple[bool, ...]
    origin: Shape = (0, 0, 0)
    """Where the first pixel lies in the image."""

    @classmethod
    def of(cls, tile: NormalizedTile, halo: Shape) -> Self:
        """With the tile's mirror images, and without what lies beyond the halo."""
        padding = tile.padding
        axes = zip(padding.core, padding.place, halo, padding.wraps, strict=True)
        kept = tuple(
            place
            if wraps
            else slice(max(core.start - more, place.start), min(core.stop + more, place.stop))
            for core, place, more, wraps in axes
        )

        def cut(array: Pixels | None) -> Any:
            if array is not None and any(map(any, padding.mirror)):
                array = np.pad(array, padding.mirror, "symmetric")
            return array if array is None else array[within(kept, padding.place)].copy()

        arrays = map(cut, (tile.pixels, tile.variance, tile.least))
        origin = tuple(part.start for part in shifted_region(kept, padding.origin))
        pixels, variance, least = arrays
        return cls(pixels, variance, least, within(padding.core, kept), padding.wraps, origin)


def most_detail(pixels: Pixels, most: Shape) -> Region:
    """The box of up to this shape in which the most voxels show detail above the noise."""
    sides = np.minimum(most, pixels.shape)
    smooth = ndimage.uniform_filter(np.nan_to_num(pixels), 3)
    detail = np.log1p((ndimage.laplace(smooth) * np.isfinite(pixels)) ** 2)
    scores = ndimage.uniform_filter(detail, np.maximum(2 * sides // 3, 1), mode="constant")
    middle = np.unravel_index(scores.argmax(), scores.shape)
    corner = np.clip(middle - sides // 2, 0, pixels.shape - sides)
    return tuple(map(slice, corner.tolist(), (corner + sides).tolist()))
