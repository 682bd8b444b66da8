"""Reading TIFF: plain, ImageJ and OME."""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from napari_surelet import units
from napari_surelet.arrays import Region, Shape, extent
from napari_surelet.errors import Fault, Message
from napari_surelet.io import imagej, long_recipe, ome_xml, tiff_log
from napari_surelet.io.colours import check_palette, without_alpha
from napari_surelet.io.image import Image, Origin
from napari_surelet.io.lazy import Reader, SharedFile, damaged, lazily
from napari_surelet.io.ome_sets import set_of
from napari_surelet.io.series import label, split
from napari_surelet.io.stored import with_record
from napari_surelet.io.values import ValueScale
from napari_surelet.stamps import Watched
from napari_surelet.tiling.raw import RawArray

# tifffile logs these and goes on, with fewer planes or with zeros in their place.
LOST_PLANES = re.compile(
    r"invalid (page offset|offset to)|corrupted (file|tag list of)|data are zeroed|is missing"
    r"|incorrect Strip|missing data|circular"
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
        if len(described) != len(tiff.series) or tiff.series[0].kind != "ome":
            described = []
        if tiff.is_imagej and not tiff.is_ome:
            imagej.check_whole(tiff)
        kept = [n for n, series in enumerate(tiff.series) if not _is_thumbnail(tiff, n)] or [0]
        left = len(tiff.series) - len(kept)
        text = f"The file's {left} thumbnail or label picture(s) are left out."
        notes += (Message(text, "left-out"),) * bool(left)
        for index in kept:
            series, pages = tiff.series[index], partial(_read_pages, handle, index)
            used = _checked_files(series) | {(described_in or path).resolve()}
            files = (path, *sorted(used - {path.resolve()}))
            reader, grain = _reader(first, series, pages)
            for image in _images(tiff, series, Watched.of(reader, *files), grain):
                image = replace(image, notes=image.notes + notes, _origin=Origin(files, number))
                image = _with_white_high(image, tiff, series.keyframe)
                image = _calibrated(image, tiff, series, described[index] if described else None)
                yield long_recipe.moved_in(image, series.keyframe)
                number += 1


def _is_thumbnail(tiff: Any, number: int) -> bool:
    series = tiff.series[number]
    named = series.kind != "ome" and series.kind != "shaped" and series.name.lower() in THUMBNAILS
    return bool(number and (series.keyframe.is_reduced or named))


def _images(tiff: Any, series: Any, read: Reader, grain: Shape) -> Iterator[Image]:
    page = series.keyframe
    _check_intensities(tiff, page)
    axes = series.axes if "C" in series.axes else series.axes.replace("E", "C")
    name = series.name if series.kind in ("ome", "mmstack", "shaped") else ""
    # tifffile stores any array of 3 or 4 planes as planar RGB unless it is told otherwise.
    unlabelled = series.kind == "shaped" and not any("axes" in m for m in tiff.shaped_metadata)
    if set(axes) & UNNAMED or (unlabelled and axes.endswith("SYX")):
        yield Image(lazily(read, series.shape, series.dtype, None, grain), name=name)
        return
    alpha = sum(kind != EXTRASAMPLE.UNSPECIFIED for kind in page.extrasamples)
    sizes = dict(zip(axes, series.shape, strict=True))
    for place, letters, data in split(read, sizes, series.dtype, grain):
        image = Image(data, letters, name=label(name, place))
        yield without_alpha(image, alpha) if alpha and "S" in letters else image


def _with_white_high(image: Image, tiff: Any, page: Any) -> Image:
    """In TIFF, WhiteIsZero counts down from the top. To ImageJ it is only a way to draw values."""
    if page.photometric != PHOTOMETRIC.MINISWHITE or not image._origin:
        return image
    if tiff.is_imagej or image.data.dtype.kind != "u":
        return replace(image, _origin=replace(image._origin, inverted=True))
    return ValueScale(2**page.bitspersample - 1, -1).applied(image)


def _calibrated(image: Image, tiff: Any, series: Any, ome: ome_xml.OmeImage | None) -> Image:
    if ome:
        return with_record(ome.applied(image), ome.record)
    if tiff.is_imagej:
        return imagej.calibrated(image, tiff.imagej_metadata, _pixel_sides(series.keyframe))
    stated = {
        axis: (side, RESOLUTION_UNITS.get(series.keyframe.resolutionunit))
        for axis, side in _pixel_sides(series.keyframe).items()
    }
    if tiff.is_lsm:
        stated = {axis: (tiff.lsm_metadata.get(f"VoxelSize{axis}"), "m") for axis in "ZYX"}
    return replace(image, spacing=units.believed(stated))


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


def _reader(path: Path, series: Any, pages: Reader) -> tuple[Reader, tuple[int, ...]]:
    """A reader of a series, and the least that it decodes along each axis."""
    page = series.keyframe
    if series.dataoffset is not None and page.parent is series.parent and not series.transform:
        dtype = series.dtype.newbyteorder(series.parent.byteorder)
        return RawArray(path, series.dataoffset, series.shape, dtype), ()
    rows, columns = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, 0)
    sides = {"Y": rows or page.imagelength, "X": columns or page.imagewidth}
    sides["S"] = page.samplesperpixel if page.axes.endswith("S") else 1
    return pages, tuple(sides.get(axis, 1) for axis in series.axes)


def _read_pages(handle: SharedFile, number: int, region: Region) -> NDArray[Any]:
    """Read from a series that is compressed, tiled or scattered."""
    with handle.held() as tiff:
        series = tiff.series[number]
        if extent(region) == series.shape:
            return np.asarray(series.asarray())
        import zarr

        with series.aszarr(level=0) as store:
            return np.asarray(zarr.open_array(store, mode="r")[region])


@contextmanager
def _opened(path: Path, xml: str | None) -> Iterator[Any]:
    """The file with its series parsed, provided that no plane is lost."""
    with ExitStack() as stack:
        with tiff_log.withheld() as messages:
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
