"""Reading TIFF: plain, ImageJ, OME, and that of several makers of microscopes."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from napari_surelet.errors import Fault
from napari_surelet.io import ome_xml
from napari_surelet.io.image import (
    Image,
    Origin,
    left_out,
)
from napari_surelet.io.lazy import SharedFile, lazily, watched
from napari_surelet.io.ome_xml import OmeImage
from napari_surelet.io.record import with_record
from napari_surelet.io.series import split_series
from napari_surelet.io.tiff import imagej, lsm, metamorph, recipe_tag
from napari_surelet.io.tiff.opening import checked_files, opened, set_of
from napari_surelet.io.tiff.pages import Pages, series_reader
from napari_surelet.io.tiff.scanimage import Scan
from napari_surelet.io.values import ValueScale, check_palette, without_alpha
from napari_surelet.metadata import units

FEWER_PLANES = left_out(
    "Micro-Manager planned more than these files hold. It was stopped early, or files are missing."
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
    with opened(first, xml) as tiff:
        handle, number = SharedFile(partial(opened, first, xml)), 0
        described = ome_xml.read(tiff.ome_metadata) if tiff.is_ome else []
        if tiff.is_imagej and not (tiff.is_ome or tiff.is_mmstack):
            imagej.check_whole(tiff)
        kept = [n for n, series in enumerate(tiff.series) if not _is_thumbnail(tiff, n)] or [0]
        if left := len(tiff.series) - len(kept):
            notes += (left_out(f"The file's {left} thumbnail or label picture(s) are left out."),)
        if _is_partial(tiff):
            notes += (FEWER_PLANES,)
        for index in kept:
            series = tiff.series[index]
            used = checked_files(series) | {(described_in or path).resolve()}
            files = (path, *sorted(used - {path.resolve()}))
            _check_intensities(tiff, series.keyframe)
            for place, image in _images(tiff, index, handle, files):
                image = replace(image, notes=image.notes + notes, _origin=Origin(files, number))
                image = _with_white_high(image, tiff, series.keyframe)
                image = _calibrated(image, tiff, series, _ome_image(described, tiff, index, place))
                yield recipe_tag.with_whole_recipe(image, series.keyframe)
                number += 1


def _is_partial(tiff: Any) -> bool:
    """Whether a Micro-Manager stack has fewer planes than were planned."""
    if (series := tiff.series[0]).kind != "mmstack":
        return False
    planned = tiff.micromanager_metadata["Summary"]
    counts = (int(planned.get(it, 1)) for it in ("Channels", "Slices", "Frames", "Positions"))
    return len(series) < math.prod(counts)


def _ome_image(
    described: list[OmeImage], tiff: Any, index: int, place: Mapping[str, int]
) -> OmeImage | None:
    """What the OME-XML says of an image. It lists Micro-Manager's stage positions one by one."""
    if (kind := tiff.series[0].kind) == "mmstack":
        # A file that was parted from its set need not begin with the first position.
        first = tiff.micromanager_metadata["IndexMap"][:, 3].min() if _is_partial(tiff) else 0
        index = place.get("R", 0) + int(first)
    elif kind != "ome" or len(described) != len(tiff.series):
        return None
    return described[index] if index < len(described) else None


def _is_thumbnail(tiff: Any, number: int) -> bool:
    series = tiff.series[number]
    named = series.kind not in ("ome", "shaped") and series.name.lower() in THUMBNAILS
    return bool(number and (series.keyframe.is_reduced or named))


def _images(
    tiff: Any, number: int, handle: SharedFile, files: tuple[Path, ...]
) -> Iterator[tuple[dict[str, int], Image]]:
    """The images of a series, each with its index along any further axes."""
    series, page = tiff.series[number], tiff.series[number].keyframe
    if (scan := Scan.of(tiff)) and (numbers := scan.page_numbers()) is not None:
        sizes = {a: n for a, n in zip("TZC", numbers.shape, strict=True) if n > 1}
        pages = Pages.of(handle, number, page, (*sizes.values(), *page.shape), numbers)
        axes = "".join(sizes) + "YX"
        data = lazily(watched(pages, *files), pages.shape, page.dtype, axes, pages.grain)
        yield {}, scan.calibrated(Image(data, axes))
        return
    read, grain = series_reader(handle, number, series)
    axes = series.axes if "C" in series.axes else series.axes.replace("E", "C")
    name = series.name if series.kind in ("ome", "mmstack", "shaped") else ""
    # tifffile stores any array of 3 or 4 planes as planar RGB unless it is told otherwise.
    unlabelled = series.kind == "shaped" and not any("axes" in m for m in tiff.shaped_metadata)
    if set(axes) & UNNAMED or (unlabelled and axes.endswith("SYX")):
        data = lazily(watched(read, *files), series.shape, series.dtype, None, grain)
        yield {}, Image(data, name=name)
        return
    alpha = sum(kind != EXTRASAMPLE.UNSPECIFIED for kind in page.extrasamples)
    sizes = dict(zip(axes, series.shape, strict=True))
    for place, image in split_series(read, files, sizes, series.dtype, grain, name):
        yield place, without_alpha(image, alpha) if alpha and "S" in sizes else image


def _with_white_high(image: Image, tiff: Any, page: Any) -> Image:
    """In TIFF, WhiteIsZero counts down from the top. To ImageJ it is only a way to draw values."""
    if page.photometric != PHOTOMETRIC.MINISWHITE:
        return image
    if tiff.is_imagej or image.data.dtype.kind != "u":
        return replace(image, _origin=replace(image._origin, inverted=True))
    return ValueScale(2**page.bitspersample - 1, -1).applied(image)


def _calibrated(image: Image, tiff: Any, series: Any, ome: OmeImage | None) -> Image:
    sides = _pixel_sides(series.keyframe)
    if ome:
        return with_record(ome.applied(image), ome.record)
    # Micro-Manager's ImageJ description says micrometres, but its resolution is per centimetre.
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
