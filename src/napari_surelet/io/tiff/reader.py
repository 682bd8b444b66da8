"""Reading TIFF: plain, ImageJ, OME, and that of several makers of microscopes."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from napari_surelet.errors import Fault, Message
from napari_surelet.io import ome_xml
from napari_surelet.io.damage import damaged
from napari_surelet.io.image import Image, Origin
from napari_surelet.io.lazy import Reader, SharedFile, label, lazily, split
from napari_surelet.io.ome_xml import OmeImage
from napari_surelet.io.record import with_record
from napari_surelet.io.tiff import imagej, lsm, metamorph, recipe_tag
from napari_surelet.io.tiff.opening import set_of, withheld_log
from napari_surelet.io.tiff.pages import Pages, Reshaped, paged
from napari_surelet.io.tiff.scanimage import Scan
from napari_surelet.io.values import ValueScale, check_palette, without_alpha
from napari_surelet.metadata import units
from napari_surelet.metadata.fingerprints import Watched
from napari_surelet.numerics.arrays import Region, Shape
from napari_surelet.tiling.raw import RawArray

# tifffile logs these and goes on, with fewer planes or with zeros in their place.
LOST_PLANES = re.compile(
    r"invalid (page offset|offset to)|corrupted (file|tag list of)|data are zeroed|is missing \d"
    r"|incorrect Strip|missing data|circular"
)
FEWER_PLANES = Message(
    "Micro-Manager planned more than these files hold. It was stopped early, or files are missing.",
    "left-out",
)
RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
INTENSITIES = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB, PHOTOMETRIC.CFA)
# tifffile's letters for an axis of unknown meaning.
UNNAMED = set("QI")
THUMBNAILS = ("thumbnail", "label", "macro")


def read(path: Path) -> Iterator[Image]:
    """Each series, at its full resolution."""
    first, xml, described_in, notes = set_of(path)
    with _opened(first, xml) as tiff:
        handle, number = SharedFile(partial(_opened, first, xml)), 0
        described = ome_xml.read(tiff.ome_metadata) if tiff.is_ome else []
        if tiff.is_imagej and not (tiff.is_ome or tiff.is_mmstack):
            imagej.check_whole(tiff)
        kept = [n for n, series in enumerate(tiff.series) if not _is_thumbnail(tiff, n)] or [0]
        left = len(tiff.series) - len(kept)
        text = f"The file's {left} thumbnail or label picture(s) are left out."
        notes += (Message(text, "left-out"),) * bool(left) + (FEWER_PLANES,) * _is_partial(tiff)
        for index in kept:
            series = tiff.series[index]
            used = _checked_files(series) | {(described_in or path).resolve()}
            files = (path, *sorted(used - {path.resolve()}))
            _check_intensities(tiff, series.keyframe)
            for place, image in _images(tiff, index, handle, files):
                image = replace(image, notes=image.notes + notes, _origin=Origin(files, number))
                image = _with_white_high(image, tiff, series.keyframe)
                image = _calibrated(image, tiff, series, _own(described, tiff, index, place))
                yield recipe_tag.moved_in(image, series.keyframe)
                number += 1


def _is_partial(tiff: Any) -> bool:
    """Whether a Micro-Manager stack has fewer planes than were planned."""
    if (series := tiff.series[0]).kind != "mmstack":
        return False
    planned = tiff.micromanager_metadata["Summary"]
    counts = (int(planned.get(it, 1)) for it in ("Channels", "Slices", "Frames", "Positions"))
    return len(series) < math.prod(counts)


def _own(
    described: list[OmeImage], tiff: Any, index: int, place: Mapping[str, int]
) -> OmeImage | None:
    """What the OME-XML says of an image. It lists Micro-Manager's stage positions one by one."""
    if (kind := tiff.series[0].kind) == "mmstack":
        # A file that was parted from its set need not begin with the first position.
        first = tiff.micromanager_metadata["IndexMap"][:, 3].min() * _is_partial(tiff)
        index = place.get("R", 0) + int(first)
    elif kind != "ome" or len(described) != len(tiff.series):
        return None
    return described[index] if index < len(described) else None


def _is_thumbnail(tiff: Any, number: int) -> bool:
    series = tiff.series[number]
    named = series.kind != "ome" and series.kind != "shaped" and series.name.lower() in THUMBNAILS
    return bool(number and (series.keyframe.is_reduced or named))


def _images(
    tiff: Any, number: int, handle: SharedFile, files: tuple[Path, ...]
) -> Iterator[tuple[dict[str, int], Image]]:
    """The images of a series, each with its index along any further axes."""
    series, page = tiff.series[number], tiff.series[number].keyframe
    if (scan := Scan.of(tiff)) and (numbers := scan.page_numbers()) is not None:
        sizes = {a: n for a, n in zip("TZC", numbers.shape, strict=True) if n > 1}
        pages = Reshaped(Pages.of(handle, number, page, numbers), (*sizes.values(), *page.shape))
        axes = "".join(sizes) + "YX"
        data = lazily(Watched.of(pages, *files), pages.shape, page.dtype, axes, pages.grain)
        yield {}, scan.calibrated(Image(data, axes))
        return
    reader, grain = _reader(handle, number, series)
    read = Watched.of(reader, *files)
    axes = series.axes if "C" in series.axes else series.axes.replace("E", "C")
    name = series.name if series.kind in ("ome", "mmstack", "shaped") else ""
    # tifffile stores any array of 3 or 4 planes as planar RGB unless it is told otherwise.
    unlabelled = series.kind == "shaped" and not any("axes" in m for m in tiff.shaped_metadata)
    if set(axes) & UNNAMED or (unlabelled and axes.endswith("SYX")):
        yield {}, Image(lazily(read, series.shape, series.dtype, None, grain), name=name)
        return
    alpha = sum(kind != EXTRASAMPLE.UNSPECIFIED for kind in page.extrasamples)
    sizes = dict(zip(axes, series.shape, strict=True))
    for place, letters, data in split(read, sizes, series.dtype, grain):
        image = Image(data, letters, name=label(name, place))
        yield place, without_alpha(image, alpha) if alpha and "S" in letters else image


