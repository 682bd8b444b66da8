"""From images and their restorations to a file that appears whole or not at all."""

import errno
import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from napari_surelet.axes import SPACE
from napari_surelet.errors import Fault, Message, chosen, invalid
from napari_surelet.io.copying import Clipped, Rounding, copy
from napari_surelet.io.formats import Format, named_format
from napari_surelet.io.image import Image
from napari_surelet.io.lazy import check_shape, chunk_shape
from napari_surelet.io.part import OutputImage
from napari_surelet.io.restated import restated
from napari_surelet.io.scratch import whole
from napari_surelet.io.stored import record_of
from napari_surelet.noise import BadPixels
from napari_surelet.recipe import Result
from napari_surelet.tiling import Progress
from napari_surelet.tiling.runner import resolve_progress
from napari_surelet.tiling.scratch import Scratch

DTYPES = ("float32", "uint16", "int16", "uint8")
STAGE = "Writing"

Restore = Callable[[Image, Path], Result | None]
"""Makes an image's result when its turn comes. It may keep temporary files in the folder."""


class Counts(NamedTuple):
    """Of one restored image."""

    bad_pixels: BadPixels
    clipped: int


@dataclass(frozen=True)
class Written:
    """A finished file.

    Attributes
    ----------
    clipped
        How many pixels lay outside the range of an integer type.
    notes
        What was clipped or had no place in the format, in sentences.
    """

    path: Path
    clipped: int
    notes: tuple[str, ...]
    _counts: tuple[Counts, ...] = field(default=(), repr=False)


