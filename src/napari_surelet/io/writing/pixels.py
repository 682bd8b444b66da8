"""The pixels of an output: restored straight into it, or copied and rounded."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from napari_surelet.errors import Fault
from napari_surelet.io.formats import OME_ZARR, Format
from napari_surelet.io.image import Image, Record
from napari_surelet.io.lazy import chunk_shape
from napari_surelet.io.record import Provenance, record_of
from napari_surelet.io.values import ValueScale
from napari_surelet.io.writing.output import OutputImage
from napari_surelet.io.writing.restored import restored_channels, restored_header, uncertainty_image
from napari_surelet.io.writing.rounding import Clipped, Rounding, copy, least_noise, span_of
from napari_surelet.metadata.axes import SPACE
from napari_surelet.noise import BadPixels
from napari_surelet.numerics.progress import Progress
from napari_surelet.recipe import Result
from napari_surelet.tiling.scratch import Scratch

STAGE, UNCERTAINTY_STAGE = "Writing", "Finding the uncertainty"

Restore = Callable[[Image, Path], Result | None]
"""Makes an image's result when its turn comes. It may keep temporary files in the folder."""


class StoredRestoration(NamedTuple):
    """What is known of a restored image once it is written."""

    record: Record
    bad_pixels: BadPixels
    clipped: int


