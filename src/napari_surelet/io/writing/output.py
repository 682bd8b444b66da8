"""One image on its way into a file: restored straight into it, or else copied and rounded."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from napari_surelet.errors import Fault
from napari_surelet.inputs.stated import infos_along_c
from napari_surelet.io.formats import OME_ZARR, Format
from napari_surelet.io.image import Image, Record, is_rgb
from napari_surelet.io.lazy import chunk_shape
from napari_surelet.io.record import Provenance, record_of
from napari_surelet.io.values import ValueScale
from napari_surelet.io.writing.restored import companion_image, restored_channels, restored_header
from napari_surelet.io.writing.rounding import (
    Clipped,
    Rounding,
    Storage,
    copy,
    least_noise,
    span_of,
)
from napari_surelet.metadata.axes import SPACE
from napari_surelet.metadata.optics import ChannelInfo
from napari_surelet.noise import BadPixels
from napari_surelet.numerics.arrays import Shape
from napari_surelet.numerics.progress import Progress
from napari_surelet.recipe import Result
from napari_surelet.tiling.scratch import Scratch

STAGE, UNCERTAINTY_STAGE = "Writing", "Finding the uncertainty"
RGB = (("red", "FF0000"), ("green", "00FF00"), ("blue", "0000FF"))


@dataclass(frozen=True)
class Destination:
    """What the images of one file share."""

    kind: Format
    arrange: Callable[[Image], Image]
    """Puts an image's axes in the format's order."""
    storage: Storage
    provenance: Provenance
    folder: Path
    """For temporary files."""
    progress: Progress


@dataclass
class WrittenImage:
    """What is kept of an image once its pixels are on disk."""

    record: Record | None = None
    bad_pixels: BadPixels | None = None
    clipped: Clipped = field(default_factory=Clipped)
    scale: ValueScale = field(default_factory=ValueScale)
    has_uncertainty: bool = False


class OutputImage:
    """What a format's writer is given. It describes `image` in the file, and then calls `fill`."""

    rounding: Rounding | None = None
    tiles: Shape | None = None
    """The blocks that are written at the same time, or None if a target may have any chunks."""
    client: Any = None
    """That of the cluster which may work on the file."""
    source: Image
    """Before its axes were put in the format's order."""
    _streamed: Result | None = None
    """A lazy result whose tiles go straight into the file."""
    _staged: Any = None
    """A temporary Zarr array with the tiles of any other lazy result."""
    _uncertainty: Image | None = None
    _factor = 1.0
    """On the values, for a map in Jy/beam."""

    def __init__(self, image: Image, result: Result | None, to: Destination) -> None:
        self._to, self.dtype, self.progress = to, to.storage.dtype, to.progress
        self.written = WrittenImage()
        if result:
            image = self._restored(image, result)
        if not self._streamed:
            image = _plain(image)
        if self.dtype.kind != "f":
            image = self._rounded(image)
        self.source, self.image, self.written.record = image, to.arrange(image), image.record

    def fill(self, target: Any) -> None:
        """Write the pixels into an array that has the shape of `image`."""
        if self._streamed:
            self.written.bad_pixels = self._streamed.store(target, self.progress).bad_pixels
            return
        axes, data = self.image.named_axes(), self.source.data
        if self._staged is not None:
            # It is read in blocks that suit the target, since rechunking would hold a whole layer.
            sides = dict(zip(axes, _blocks(self.image.data, target, axes), strict=True))
            tiles = zip(self.source.named_axes(), data.chunksize, strict=True)
            blocks = tuple(sides[axis] if axis in SPACE else side for axis, side in tiles)
            data = da.from_array(self._staged, blocks, name=False)
        pixels = self._to.arrange(replace(self.source, data=self._scaled(data))).data
        if isinstance(pixels, da.Array):
            pixels = pixels.rechunk(_blocks(pixels, target, axes))
        report = partial(self.progress, STAGE)
        self.written.clipped = copy(pixels, target, self.rounding, report, self.client)
        if self._staged is not None:
            self._scratch.remove()

    def fill_uncertainty(self, target: Any) -> None:
        """Likewise write the uncertainty of a restoration that has one, as float32."""
        assert self._uncertainty
        pixels = self._to.arrange(_plain(self._uncertainty)).data
        copy(pixels, target, None, partial(self.progress, UNCERTAINTY_STAGE))

    def _restored(self, image: Image, result: Result) -> Image:
        """The image with the pixels, the header and the record of its restoration."""
        if tuple(result.image.shape) != image.shape:
            raise Fault.MISMATCH(
                f"result has the shape {result.image.shape} but the image has {image.shape}; "
                "pass the result of this image"
            )
        if result.uncertainty is not None:
            self._uncertainty = companion_image(image, result, "uncertainty")
            self.written.has_uncertainty = True
        header, self._factor = restored_header(image, result.recipe)
        record = record_of(image, result, self._to.provenance)
        channels = restored_channels(image, result.recipe)
        image = replace(image, data=result.image, header=header, channels=channels, record=record)
        self.written.bad_pixels = result.bad_pixels
        return self._from_tiles(image, result) if result.bad_pixels is None else image

    def _from_tiles(self, image: Image, result: Result) -> Image:
        """Tiles are float32 in the image's order. Where the file is not, they wait in a store."""
        import zarr

        tiles, client = image.data.chunksize, result._tiled.client if result._tiled else None
        # Only in a file for each chunk can several machines write at once.
        self.client = client if self._to.kind is OME_ZARR else None
        same_order = self._to.arrange(image).axes == image.axes and image.named_axes()[-1] == "X"
        if same_order and self.dtype.kind == "f" and self._factor == 1 and self.client is client:
            self._streamed, self.tiles = result, tiles
            return image
        self._scratch = Scratch(self._to.folder)
        self._staged = zarr.create_array(
            self._scratch.path, shape=image.shape, chunks=tiles, dtype="float32", compressors=None
        )
        self.written.bad_pixels = result.store(self._staged, self.progress).bad_pixels
        return replace(image, data=da.from_array(self._staged, tiles, name=False))

    def _rounded(self, image: Image) -> Image:
        """Choose the rounding, and add any doubt that it causes to the image's record."""
        span = span_of(self._scaled(image.data), self.client)
        record = image.record if image.data.dtype.kind == "f" else None
        noise = self._factor * least_noise(record)
        self.rounding = Rounding.of(self._to.storage, self._to.kind, span, noise)
        self.written.scale = self.rounding.scale
        if record:
            return replace(image, record=self.rounding.with_doubts(record, span, noise))
        return image

    def _scaled(self, data: Any) -> Any:
        return data if self._factor == 1 else data * np.float32(self._factor)


