"""Uncompressed pixels in a file, read and written by the region.

Nothing is memory-mapped: mapped pages count as the process's memory, and a mapped file that is cut
off or on a full disk kills the process instead of raising an error.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.numerics.arrays import Region, Shape, extent

# Reading this many unwanted bytes of a row costs about as much as asking for the next row apart.
SKIPPED_BYTES = 2**13
BAND_BYTES = 2**22


@dataclass(frozen=True)
class RawArray:
    """An array in C order from `offset` on. `owner` keeps a temporary file alive."""

    path: Path
    offset: int
    shape: Shape
    dtype: np.dtype[Any]
    owner: object = None

    @property
    def end(self) -> int:
        """The byte after the last pixel."""
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def __call__(self, region: Region) -> NDArray[Any]:
        """The pixels of a region."""
        pixels = np.empty(extent(region), self.dtype)
        rows = (*region[:-1], slice(0, self.shape[-1]))
        skipped = (self.shape[-1] - pixels.shape[-1]) * self.dtype.itemsize
        with self.path.open("rb") as file:
            if not 0 < skipped <= SKIPPED_BYTES or pixels.ndim == 1:
                self._read(file, region, pixels)
                return pixels
            step = max(BAND_BYTES // (math.prod(extent(rows)[1:]) * self.dtype.itemsize), 1)
            for at in range(0, len(pixels), step):
                part, first = pixels[at : at + step], region[0].start + at
                band = (slice(first, first + len(part)), *rows[1:])
                self._read(file, band, whole := np.empty(extent(band), self.dtype))
                part[...] = whole[..., region[-1]]
        return pixels

    __getitem__ = __call__

    def __setitem__(self, region: Region, pixels: NDArray[Any]) -> None:
        with self.path.open("r+b") as file:
            for place, run in self._runs(region, np.ascontiguousarray(pixels, self.dtype)):
                file.seek(place)
                file.write(run)

    def _read(self, file: Any, region: Region, pixels: NDArray[Any]) -> None:
        for place, run in self._runs(region, pixels):
            file.seek(place)
            if file.readinto(run) < len(run):
                raise EOFError("it ends before its last pixel")

    def _runs(self, region: Region, pixels: NDArray[Any]) -> Iterator[tuple[int, Any]]:
        """Each stretch of the file that the region covers, and its bytes in `pixels`."""
        partial = [axis for axis, size in enumerate(extent(region)) if size < self.shape[axis]]
        last = max(partial, default=0)
        starts = [np.arange(part.start, part.stop) for part in region[:last]]
        starts += [np.array([part.start]) for part in region[last:]]
        places = np.ravel_multi_index(np.ix_(*starts), self.shape).ravel()
        runs = pixels.reshape(len(places), -1).view(np.uint8)
        return zip((self.offset + places * self.dtype.itemsize).tolist(), runs, strict=True)
