"""Opening a TIFF file or an OME-TIFF set, provided that none of its planes is lost."""

import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import fromstring, tostring

import numpy as np
import tifffile
from tifffile import COMPRESSION

from napari_surelet.io import ome_xml
from napari_surelet.io.damage import damaged
from napari_surelet.io.image import left_out

COMPANION = ".ome"
# tifffile logs these and goes on, with fewer planes or with zeros in their place.
LOST_PLANES = re.compile(
    r"invalid (page offset|offset to)|corrupted (file|tag list of)|data are zeroed|is missing \d"
    r"|incorrect Strip|missing data|circular"
)


class OmeSet(NamedTuple):
    """The TIFF file to open, the OME-XML to read it by if not its own, and the file with that."""

    tiff: Path
    xml: str | None = None
    described_in: Path | None = None
    notes: tuple[str, ...] = ()


def set_of(path: Path) -> OmeSet:
    """For any file of a set, or for a TIFF file that stands alone."""
    if path.name.lower().endswith(COMPANION):
        root = fromstring(path.read_bytes())
        if (first := root.find(".//{*}TiffData/{*}UUID[@FileName]")) is None:
            raise damaged("it names no TIFF file")
        if not (tiff := path.parent / first.attrib["FileName"]).is_file():
            raise damaged(f"{first.attrib['FileName']!r:.100} is missing")
        return OmeSet(tiff, tostring(root, "unicode"), path)
    with withheld_log(), tifffile.TiffFile(path) as file:
        xml = file.ome_metadata if len(file.pages) else None
    pointer = fromstring(xml).find("{*}BinaryOnly") if xml and "BinaryOnly" in xml else None
    if pointer is None:
        return OmeSet(path)
    if not (other := path.parent / (name := pointer.get("MetadataFile", ""))).is_file():
        text = f"It is part of a set that {name!r:.100} describes. That file is missing, so this"
        return OmeSet(path, notes=(left_out(f"{text} one is read alone, uncalibrated."),))
    return set_of(other) if name.lower().endswith(COMPANION) else OmeSet(other, None, other)


@contextmanager
def withheld_log() -> Iterator[list[str]]:
    """Collect what tifffile logs in this thread, and do not print it: users cannot act on it."""
    messages: list[str] = []
    logger, thread = logging.getLogger("tifffile"), threading.get_ident()

    def keep(entry: logging.LogRecord) -> bool:
        if entry.thread == thread:
            messages.append(entry.getMessage())
        return entry.thread != thread

    logger.addFilter(keep)
    try:
        yield messages
    finally:
        logger.removeFilter(keep)


@contextmanager
def opened(path: Path, xml: str | None) -> Iterator[Any]:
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


def checked_files(series: Any) -> set[Path]:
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
