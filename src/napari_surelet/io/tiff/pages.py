"""Regions of a TIFF series: from its bytes as they lie, or else from its strips or tiles."""

import itertools
import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import tifffile
from numpy.typing import NDArray

from napari_surelet.errors import Fault
from napari_surelet.io.lazy import Reader, SharedFile
from napari_surelet.numerics.arrays import Region, Shape, everywhere, extent, shifted_region, within
from napari_surelet.tiling.raw import RawArray


@dataclass(frozen=True, eq=False)
class Pages:
    """Reads an array that is made of pages. Axes of length 1 aside, their axes come last."""

    handle: SharedFile
    series: int
    shape: Shape
    numbers: NDArray[np.intp]
    """The page of the series at each index of the first axes."""
    page_shape: Shape
    """As tifffile's `shaped`: separate samples, depth, rows, columns and interleaved samples."""
    segment_shape: Shape
    """That of a strip or a tile, along the same axes."""
    dtype: np.dtype[Any]

    @classmethod
    def of(
        cls, handle: SharedFile, series: int, key: Any, shape: Shape, numbers: NDArray[np.intp]
    ) -> Self:
        """For pages like the key frame."""
        strip = (1, min(key.rowsperstrip or key.imagelength, key.imagelength), key.imagewidth)
        sides = (key.tiledepth, key.tilelength, key.tilewidth) if key.is_tiled else strip
        return cls(
            handle, series, shape, numbers, key.shaped, (1, *sides, key.shaped[-1]), key.dtype
        )

    @property
    def grain(self) -> Shape:
        """The least that is decoded."""
        grain = (1,) * self.numbers.ndim + self.segment_shape
        return _on_other_axes(grain, self.numbers.shape + self.page_shape, self.shape, 1)

    def __call__(self, region: Region) -> NDArray[Any]:
        own = _on_other_axes(region, self.shape, self.numbers.shape + self.page_shape, slice(0, 1))
        pixels, count = np.empty(extent(own), self.dtype), self.numbers.ndim
        for place, number in np.ndenumerate(self.numbers[own[:count]]):
            self._read_page(int(number), own[count:], pixels[place])
        return pixels.reshape(extent(region))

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


def series_reader(handle: SharedFile, number: int, series: Any) -> tuple[Reader, Shape]:
    """A reader of a series, and the least that it decodes along each axis."""
    key = series.keyframe
    if series.dataoffset is not None and key.parent is series.parent and not series.transform:
        dtype = series.dtype.newbyteorder(key.parent.byteorder)
        return RawArray(
            Path(key.parent.filehandle.path), series.dataoffset, series.shape, dtype
        ), ()
    if key.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(key.compression, "name", key.compression)
        raise Fault.UNKNOWN_FORMAT(
            f"imagecodecs has no decoder for its compression, {name}; save it with another"
        )
    sizes, of_a_page = ([n for n in shape if n > 1] for shape in (series.shape, key.shaped))
    lead = sizes[: len(sizes) - len(of_a_page)]
    if series.transform or lead + of_a_page != sizes or math.prod(lead) != len(series):
        # Its pixels are not simply those of its pages in turn.
        return partial(_read_whole, handle, number), series.shape
    pages = Pages.of(handle, number, key, series.shape, np.arange(len(series)).reshape(lead))
    return pages, pages.grain


def _read_whole(handle: SharedFile, number: int, region: Region) -> NDArray[Any]:
    with handle.held() as tiff:
        return np.asarray(tiff.series[number].asarray()[region])


def _on_other_axes(
    values: tuple[Any, ...], old: Shape, new: Shape, default: Any
) -> tuple[Any, ...]:
    """A value for each axis of `new`, from those of `old`, which differs in axes of length 1."""
    kept = (value for value, size in zip(values, old, strict=True) if size > 1)
    return tuple(next(kept) if size > 1 else default for size in new)
