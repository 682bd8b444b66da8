"""Writing FITS."""

import gzip
import math
import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from napari_surelet.io.fits.header import (
    OF_INPUT,
    RECORD_COLUMN,
    RECORD_HDU,
    SECTIONS,
    ascii_text,
    lenient,
    mended,
)
from napari_surelet.io.fits.reader import BLOCK, STORED
from napari_surelet.io.image import Image, Origin, OtherHDU
from napari_surelet.io.record import record_text
from napari_surelet.io.writing.output import OutputImage, arranged
from napari_surelet.io.writing.restored import without_measurements
from napari_surelet.metadata.axes import in_zyx_order
from napari_surelet.metadata.units import MICROMETRE
from napari_surelet.tiling.raw import RawArray

BITPIX = {"float32": -32, "uint16": 16, "int16": 16, "uint8": 8}
AXIS_TYPES = {"T": "TIME", "C": "CHANNEL", "S": "RGB"}
RECORD_ROW = 1024
MOST_NOTES = 20
UNCERTAINTY_NAMES = ("ERR", "UNCERT")


def arrange(image: Image) -> Image:
    """As it is if a header describes its axes, and otherwise with the plane last."""
    if image.header is not None:
        return image
    axes = image.named_axes()
    plane = in_zyx_order(axes) if in_zyx_order(axes) in SECTIONS else "YX"
    return arranged(image, "".join(axis for axis in axes if axis not in plane) + plane)


def write(path: Path, parts: Iterable[OutputImage], size: int) -> None:
    """The images in their places among the other HDUs of their file, and then their records."""
    path.touch()
    records: list[Any] = []
    count = 0
    for part in parts:
        image = part.image
        if not records:
            others = _Others(path, image._origin or Origin(()), image.record is not None)
            count += others.write_primary()
        count += others.write_before(image._origin)
        _write_image(path, part, first=not count)
        records.append(_record_hdu(image, count))
        count += 1
        if part.uncertainty:
            name = others.superseded(image._origin) or ("UNCERT" if count == 1 else "ERR")
            _write_uncertainty(path, image, part.uncertainty, name)
            count += 1
    others.write_rest()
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


def cards_of(image: Image) -> Any:
    """The header that describes an image and its restoration, but not how it is stored."""
    cards = _coordinates(image) if image.header is None else mended(image.header)
    if record := image.record:
        cards["SLVERS"] = (record.software, "restored by")
        cards["SLRELIAB"] = (record.reliable, "F: there is reason to doubt the result")
        source = f" from {record.source}" if record.source else ""
        for line in [f"Deconvolved by {record.software}{source}.", *record.notes[:MOST_NOTES]]:
            cards.add_history(ascii_text(line))
    return cards


def _write_image(path: Path, part: OutputImage, first: bool) -> None:
    image, bitpix, rounding = part.image, BITPIX[part.dtype.name], part.rounding
    with lenient():
        cards = cards_of(image)
        if image.record:
            cards.add_history(f"The recipe is in the {RECORD_HDU} table.")
        header = _header(cards, image.data.shape, bitpix, first)
    if rounding:
        step, zero = part.scale.step, part.scale.zero + part.scale.step * rounding.shift
        blank = {} if rounding.blank is None else {"BLANK": rounding.blank - rounding.shift}
        for key, value in (blank | {"BZERO": zero, "BSCALE": step}).items():
            card = key, int(value) if value % 1 == 0 and abs(value) < 2**31 else value
            header.insert(f"NAXIS{image.data.ndim}" if first else "GCOUNT", card, after=True)
    _append(path, header.tostring().encode())
    part.fill(RawArray(path, path.stat().st_size, image.data.shape, np.dtype(STORED[bitpix])))
    _append(path, b"")


def _write_uncertainty(path: Path, image: Image, fill: Callable[[Any], object], name: str) -> None:
    """As astropy's `CCDData` reads it, and with the version and the unit of its image."""
    cards = fits.Header([("EXTNAME", name), ("UTYPE", "StdDevUncertainty")])
    with lenient():
        own = mended(image.header) if image.header is not None else {}
        cards.extend((key, own[key]) for key in ("EXTVER", "BUNIT") if key in own)
    cards.add_comment("The deviation that noise causes in each deconvolved pixel. It leaves out")
    cards.add_comment("bias and any error of the PSF. Neighbouring pixels are correlated.")
    text = _header(cards, image.data.shape, BITPIX["float32"], first=False).tostring().encode()
    _append(path, text)
    fill(RawArray(path, path.stat().st_size, image.data.shape, np.dtype(STORED[BITPIX["float32"]])))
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
    if image._origin:
        header["ROWORDER"] = ("TOP-DOWN", "as in the file that it came from")
    if image.name:
        header["EXTNAME"] = ascii_text(image.name)[:68]
    for number, channel in enumerate(image.channels[:9999], 1):
        if channel.name:
            header[f"CHAN{number}"] = ascii_text(channel.name)
    return header


