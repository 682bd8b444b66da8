"""Regions of a TIFF series that is compressed, tiled or scattered, from its strips or tiles."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_surelet.io.lazy import SharedFile
from napari_surelet.numerics.arrays import Region, Shape, everywhere, extent, shifted_region, within


@dataclass(frozen=True, eq=False)
class Pages:
    """Reads an array whose first axes count pages, and whose last are those of one page."""

    handle: SharedFile
    series: int
    numbers: NDArray[np.intp]
    """The page of the series at each index of the first axes."""
    page_shape: Shape
    """As tifffile's `shaped`: separate samples, depth, rows, columns and interleaved samples."""
    segment_shape: Shape
    """That of a strip or a tile, along the same axes."""
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, handle: SharedFile, series: int, key: Any, numbers: NDArray[np.intp]) -> Self:
        """For pages like the key frame."""
        strip = (1, min(key.rowsperstrip or key.imagelength, key.imagelength), key.imagewidth)
        sides = (key.tiledepth, key.tilelength, key.tilewidth) if key.is_tiled else strip
        return cls(handle, series, numbers, key.shaped, (1, *sides, key.shaped[-1]), key.dtype)

    @property
    def shape(self) -> Shape:
        return (*self.numbers.shape, *self.page_shape)

    @property
    def grain(self) -> Shape:
        """The least that is decoded."""
        return (*[1] * self.numbers.ndim, *self.segment_shape)

    def __call__(self, region: Region) -> NDArray[Any]:
        pixels, count = np.empty(extent(region), self.dtype), self.numbers.ndim
        for place, number in np.ndenumerate(self.numbers[region[:count]]):
            self._read_page(int(number), region[count:], pixels[place])
        return pixels

    def _read_page(self, number: int, box: Region, pixels: NDArray[Any]) -> None:
        with self.handle.held() as tiff:
            page = tiff.series[self.series][number]
            key, decode = page.keyframe, page.keyframe.decode
            jpeg = {"jpegtables": page.jpegtables, "jpegheader": key.jpegheader}
        sides = self.segment_shape
        counts = [-(-size // side) for size, side in zip(self.page_shape, sides, strict=True)]
        touched = (range(it.start // n, -(-it.stop // n)) for it, n in zip(box, sides, strict=True))
        with Path(page.parent.filehandle.path).open("rb") as file:
            for place in itertools.product(*touched):
                index = int(np.ravel_multi_index(place, counts))
                whole = shifted_region(everywhere(sides), np.multiply(place, sides).tolist())
                part = tuple(
                    slice(max(a.start, b.start), min(a.stop, b.stop))
                    for a, b in zip(whole, box, strict=True)
                )
                # A sparse file leaves out the segments that hold no data.
                if not (page.dataoffsets[index] and page.databytecounts[index]):
                    pixels[within(part, box)] = key.nodata
                    continue
                file.seek(page.dataoffsets[index])
                segment = decode(file.read(page.databytecounts[index]), index, **jpeg)[0]
                pixels[within(part, box)] = segment[None][within(part, whole)]


@dataclass(frozen=True)
class Reshaped:
    """`pages` under a shape that differs from theirs in axes of length 1 only."""

    pages: Pages
    shape: Shape

    @property
    def grain(self) -> Shape:
        return _carried(self.pages.grain, self.pages.shape, self.shape, 1)

    def __call__(self, region: Region) -> NDArray[Any]:
        own = _carried(region, self.shape, self.pages.shape, slice(0, 1))
        return self.pages(own).reshape(extent(region))


def paged(handle: SharedFile, number: int, series: Any) -> Reshaped | None:
    """The reader of a series, unless its pixels are not simply those of its pages in turn."""
    key = series.keyframe
    sizes, own = ([n for n in shape if n > 1] for shape in (series.shape, key.shaped))
    lead = sizes[: len(sizes) - len(own)]
    if series.transform or lead + own != sizes or math.prod(lead) != len(series):
        return None
    pages = Pages.of(handle, number, key, np.arange(len(series)).reshape(lead))
    return Reshaped(pages, series.shape)


def _carried(values: tuple[Any, ...], old: Shape, new: Shape, default: Any) -> tuple[Any, ...]:
    """From a value for each axis of one shape to one for each of the other."""
    kept = (value for value, size in zip(values, old, strict=True) if size > 1)
    return tuple(next(kept) if size > 1 else default for size in new)