def arranged(image: Image, order: str) -> Image:
    """The image with its axes in `order`, and any Y and X that it lacks. Without S, S joins C."""
    data, axes, channels = image.data, image.named_axes(), image.channels
    for missing in (axis for axis in "YX" if axis in order and axis not in axes):
        data, axes = data[None], missing + axes
    joined = "S" in axes and "S" not in order
    wanted = [axis for axis in (order.replace("C", "CS") if joined else order) if axis in axes]
    if wanted != list(axes):
        data = data.transpose([axes.index(axis) for axis in wanted])
    if joined:
        channels = _samples_as_channels(image)
        if "C" in axes:
            at = wanted.index("C")
            data = data.reshape(*data.shape[:at], len(channels), *data.shape[at + 2 :])
    letters = "".join(wanted)
    letters = letters.replace("CS", "C").replace("S", "C") if joined else letters
    return replace(image, data=data, axes=letters, channels=channels, variance=None, mask=None)


def _samples_as_channels(image: Image) -> tuple[ChannelInfo, ...]:
    count = image.sizes["S"]
    samples = RGB if is_rgb(image) else [(f"sample {number}", None) for number in range(count)]
    return tuple(
        replace(channel, name=f"{channel.name} {name}".strip(), color=colour)
        for channel in infos_along_c(image)
        for name, colour in samples
    )


def _plain(image: Image) -> Image:
    """The image with a plain numpy array, or a dask array."""
    if isinstance(data := image.data, np.ndarray):
        return replace(image, data=np.asarray(data))
    if isinstance(data, da.Array):
        return image
    grain = getattr(data, "chunks", None) or (1,) * len(image.shape)
    chunks = chunk_shape(image.shape, image.axes, grain)
    return replace(image, data=da.from_array(data, chunks, name=False))


def _blocks(pixels: Any, target: Any, axes: str) -> Shape:
    """Blocks like the array's chunks that share no chunk of the target, nor a pixel's samples."""
    grain = getattr(target, "chunks", None) or (1,) * pixels.ndim
    sides = zip(pixels.chunksize, grain, strict=True)
    blocks = [max(side // unit, 1) * unit for side, unit in sides]
    return (*blocks[:-1], blocks[-1] if axes[-1] == "X" else pixels.shape[-1])
