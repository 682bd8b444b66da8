"""From an array, a folder, files or images to frames that are read one at a time."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_surelet.coaddition.header import without_axis
from napari_surelet.errors import Fault, InputError, invalid, message
from napari_surelet.inputs.image import checked_array, like_image, unpacked
from napari_surelet.inputs.stated import stated_axes, with_axes
from napari_surelet.io.formats import format_of
from napari_surelet.io.image import Image, with_note
from napari_surelet.io.ome_zarr import is_zarr
from napari_surelet.io.reading import open_images, pick_series
from napari_surelet.metadata.axes import checked_axes, in_zyx_order
from napari_surelet.numerics.progress import Progress
from napari_surelet.tiling import Layout

STAGE = "Reading the headers"
# The coverage is counted in 16 bits. One frame and its sums are held in memory.
MOST_FRAMES, MOST_PIXELS = 2**16 - 1, 2**29
# Smaller frames have no room for a comparison.
LEAST_SIDE = 24
MOST_NAMED = 4
CALIBRATION = re.compile("dark|flat|bias|offset|zero", re.IGNORECASE)
ASSUMED = "Each frame is taken to have the axes {letters}; if it does not, pass {axes}."


class LeftOutError(InputError):
    """A frame cannot be used. The text says why."""


@dataclass(frozen=True, eq=False)
class FrameSource:
    """A frame by its name. It is opened anew for each use, so that nothing adds up."""

    name: str
    open: Callable[[], Image]
    files: tuple[Path, ...]
    left_out: str = ""


def resolve_frames(
    frames: Any, axes: str | None, series: int | str | None, progress: Progress
) -> list[FrameSource]:
    """Those that cannot be read, or are no frames of the sky, are marked as left out."""
    axes = axes and checked_axes(axes)
    items = _items(frames)
    sources = _sources(items, axes, series, progress, choosy=len(items) > 1)
    if all(it.left_out for it in sources):
        sources = _sources(items, axes, series, progress, choosy=False)
    if len(sources) < 2:
        text = f"there is {('no', 'only one')[len(sources)]} frame; pass two or more"
        raise Fault.NOT_FOUND(text)
    return sources


def _sources(
    items: Sequence[tuple[str, Any]],
    axes: str | None,
    series: int | str | None,
    progress: Progress,
    choosy: bool,
) -> list[FrameSource]:
    """If `choosy`, without the darks, flats and earlier outputs that lie among the files."""
    sources: list[FrameSource] = []
    kinds: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for number, (name, item) in enumerate(items):
        progress(STAGE, number, len(items))
        again, alone = partial(_reopened, item, series, axes), len(items) == 1
        try:
            images = _opened(item, series, alone)
        except (InputError, OSError) as error:
            if alone or not isinstance(item, Path) or _is_of_usage(error):
                raise named(error, name) from None
            sources.append(FrameSource(name, again, (item,), unreadable(error)))
            continue
        if choosy and isinstance(item, Path):
            if is_own(images[0]):
                continue
            if kind := CALIBRATION.search(str(images[0].card("IMAGETYP", "FRAME"))):
                sources.append(
                    FrameSource(name, again, (item,), f"it is a {kind[0].lower()} frame")
                )
                continue
        for image in images:
            image = _with_axes(image, axes, whole=alone and len(images) == 1)
            own = f"{name} {image.name or image._origin.series}" if len(images) > 1 else name
            sources += _split(own, image, None if alone else again)
            for trait, value in _traits(image).items():
                kinds[trait][value].append(own)
        _check_count(len(sources))
    for trait, groups in kinds.items():
        _check_alike(trait, groups)
    return sources


def is_own(image: Image) -> bool:
    """Whether it is a restoration, a combination or one of the files that go beside them."""
    return bool(image.record or image.frames or image.name.startswith("SURELET"))


def unreadable(error: InputError | OSError) -> str:
    """The reason to leave a frame out, without the error's advice."""
    cause = getattr(error, "strerror", None) or str(error).rpartition("; ")[0] or str(error)
    return f"it cannot be read: {cause}"


def named(error: InputError | OSError, name: str) -> InputError | OSError:
    """An error that begins with the name of its frame. The system's own has that already."""
    if isinstance(error, OSError) or not name:
        return error
    return InputError(error._message.after(f"{name}: "))


def with_mask(image: Image, mask: Any) -> Image:
    """With the pixels that are bad in every frame."""
    if mask is None:
        return image
    axes = image.named_axes()
    mask = np.asarray(like_image("mask", mask, Layout(axes, image.shape, in_zyx_order(axes)))) != 0
    return replace(image, mask=mask if image.mask is None else np.logical_or(image.mask, mask))


def _items(frames: Any) -> list[tuple[str, Any]]:
    """The arrays, images and paths by name."""
    if isinstance(frames, str | os.PathLike):
        path = Path(frames).expanduser()
        if not path.is_dir() or is_zarr(path):
            return [(path.name, path)]
        files = [it for it in path.iterdir() if not it.name.startswith(".") and format_of(it)]
        if not files:
            raise Fault.NOT_FOUND(f"there is no image file in {path}; choose the frames' folder")
        return [(it.name, it) for it in sorted(files, key=counting_order)]
    if hasattr(frames, "shape"):
        return [("", frames)]
    if not isinstance(frames, Iterable):
        raise invalid("frames", frames, "an array, a folder, or a list of arrays or files")
    items = [Path(it) if isinstance(it, str | os.PathLike) else it for it in frames]
    _check_count(len(items))
    paths = [it for it in items if isinstance(it, Path)]
    twins = len({it.name for it in paths}) < len(paths)
    return [(_name(it, at, twins), it) for at, it in enumerate(items)]