@dataclass
class PixelWriter:
    """Makes the parts of one file, and tallies what filling them found."""

    arrange: Callable[[Image], Image]
    kind: Format
    dtype: np.dtype[Any]
    value_range: Any
    folder: Path
    progress: Progress
    clipped: Clipped = field(default_factory=Clipped)
    stored: list[StoredRestoration] = field(default_factory=list)
    scales: list[ValueScale] = field(default_factory=list)
    """Those that had to be chosen for the integers."""
    uncertain: bool = False
    """Whether any result has an uncertainty."""

    @property
    def in_chunks(self) -> bool:
        """Whether the output is a file for each chunk, which several machines can write at once."""
        return self.kind is OME_ZARR

    def parts(
        self, images: Sequence[Image], restore: Restore, provenance: Provenance
    ) -> Iterator[OutputImage]:
        for image in images:
            if (result := restore(image, self.folder)) is None:
                yield self._copied(image, None, 1.0, None)
                continue
            if tuple(result.image.shape) != tuple(image.data.shape):
                raise Fault.MISMATCH(
                    f"result has the shape {result.image.shape} but the image has "
                    f"{image.data.shape}; pass the result of this image"
                )
            header, factor = restored_header(image, result.recipe)
            record, uncertainty = record_of(image, result, provenance), None
            if result.uncertainty is not None:
                uncertainty = partial(self._uncertain, uncertainty_image(image, result))
                self.uncertain = True
            image = replace(image, channels=restored_channels(image, result.recipe))
            image = replace(image, data=result.image, header=header, record=record)
            if result.bad_pixels is None:
                part = self._streamed(image, result, factor)
            else:
                part = self._copied(image, result.bad_pixels, factor, None)
            yield replace(part, uncertainty=uncertainty)

    def _uncertain(self, image: Image, target: Any) -> None:
        pixels = self.arrange(replace(image, data=_array(image.data, image.named_axes()))).data
        copy(pixels, target, None, partial(self.progress, UNCERTAINTY_STAGE), None)

    def _streamed(self, image: Image, result: Result, factor: float) -> OutputImage:
        """Tiles are float32 in the image's order. Where the file is not, they wait in a store."""
        import zarr

        stored, tiles = self.arrange(image), image.data.chunksize
        client = result._tiled.client if result._tiled else None
        alike = self.dtype.kind == "f" and factor == 1 and stored.axes == image.axes
        if alike and image.named_axes()[-1] == "X" and (self.in_chunks or not client):

            def directly(target: Any) -> Clipped:
                counts = result.store(target, self.progress).bad_pixels
                return self._tallied(image, counts, Clipped())

            return OutputImage(stored, self.dtype, None, tiles, directly, self.progress, client)
        scratch = Scratch(self.folder)
        spare = zarr.create_array(
            scratch.path, shape=image.data.shape, chunks=tiles, dtype="float32", compressors=None
        )
        counts = result.store(spare, self.progress).bad_pixels
        image = replace(image, data=da.from_array(spare, tiles, name=False))
        part = self._copied(image, counts, factor, client if self.in_chunks else None, spare)

        def from_store(target: Any) -> Clipped:
            clipped = part.fill(target)
            scratch.remove()
            return clipped

        return replace(part, fill=from_store)

    def _copied(
        self, image: Image, counts: BadPixels | None, factor: float, client: Any, spare: Any = None
    ) -> OutputImage:
        """The part for pixels that exist. `spare` is their store, to be read in any blocks."""
        image = replace(image, data=_array(image.data, image.named_axes()))
        image, rounding = self._rounded(image, factor, client)

        def fill(target: Any) -> Clipped:
            data = image.data
            if spare is not None:
                data = da.from_array(spare, self._reads(image, target), name=False)
            stored = self.arrange(replace(image, data=_times(data, factor)))
            pixels = stored.data
            if isinstance(pixels, da.Array):
                pixels = pixels.rechunk(_blocks(pixels, target, stored.named_axes()))
            report = partial(self.progress, STAGE)
            return self._tallied(image, counts, copy(pixels, target, rounding, report, client))

        stored = self.arrange(image)
        return OutputImage(stored, self.dtype, rounding, None, fill, self.progress, client)

    def _rounded(self, image: Image, factor: float, client: Any) -> tuple[Image, Rounding | None]:
        """How `factor` times the image becomes integers, and the image with any doubt of that."""
        if self.dtype.kind == "f":
            return image, None
        span = span_of(_times(image.data, factor), client)
        record = image.record if image.data.dtype.kind == "f" else None
        noise = factor * least_noise(record)
        rounding = Rounding.of(self.dtype, self.kind, self.value_range, span, noise)
        if self.value_range is None and rounding.scale != ValueScale():
            self.scales.append(rounding.scale)
        judged = rounding.judged(record, span, noise) if record else image.record
        return replace(image, record=judged), rounding

    def _tallied(self, image: Image, counts: BadPixels | None, clipped: Clipped) -> Clipped:
        self.clipped += clipped
        if image.record and counts is not None:
            self.stored.append(
                StoredRestoration(image.record, counts, clipped.below + clipped.above)
            )
        return clipped

    def _reads(self, image: Image, target: Any) -> tuple[int, ...]:
        """Blocks that suit the target as they are read. Rechunking would hold a whole layer."""
        stored = self.arrange(image)
        axes = stored.named_axes()
        sides = dict(zip(axes, _blocks(stored.data, target, axes), strict=True))
        tiles = zip(image.named_axes(), image.data.chunksize, strict=True)
        return tuple(sides[axis] if axis in SPACE else side for axis, side in tiles)


def _array(data: Any, axes: str) -> Any:
    """A plain numpy array, or a dask array."""
    if isinstance(data, np.ndarray):
        return np.asarray(data)
    if isinstance(data, da.Array):
        return data
    grain = getattr(data, "chunks", None) or (1,) * len(axes)
    return da.from_array(data, chunk_shape(data.shape, axes, grain), name=False)


def _times(data: Any, factor: float) -> Any:
    return data if factor == 1 else data * np.float32(factor)


def _blocks(pixels: Any, target: Any, axes: str) -> tuple[int, ...]:
    """Blocks like the array's chunks that share no chunk of the target, nor a pixel's samples."""
    grain = getattr(target, "chunks", None) or (1,) * pixels.ndim
    sides = zip(pixels.chunksize, grain, strict=True)
    blocks = [max(side // unit, 1) * unit for side, unit in sides]
    return (*blocks[:-1], blocks[-1] if axes[-1] == "X" else pixels.shape[-1])
