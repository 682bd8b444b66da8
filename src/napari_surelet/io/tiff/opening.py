"""OME-TIFF sets whose description is in one of their files only, or in a companion file."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import fromstring, tostring

import tifffile

from napari_surelet.errors import Message
from napari_surelet.io.damage import damaged

COMPANION = ".ome"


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
        return OmeSet(
            path, notes=(Message(f"{text} one is read alone, uncalibrated.", "left-out"),)
        )
    return set_of(other) if name.lower().endswith(COMPANION) else OmeSet(other, None, other)


@contextmanager
def withheld_log() -> Iterator[list[str]]:
    """What this thread has logged, which then is not printed."""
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
