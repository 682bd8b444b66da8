"""Writing FITS."""

import gzip
import shutil
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from napari_surelet.io.fits import BLOCK, STORED
from napari_surelet.io.fits_header import RECORD_COLUMN, RECORD_HDU, ascii_text, lenient, mended
from napari_surelet.io.image import Image, Origin
from napari_surelet.io.part import OutputImage, arranged
from napari_surelet.io.stored import record_text
from napari_surelet.tiling.raw import RawArray
from napari_surelet.units import MICROMETRE

BITPIX = {"float32": -32, "uint16": 16, "int16": 16, "uint8": 8}
AXIS_TYPES = {"T": "TIME", "C": "CHANNEL", "S": "RGB"}
RECORD_ROW = 1024
MOST_NOTES = 20


def arrange(image: Image) -> Image:
    """As it is if a header describes its axes, and otherwise with the plane last."""
    if image.header is not None:
        return replace(image, variance=None)
    return arranged(image, "".join(a for a in image.named_axes() if a not in "YX") + "YX")


def write(path: Path, parts: Iterable[OutputImage], size: int) -> None:
    """The images, then the other HDUs of the file that they came from, then their records."""
    path.touch()
    records: list[Any] = []
    origin, count = None, 0
    for part in parts:
        if not count:
            origin = part.image._origin
            if origin and origin.primary is not None:
                _append(path, _header(origin.primary, (), 8, first=True).tostring().encode())
                count += 1
        _write_image(path, part, first=not count)
        records.append(_record_hdu(part.image, count))
        count += 1
    if origin:
        _copy_others(path, origin)
    for header, text in records:
        _append(path, header.tostring().encode() + text)


def pack(path: Path) -> None:
    """Replace a file with its gzip stream."""
    plain = path.rename(path.with_name("plain"))
    with (
        plain.open("rb") as source,
        path.open("wb") as file,
        gzip.GzipFile("", "wb", 1, file, mtime=0) as packed,
    ):
        shutil.copyfileobj(source, packed, 2**20)


def _write_image(path: Path, part: OutputImage, first: bool) -> None:
    image, bitpix, rounding = part.image, BITPIX[part.dtype.name], part.rounding
    with lenient():
        cards = _coordinates(image) if image.header is None else mended(image.header)
        _describe(cards, image)
        header = _header(cards, image.data.shape, bitpix, first)
    if rounding:
        step, zero = part.scale.step, part.scale.zero + part.scale.step * rounding.shift
        storage = {"BLANK": rounding.blank - rounding.shift, "BZERO": zero, "BSCALE": step}
        for key, value in storage.items():
            card = key, int(value) if value % 1 == 0 and abs(value) < 2**31 else value
            header.insert(f"NAXIS{image.data.ndim}" if first else "GCOUNT", card, after=True)
    start = path.stat().st_size
    target = RawArray(
        path, start + len(header.tostring()), image.data.shape, np.dtype(STORED[bitpix])
    )
    blanks = part.fill(target).blank
    text = header.tostring()
    if rounding and not blanks:
        # Readers turn an image with BLANK into floats.
        text = text.replace(header.cards["BLANK"].image, " " * fits.Card.length, 1)
    with path.open("r+b") as file:
        file.seek(start)
        file.write(text.encode())
    _append(path, b"")


def _header(cards: Any, shape: tuple[int, ...], bitpix: int, first: bool) -> Any:
    """The cards that the standard demands, then `cards`."""
    sizes = [(f"NAXIS{number}", int(size)) for number, size in enumerate(reversed(shape), 1)]
    opening = ("SIMPLE", True) if first else ("XTENSION", "IMAGE")
    closing = [("EXTEND", True)] if first else [("PCOUNT", 0), ("GCOUNT", 1)]
    demanded = [opening, ("BITPIX", bitpix), ("NAXIS", len(shape)), *sizes, *closing]
    return fits.Header([*demanded, *cards.cards])


def _coordinates(image: Image) -> Any:
    """Linear world coordinates for an image that has no header."""
    header, unit = fits.Header(), "um" if image.unit == MICROMETRE else "arcsec"
    steps = {axis: (step, unit) for axis, step in image.spacing.items()}
    steps |= {"T": (image.interval, "s")} if image.interval else {}
    for number, axis in enumerate(reversed(image.named_axes()), 1):
        header[f"CTYPE{number}"] = AXIS_TYPES.get(axis, axis)
        if axis in steps:
            header[f"CDELT{number}"], header[f"CUNIT{number}"] = steps[axis]
            header[f"CRPIX{number}"], header[f"CRVAL{number}"] = 1.0, image.position.get(axis, 0.0)
    if image.name:
        header["EXTNAME"] = ascii_text(image.name)[:68]
    for number, channel in enumerate(image.channels[:9999], 1):
        if channel.name:
            header[f"CHAN{number}"] = ascii_text(channel.name)
    return header


def _describe(header: Any, image: Image) -> None:
    if image.record is None:
        return
    header["SLVERS"] = (image.record.software, "restored by")
    header["SLRELIAB"] = (image.record.reliable, "F: there is reason to doubt the result")
    source = f" from {image.record.source}" if image.record.source else ""
    lines = [f"Deconvolved by {image.record.software}{source}.", *image.record.notes[:MOST_NOTES]]
    for line in [*lines, f"The recipe is in the {RECORD_HDU} table."]:
        header.add_history(ascii_text(line))


def _record_hdu(image: Image, number: int) -> tuple[Any, bytes]:
    """A table of one column of bytes, whose rows joined are the record of HDU `number`."""
    text = record_text(image, header=False).encode()
    rows = -(-len(text) // RECORD_ROW)
    column = fits.Column(RECORD_COLUMN, f"{RECORD_ROW}B")
    header = fits.BinTableHDU.from_columns([column], name=RECORD_HDU, ver=number + 1).header
    header["NAXIS2"], header["SLHDU"] = rows, (number, "the HDU that this record describes")
    return header, text.ljust(rows * RECORD_ROW)


def _copy_others(path: Path, origin: Origin) -> None:
    """Byte for byte, since a WCS may refer to their tables of distortion."""
    if origin.unpacked is None:
        return
    for _, start, end in origin.others:
        with origin.unpacked[0].open("rb") as source, path.open("ab") as file:
            source.seek(start)
            for at in range(start, end, 2**20):
                file.write(source.read(min(2**20, end - at)))
        _append(path, b"")


def _append(path: Path, data: bytes) -> None:
    """Add bytes, and fill their last block."""
    with path.open("ab") as file:
        file.write(data)
        file.write(bytes(-file.tell() % BLOCK))