def _record_hdu(image: Image, number: int) -> tuple[Any, bytes]:
    """A table of one column of bytes, whose rows joined are the record of HDU `number`."""
    text = record_text(image, header=False).encode()
    rows = -(-len(text) // RECORD_ROW)
    column = fits.Column(RECORD_COLUMN, f"{RECORD_ROW}B")
    header = fits.BinTableHDU.from_columns([column], name=RECORD_HDU, ver=number + 1).header
    header["NAXIS2"], header["SLHDU"] = rows, (number, "the HDU that this record describes")
    return header, text.ljust(rows * RECORD_ROW)


@dataclass
class _Others:
    """Copies what is not restored, byte for byte, since a WCS may refer to tables of distortion."""

    path: Path
    origin: Origin
    restored: bool
    _images: set[int] = field(default_factory=set)
    _dropped: set[int] = field(default_factory=set)
    _passed: int = 0

    def write_primary(self) -> int:
        """Like the methods below, it returns how many HDUs it wrote."""
        if (cards := self.origin.primary) is None:
            return 0
        cards = without_measurements(cards) if self.restored else cards
        _append(self.path, _header(cards, (), 8, first=True).tostring().encode())
        return 1

    def write_before(self, image: Origin | None) -> int:
        if image is None or image.files != self.origin.files:
            return 0
        self._images.add(image.series)
        # A file cannot begin with an extension.
        begun = self.path.stat().st_size or any(it.number == 0 for it in self.origin.others)
        return self._write_up_to(image.series) if begun else 0

    def superseded(self, image: Origin | None) -> str | None:
        """The name of the input's uncertainty for an image, which is then left out."""
        if image is None or image.files != self.origin.files:
            return None
        owned = (it for it in self.origin.others[self._passed :] if it.owner == image.series)
        if found := next((it for it in owned if it.name in UNCERTAINTY_NAMES), None):
            self._dropped.add(found.number)
        return found.name if found else None

    def write_rest(self) -> int:
        return self._write_up_to(math.inf)

    def _write_up_to(self, end: float) -> int:
        """What goes with an image that is left out is left out too."""
        due = [other for other in self.origin.others[self._passed :] if other.number < end]
        self._passed += len(due)
        due = [it for it in due if it.owner in (None, *self._images) or it.number == 0]
        due = [it for it in due if it.number not in self._dropped]
        for other in due:
            self._copy(other)
        return len(due)

    def _copy(self, other: OtherHDU) -> None:
        assert self.origin.unpacked
        stamp, (start, data, end) = self.origin.unpacked[0], other.span
        stamp.check()
        with stamp.path.open("rb") as source, self.path.open("ab") as file:
            source.seek(start)
            header = source.read(data - start)
            file.write(_marked(header) if self.restored and other.of_pixels else header)
            for at in range(data, end, 2**20):
                file.write(source.read(min(2**20, end - at)))
        stamp.check()
        _append(self.path, b"")


def _marked(header: bytes) -> bytes:
    """With a card that says that it describes the input, and without the sums that this breaks."""
    cards = [header[at : at + fits.Card.length] for at in range(0, len(header), fits.Card.length)]
    keys = [card[:8].decode("latin-1").rstrip() for card in cards]
    pairs = zip(keys[: keys.index("END")], cards, strict=False)
    kept = b"".join(card for key, card in pairs if key not in ("CHECKSUM", "ZHECKSUM", OF_INPUT))
    mark = fits.Card(OF_INPUT, True, "describes the input, not the deconvolved image")
    text = kept + str(mark).encode() + b"END".ljust(fits.Card.length)
    return text.ljust(len(text) + -len(text) % BLOCK)


def _append(path: Path, data: bytes) -> None:
    """Add bytes, and fill their last block."""
    with path.open("ab") as file:
        file.write(data)
        file.write(bytes(-file.tell() % BLOCK))