def _with_white_high(image: Image, tiff: Any, page: Any) -> Image:
    """In TIFF, WhiteIsZero counts down from the top. To ImageJ it is only a way to draw values."""
    if page.photometric != PHOTOMETRIC.MINISWHITE or not image._origin:
        return image
    if tiff.is_imagej or image.data.dtype.kind != "u":
        return replace(image, _origin=replace(image._origin, inverted=True))
    return ValueScale(2**page.bitspersample - 1, -1).applied(image)


def _calibrated(image: Image, tiff: Any, series: Any, ome: OmeImage | None) -> Image:
    sides = _pixel_sides(series.keyframe)
    if ome:
        return with_record(ome.applied(image), ome.record)
    # Micro-Manager tells ImageJ of micrometres, and yet its resolution is in pixels per centimetre.
    if tiff.is_imagej and not tiff.is_micromanager:
        return imagej.calibrated(image, tiff.imagej_metadata, sides)
    if tiff.is_lsm:
        return lsm.calibrated(image, tiff.lsm_metadata)
    if tiff.is_metaseries:
        return metamorph.from_metaseries(image, tiff)
    if tiff.is_stk:
        return metamorph.from_stk(image, tiff.stk_metadata)
    unit = RESOLUTION_UNITS.get(series.keyframe.resolutionunit)
    stated = {axis: (side, unit) for axis, side in sides.items()}
    return replace(image, spacing=image.spacing or units.valid_pixel_sizes(stated))


def _pixel_sides(page: Any) -> dict[str, float]:
    tags = {axis: page.tags.valueof(f"{axis}Resolution") for axis in "YX"}
    return {axis: pair[1] / pair[0] for axis, pair in tags.items() if pair and pair[0]}


def _check_intensities(tiff: Any, page: Any) -> None:
    if page.photometric == PHOTOMETRIC.PALETTE:
        if not (tiff.is_imagej or tiff.is_ome or tiff.is_lsm) and page.colormap is not None:
            check_palette(page.colormap.T)
    elif page.photometric not in INTENSITIES and not (
        page.photometric == PHOTOMETRIC.YCBCR and page.compression in JPEG
    ):
        space = getattr(page.photometric, "name", page.photometric)
        raise Fault.NOT_INTENSITIES(
            f"its colours are {space}, not intensities; convert it to grey or RGB"
        )


def _checked_files(series: Any) -> set[Path]:
    """The files that hold a series, provided that they are long enough for it."""
    if series.dataoffset is not None:
        file = series.keyframe.parent.filehandle
        if series.dataoffset + series.nbytes > file.size:
            raise damaged(f"it is too short for its shape {series.shape}")
        return {Path(file.path)}
    files, key = set(), series.keyframe
    for page in series:
        if page is None:
            raise damaged("planes are missing")
        file, counts = page.parent.filehandle, page.databytecounts
        ends = (start + count for start, count in zip(page.dataoffsets, counts, strict=True))
        packed = key.compression != COMPRESSION.NONE or key.is_tiled
        short = not packed and 8 * sum(counts) < key.size * np.min(key.bitspersample)
        if short or len(counts) < math.prod(key.chunked) or max(ends) > file.size:
            raise damaged(f"it is too short for its shape {series.shape}")
        files.add(file.path)
    return set(map(Path, files))


def _reader(handle: SharedFile, number: int, series: Any) -> tuple[Reader, Shape]:
    """A reader of a series, and the least that it decodes along each axis."""
    page = series.keyframe
    if series.dataoffset is not None and page.parent is series.parent and not series.transform:
        path, dtype = (
            Path(page.parent.filehandle.path),
            series.dtype.newbyteorder(page.parent.byteorder),
        )
        return RawArray(path, series.dataoffset, series.shape, dtype), ()
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise Fault.UNKNOWN_FORMAT(
            f"imagecodecs has no decoder for its compression, {name}; save it with another"
        )
    if pages := paged(handle, number, series):
        return pages, pages.grain
    return partial(_read_whole, handle, number), series.shape


def _read_whole(handle: SharedFile, number: int, region: Region) -> NDArray[Any]:
    with handle.held() as tiff:
        return np.asarray(tiff.series[number].asarray()[region])


@contextmanager
def _opened(path: Path, xml: str | None) -> Iterator[Any]:
    """The file with its series parsed, provided that no plane is lost."""
    with ExitStack() as stack:
        with withheld_log() as messages:
            tiff = stack.enter_context(tifffile.TiffFile(path, omexml=xml))
            if tiff.is_ome:
                ome_xml.check_planes(tiff.ome_metadata or "")
            if len(tiff.pages) and not any(map(LOST_PLANES.search, messages)):
                _ = tiff.series
        if lost := next(filter(LOST_PLANES.search, messages), None):
            raise damaged(re.sub(r"<tifffile[^>]*> ", "", lost)[:150])
        if not len(tiff.pages) or not tiff.series:
            raise damaged("it has no plane")
        yield tiff