def counting_order(path: Path) -> list[str | int]:
    """The key by which frame9 comes before frame10."""
    parts = re.split(r"([0-9]{1,99})", str(path).casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]


def _name(item: Any, number: int, with_folder: bool) -> str:
    if isinstance(item, Path):
        return f"{item.parent.name}/{item.name}" if with_folder else item.name
    if isinstance(item, Image) and (files := item._origin.files):
        return f"{files[0].name} {item.name}".strip()
    return (isinstance(item, Image) and item.name) or f"frame {number}"


def _opened(item: Any, series: int | str | None, alone: bool = False) -> Sequence[Image]:
    """The images of the only file are frames. Any other file must say which one is."""
    if isinstance(item, Path):
        images = open_images(item)
        return images if alone and series is None else [pick_series(images, series)]
    return [item if isinstance(item, Image) else _as_image(item)]


def _reopened(item: Any, series: int | str | None, axes: str | None) -> Image:
    return _with_axes(_opened(item, series)[0], axes, False)


def _as_image(array: Any) -> Image:
    """With what a masked array, a `CCDData` or a `DataArray` brings along."""
    contents = unpacked(array)
    pixels, mask = checked_array("a frame", contents.pixels), contents.mask
    if np.ma.isMaskedArray(pixels):
        pixels, mask = pixels.data, np.ma.getmaskarray(pixels)
    header = array.to_hdu()[0].header if hasattr(array, "to_hdu") else None
    return Image(pixels, contents.axes, mask=mask, variance=contents.variance, header=header)


def _with_axes(image: Image, axes: str | None, whole: bool) -> Image:
    """A `whole` series has its frames along T, or else first."""
    shape, own = image.shape, stated_axes(image)
    if axes and "T" not in axes and len(axes) < len(shape):
        axes = "T" + axes
    if axes or len(shape) < 3 or (image.axes and not whole) or "T" in (own or ""):
        return with_axes(image, axes)
    letters = own[1:] if own else _likely(shape[whole:])
    image = with_axes(image, "T" * whole + letters)
    assumed = message("axes-assumed", ASSUMED, letters=letters)
    return image if own or len(letters) == 2 else with_note(image, assumed)


def _likely(shape: tuple[int, ...]) -> str:
    """The axes of a frame: up to four planes are colours, and more are depth."""
    if len(shape) == 3 and shape[2] <= 4:
        return "YXS"
    if len(shape) == 3 and shape[0] <= 4:
        return "SYX" if shape[0] == 3 else "CYX"
    return "CZYX"[-len(shape) :]


def _split(name: str, image: Image, again: Callable[[], Image] | None) -> Iterator[FrameSource]:
    """Its time points. `again` opens the image anew, so that it need not be kept."""
    again, sizes = again or (lambda: image), image.sizes
    if min(sizes.get("Y", 0), sizes.get("X", 0)) < LEAST_SIDE:
        text = "a frame is {sizes} and needs {least} pixels along Y and X; check {axes}"
        raise named(Fault.INVALID.naming(text, sizes=_sizes(image), least=LEAST_SIDE), name)
    if image.data.size // (count := sizes.get("T", 1)) > MOST_PIXELS:
        raise named(Fault.OVER_LIMIT(f"a frame has over {MOST_PIXELS:,} pixels; crop them"), name)
    _check_count(count)
    for at in range(count):
        own = name if count == 1 else f"{name} frame {at}".strip()
        yield FrameSource(own, partial(_time_point, again, at), image._origin.files)


def _time_point(opened: Callable[[], Image], at: int) -> Image:
    image = opened()
    if "T" not in (axes := image.named_axes()):
        return image
    layout, index = Layout(axes, image.shape, in_zyx_order(axes)), axes.index("T")
    arrays: dict[str, Any] = {}
    for name in ("data", "mask", "variance"):
        if (array := like_image(name, getattr(image, name), layout)) is not None:
            arrays[name] = array[(slice(None),) * index + (min(at, array.shape[index] - 1),)]
    header = image.header and without_axis(image.header, len(axes) - index, len(axes))
    return replace(image, **arrays, axes=axes.replace("T", ""), header=header, interval=None)


def _traits(image: Image) -> dict[str, str]:
    """What all frames must share."""
    traits = {"sizes": _sizes(image), "colour filters": "Bayer" if image.filter_array else "none"}
    return traits | ({"filters": name} if (name := str(image.card("FILTER") or "").strip()) else {})


def _sizes(image: Image) -> str:
    return " × ".join(str(size) for axis, size in image.sizes.items() if axis != "T")


def _check_alike(kind: str, groups: dict[str, list[str]]) -> None:
    if len({value.casefold() for value in groups}) > 1:
        parts = (f"{value:.60} in {_some(names)}" for value, names in groups.items())
        text = f"the frames have different {kind}: {' and '.join(parts):.600}"
        raise Fault.MISMATCH(f"{text}; combine each kind by itself")


def _some(names: list[str]) -> str:
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return ", ".join(names[:MOST_NAMED]) + more


def _check_count(count: int) -> None:
    if count > MOST_FRAMES:
        raise Fault.OVER_LIMIT(f"there are over {MOST_FRAMES:,} frames; combine them in parts")


def _is_of_usage(error: Exception) -> bool:
    """Whether another call, and not another file, is the way out."""
    codes = Fault.SEVERAL_IMAGES, Fault.MISSING_EXTRA
    return isinstance(error, InputError) and error._message.code in codes