def write(
    path: str | os.PathLike[str],
    image: Image | Sequence[Image],
    result: Result | Sequence[Result] | None = None,
    *,
    dtype: Any = "float32",
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Written:
    """Write an image, or its restoration, with its calibration. A lazy one is streamed to disk.

    Parameters
    ----------
    path
        Its suffix chooses the format: ``.ome.tif``, ``.tif`` for ImageJ, ``.ome.zarr``, ``.fits``
        or ``.fits.gz``. It is never a file that `image` was read from.
    image
        One image or, for OME-TIFF and FITS, several.
    result
        The restoration of each image. Its pixels are written in place of the image's, and the file
        records its recipe and whether it is reliable. A map in Jy/beam gets its new beam, and the
        values that give the same flux with it.
    dtype
        float32, or uint16, int16 or uint8 to round and clip.
    overwrite
        Whether to replace an existing file.
    progress
        Called with ``(stage, done, total)``. Raising from it cancels, and leaves no file.

    References
    ----------
    The [formats](formats.md): OME-TIFF (schema 2016-06), OME-NGFF 0.4 and 0.5, and FITS.

    Examples
    --------
    >>> from napari_surelet import io, samples
    >>> image = io.Image(samples.filaments().observed, "YX", spacing={"Y": 0.065, "X": 0.065})
    >>> io.write("cells.fits", image, dtype="uint16").clipped
    0
    """
    images: list[Any] = list(image) if isinstance(image, list | tuple) else [image]
    results: Any = result if isinstance(result, list | tuple) else [result] * len(images)
    if not images or not all(isinstance(each, Image) for each in images):
        raise invalid("image", image, 'an Image, such as Image(array, "YX")')
    if result is not None and (
        len(set(map(id, results))) != len(images) or not all(isinstance(r, Result) for r in results)
    ):
        raise invalid("result", result, "what deconvolve returned for each image")
    waiting, report = iter(results), resolve_progress(progress)
    return write_restored(Path(path), images, lambda *_: next(waiting), dtype, overwrite, report)


def write_restored(
    path: Path,
    images: Sequence[Image],
    restore: Restore,
    dtype: Any,
    overwrite: bool,
    progress: Progress,
    settings: Mapping[str, Any] | None = None,
) -> Written:
    """Write images whose results are made one at a time, so that memory holds only one."""
    kind, dtype = output_format(path), checked_dtype(dtype)
    if len(images) > 1 and not kind.several:
        raise Fault.SEVERAL_IMAGES(
            f"{path.name} can hold one image only; write each, or use .ome.tif"
        )
    for image in images:
        image.named_axes()
        check_shape(image.data.shape, image.data.dtype)
    check_no_input(path, (file for each in images if each._origin for file in each._origin.files))
    module = import_module(f"napari_surelet.io.{kind.writer}")
    size = sum(math.prod(image.data.shape) for image in images) * dtype.itemsize
    with whole(path, overwrite) as draft:
        if size > shutil.disk_usage(draft.parent).free:
            raise OSError(errno.ENOSPC, f"No room for {size / 2**30:.3g} GiB", str(path))
        in_chunks = kind.reader == "ome_zarr"
        filler = _PixelWriter(module.arrange, in_chunks, dtype, draft.parent, progress)
        module.write(draft, filler.parts(images, restore, settings), size)
        if path.name.lower().endswith(".gz"):
            module.pack(draft)
    notes = tuple(_losses(images[0], filler.clipped, dtype, kind))
    return Written(path, filler.clipped.below + filler.clipped.above, notes, tuple(filler.counts))


def output_format(path: Path) -> Format:
    """The format that a name stands for, provided that it can be written."""
    if (kind := named_format(path)) is None or kind.writer is None:
        raise Fault.UNKNOWN_FORMAT(
            f"{path.name} is not named as a format that can be written; "
            "end it in .ome.tif, .tif, .ome.zarr, .fits or .fits.gz"
        )
    return kind


def checked_dtype(dtype: Any) -> np.dtype[Any]:
    """One of `DTYPES`."""
    return np.dtype(chosen("dtype", getattr(dtype, "__name__", str(dtype)), DTYPES))


def check_no_input(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output that is an input under any name, lies in one, or has one in it."""
    real, exists = path.resolve(), path.exists()
    for each in inputs:
        other = each.resolve()
        same = exists and each.exists() and path.samefile(each)
        if same or other in real.parents or real in other.parents:
            raise Fault.EXISTS(
                f"{path} would overwrite the input {each.name}; choose another output"
            )


@dataclass
class _PixelWriter:
    """Makes the parts of one file, and tallies what filling them found."""

    arrange: Callable[[Image], Image]
    in_chunks: bool
    """Whether the output is a file for each chunk, which several machines can write at once."""
    dtype: np.dtype[Any]
    folder: Path
    progress: Progress
    clipped: Clipped = field(default_factory=Clipped)
    counts: list[Counts] = field(default_factory=list)

    def parts(
        self, images: Sequence[Image], restore: Restore, settings: Mapping[str, Any] | None
    ) -> Iterator[OutputImage]:
        for image in images:
            result, factor = restore(image, self.folder), 1.0
            if result is not None:
                if tuple(result.image.shape) != tuple(image.data.shape):
                    raise Fault.MISMATCH(
                        f"result has the shape {result.image.shape} but the image has "
                        f"{image.data.shape}; pass the result of this image"
                    )
                header, factor = restated(image, result.recipe)
                record = record_of(image, result, settings)
                image = replace(image, data=result.image, header=header, record=record)
            image = replace(image, data=_array(image.data, image.named_axes()))
            stored = self.arrange(image)
            pending = result is not None and result.bad_pixels is None
            direct = pending and self.dtype.kind == "f" and stored.axes == image.axes
            direct = direct and image.named_axes()[-1] == "X" and factor == 1
            client = result._tiled.client if result and result._tiled else None
            if client and not self.in_chunks:
                direct, client = False, None
            fill = partial(self._fill, image, result, factor, direct, client)
            tiles = image.data.chunksize if direct else None
            yield OutputImage(stored, self.dtype, tiles, fill, self.progress, client)

    def _fill(
        self,
        image: Image,
        result: Result | None,
        factor: float,
        direct: bool,
        client: Any,
        target: Any,
        rounding: Rounding | None = None,
    ) -> Clipped:
        clipped = Clipped()
        if result is not None and direct:
            result = result.store(target, self.progress)
        elif result is not None and result.bad_pixels is None:
            import zarr

            # Tiles are float32 in the image's own order, so they wait in a store of that kind.
            scratch, shape, tiles = Scratch(self.folder), image.data.shape, image.data.chunksize
            spare = zarr.create_array(
                scratch.path, shape=shape, chunks=tiles, dtype="float32", compressors=None
            )
            result = result.store(spare, self.progress)
            stored = da.from_array(spare, self._reads(image, target), name=False)
            clipped = self._copy(
                replace(image, data=_times(stored, factor)), target, rounding, client
            )
            scratch.remove()
        else:
            clipped = self._copy(
                replace(image, data=_times(image.data, factor)), target, rounding, None
            )
        self.clipped += clipped
        if result is not None and result.bad_pixels is not None:
            self.counts.append(Counts(result.bad_pixels, clipped.below + clipped.above))
        return clipped

    def _reads(self, image: Image, target: Any) -> tuple[int, ...]:
        """Blocks that suit the target as they are read. Rechunking would hold a whole layer."""
        stored = self.arrange(image)
        axes = stored.named_axes()
        sides = dict(zip(axes, _blocks(stored.data, target, axes), strict=True))
        tiles = zip(image.named_axes(), image.data.chunksize, strict=True)
        return tuple(sides[axis] if axis in SPACE else side for axis, side in tiles)

    def _copy(self, image: Image, target: Any, rounding: Rounding | None, client: Any) -> Clipped:
        image = self.arrange(image)
        pixels = image.data
        if isinstance(pixels, da.Array):
            pixels = pixels.rechunk(_blocks(pixels, target, image.named_axes()))
        rounding = rounding or Rounding.to(self.dtype)
        return copy(pixels, target, rounding, partial(self.progress, STAGE), client)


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


def _losses(image: Image, clipped: Clipped, dtype: Any, kind: Format) -> Iterator[Message]:
    if clipped.below or clipped.above:
        text = f"{clipped.below:,} pixels under and {clipped.above:,} over the range of {dtype}"
        yield Message(f"{text} were clipped, which changes their flux.", "clipped")
    if clipped.blank and kind.reader != "fits":
        yield Message(f"{clipped.blank:,} NaN pixels became 0, since {dtype} has no NaN.", "no-nan")
    if image._origin and image._origin.others and kind.reader != "fits":
        names = ", ".join(name for name, *_ in image._origin.others)
        text = f"Only a FITS output can hold the other HDUs ({names:.200}), so they are left out."
        yield Message(text, "left-out")
