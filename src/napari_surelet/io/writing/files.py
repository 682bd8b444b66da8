"""From images and their restorations to a file that appears whole or not at all."""

import errno
import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

from napari_surelet.errors import Fault, Message, invalid
from napari_surelet.io.formats import FITS, Format, named_format
from napari_surelet.io.image import Image, left_out, without_pixels
from napari_surelet.io.lazy import check_shape
from napari_surelet.io.record import Provenance
from napari_surelet.io.values import ValueScale
from napari_surelet.io.writing.atomic import atomic_write
from napari_surelet.io.writing.output import Destination, OutputImage, WrittenImage
from napari_surelet.io.writing.rounding import Clipped, Storage
from napari_surelet.numerics.progress import Progress, resolve_progress
from napari_surelet.recipe import Result


@dataclass(frozen=True)
class Written:
    """A finished file.

    Attributes
    ----------
    clipped
        How many pixels lay outside the `value_range` that was given.
    notes
        What was scaled, was clipped or had no place in the format, in sentences.
    """

    path: Path
    clipped: int
    notes: tuple[str, ...]
    _stored: tuple[WrittenImage, ...] = field(default=(), repr=False)


def write(
    path: str | os.PathLike[str],
    image: Image | Sequence[Image],
    result: Result | Sequence[Result] | None = None,
    *,
    dtype: Any = "float32",
    value_range: tuple[float, float] | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Written:
    """Write an image, or its restoration, with its calibration. A lazy one is streamed to disk.

    Parameters
    ----------
    path
        Its suffix chooses the format: ``.ome.tif``, ``.tif`` for ImageJ, ``.ome.zarr``, ``.fits``,
        ``.fits.gz`` or ``.xisf``. It is never a file that `image` was read from.
    image
        One image or, for OME-TIFF and FITS, several.
    result
        The restoration of each image. Its pixels are written in place of the image's, and the file
        records its recipe and whether it is reliable. A map in Jy/beam gets its new beam, and the
        values that give the same flux with it. In FITS, any uncertainty follows the image as an
        ``ERR`` or ``UNCERT`` extension.
    dtype
        float32, or uint16, int16 or uint8 to round. Values that those would clip, or round more
        coarsely than their noise, are scaled in FITS and ImageJ TIFF and refused elsewhere.
    value_range
        The lowest and the highest value that an integer type is to span. The file records the
        scale, and `read` gives the values back. Any beyond it are clipped, and a restoration is
        then recorded as not reliable.
    overwrite
        Whether to replace an existing file.
    progress
        Called with ``(stage, done, total)``. Raising from it cancels, and leaves no file.

    References
    ----------
    The [formats](formats.md): OME-TIFF (schema 2016-06), OME-NGFF, FITS and XISF 1.0.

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
    storage = Storage.checked(dtype, value_range, overwrite)
    return write_restored(
        Path(path), images, lambda *_: next(waiting), storage, report, Provenance()
    )


def write_restored(
    path: Path,
    images: Sequence[Image],
    restore: Callable[[Image, Path], Result | None],
    storage: Storage,
    progress: Progress,
    provenance: Provenance,
) -> Written:
    """Write images whose results are made one at a time, so that memory holds only one.

    `restore` makes an image's result when its turn comes. It gets a folder for temporary files.
    """
    kind, dtype = output_format(path), storage.dtype
    if dtype.name not in kind.dtypes:
        raise invalid("dtype", dtype.name, f"one of {', '.join(kind.dtypes)} for {kind.result}")
    module = import_module(f"napari_surelet.io.{kind.writer}")
    if len(images) > 1 and not kind.several:
        raise Fault.SEVERAL_IMAGES(
            f"{path.name} can hold one image only; write each, or use .ome.tif"
        )
    for image in images:
        check_shape(image.shape, image.data.dtype)
        # Axes that are unknown, or that the format has no place for, are refused before any work.
        image.named_axes()
        module.arrange(without_pixels(image))
    _check_no_input(path, (file for each in images for file in each._origin.files))
    size = sum(math.prod(image.shape) for image in images) * dtype.itemsize
    with atomic_write(path, storage.overwrite) as draft:
        if size > shutil.disk_usage(draft.parent).free:
            raise OSError(errno.ENOSPC, f"No room for {size / 2**30:.3g} GiB", str(path))
        destination = Destination(kind, module.arrange, storage, provenance, draft.parent, progress)
        written: list[WrittenImage] = []

        def output_of(image: Image) -> OutputImage:
            output = OutputImage(image, restore(image, draft.parent), destination)
            written.append(output.written)
            return output

        module.write(draft, map(output_of, images), size)
        for stamp in provenance.stamps:
            stamp.check()
        if path.name.lower().endswith(".gz"):
            module.pack(draft)
    notes = tuple(_losses(images[0], written, storage, kind))
    return Written(path, sum(each.clipped.outside for each in written), notes, tuple(written))


def output_format(path: Path) -> Format:
    """The format that a name stands for, provided that it can be written."""
    if (kind := named_format(path)) is None or kind.writer is None:
        raise Fault.UNKNOWN_FORMAT(
            f"{path.name} is not named as a format that can be written; "
            "end it in .ome.tif, .tif, .ome.zarr, .fits, .fits.gz or .xisf"
        )
    return kind


def _check_no_input(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output that is an input under any name, lies in one, or has one in it."""
    real, exists = path.resolve(), path.exists()
    for each in inputs:
        other = each.resolve()
        same = exists and each.exists() and path.samefile(each)
        if same or other in real.parents or real in other.parents:
            raise Fault.EXISTS(
                f"{path} would overwrite the input {each.name}; choose another output"
            )


def _losses(
    first: Image, written: Sequence[WrittenImage], storage: Storage, kind: Format
) -> Iterator[Message]:
    clipped, dtype = sum((each.clipped for each in written), Clipped()), storage.dtype
    if clipped.outside:
        text = f"{clipped.below:,} pixels under and {clipped.above:,} over the range of the"
        yield Message(f"{text} integers were clipped, which changes their flux.", "clipped")
    for scale in (each.scale for each in written):
        if storage.value_range is None and scale != ValueScale():
            text = f"a stored number n stands for {scale.zero:.7g} + {scale.step:.7g} n"
            yield Message(f"To fit {dtype}, {text}, as the file states.", "scaled")
    if kind is FITS:
        return
    if clipped.blank:
        text = f"{clipped.blank:,} NaN pixels were stored as 0, since {dtype} has no NaN."
        yield Message(text, "no-nan")
    if any(each.has_uncertainty for each in written):
        text = "Only a FITS output holds the uncertainty too; write that as an image of its own."
        yield left_out(text)
    if names := ", ".join(other.title for other in first._origin.others):
        text = f"Only a FITS output can hold the other HDUs ({names:.200}), so they are left out."
        yield left_out(text)
