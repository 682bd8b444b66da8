"""Writing FITS."""

import gzip
import itertools
import math
import shutil
from collections.abc import Callable, Iterable
from dataclasses import replace
from operator import methodcaller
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
    ignoring_warnings,
    list_frames,
    repaired,
)
from napari_surelet.io.fits.reader import BLOCK, STORED
from napari_surelet.io.image import (
    Image,
    Origin,
    OtherHDU,
)
from napari_surelet.io.record import record_text
from napari_surelet.io.writing.output import OutputImage, arranged
from napari_surelet.io.writing.restored import with_input_cards_marked
from napari_surelet.metadata.axes import in_zyx_order
from napari_surelet.metadata.units import MICROMETRE
from napari_surelet.numerics.arrays import Shape, everywhere
from napari_surelet.psf.model import common_kernels
from napari_surelet.tiling.raw import RawArray

BITPIX = {"float32": -32, "uint16": 16, "int16": 16, "uint8": 8}
MAP_BITPIX = {"float64": -64, "float32": -32, "uint16": 32, "uint8": 8}
AXIS_TYPES = {"T": "TIME", "C": "CHANNEL", "S": "RGB"}
RECORD_ROW = 1024
MOST_NOTES = 20
UNCERTAINTY_NAMES = ("ERR", "UNCERT")


def arrange(image: Image) -> Image:
    """As it is if a header describes its axes, and otherwise with the plane last."""
    # Colours that were made from Bayer frames are the one axis that their header lacks.
    if image.header is not None and not (image.frames and image.axes == "YXS"):
        return image
    axes = image.named_axes()
    plane = in_zyx_order(axes) if in_zyx_order(axes) in SECTIONS else "YX"
    return arranged(image, "".join(axis for axis in axes if axis not in plane) + plane)


def write(path: Path, outputs: Iterable[OutputImage], size: int) -> None:
    """The images in their places among the other HDUs of their file, and then their records."""
    file, records = None, []
    for output in outputs:
        image = output.image
        file = file or _FitsOutput(path, image._origin, restored=image.record is not None)
        file.copy_others_before(image._origin)
        records.append(_record_hdu(image, file.count))
        _write_image(file, output)
        if output.written.has_uncertainty:
            _write_uncertainty(file, output)
        if image.frames and not image.record and not any(it.of_pixels for it in file.origin.others):
            _write_maps(file, output.source)
    assert file
    file.copy_others(math.inf)
    for header, text in records:
        file.add(header.tostring().encode() + text)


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
    cards = _coordinates(image) if image.header is None else repaired(image.header)
    if image.frames:
        list_frames(cards, image.frames)
    if record := image.record:
        cards["SLVERS"] = (record.software, "restored by")
        cards["SLRELIAB"] = (record.reliable, "F: there is reason to doubt the result")
        source = f" from {record.source}" if record.source else ""
        for line in [f"Deconvolved by {record.software}{source}.", *record.notes[:MOST_NOTES]]:
            cards.add_history(ascii_text(line))
    return cards


class _FitsOutput:
    """A file that grows by HDUs.

    Those of the input that are not restored are copied byte for byte, since a WCS may refer to
    tables of distortion.
    """

    def __init__(self, path: Path, origin: Origin, restored: bool) -> None:
        self.path, self.origin, self.restored, self.count = path, origin, restored, 0
        self._waiting, self._images = list(origin.others), set[int]()
        if (cards := origin.primary) is not None:
            cards = with_input_cards_marked(cards) if restored else cards
            self.add(_header(cards, (), 8, first=True).tostring().encode())

    def add(self, hdu: bytes, data: Iterable[bytes] = ()) -> None:
        """Append an HDU, or the header of one."""
        with self.path.open("ab") as file:
            file.writelines(itertools.chain([hdu], data))
        self._pad()
        self.count += 1

    def add_array(self, header: Any, shape: Shape, fill: Callable[[Any], object]) -> None:
        """Append an image HDU, whose pixels `fill` writes."""
        self.add(header.tostring().encode())
        dtype = np.dtype(STORED[header["BITPIX"]])
        fill(RawArray(self.path, self.path.stat().st_size, shape, dtype))
        self._pad()

    def copy_others_before(self, image: Origin) -> None:
        """Copy the HDUs that precede an image, if it is from the same file as the first."""
        if image.files == self.origin.files:
            self._images.add(image.series)
            # A file cannot begin with an extension.
            if self.count or any(other.number == 0 for other in self._waiting):
                self.copy_others(image.series)

    def copy_others(self, end: float) -> None:
        """Copy those before HDU `end`, except any that belong to an image which is left out."""
        while self._waiting and self._waiting[0].number < end:
            other = self._waiting.pop(0)
            if other.owner in (None, *self._images) or other.number == 0:
                self._copy(other)

    def drop_uncertainty(self, image: Origin) -> str | None:
        """Leave out the input's uncertainty for an image, and return its name if there is one."""
        for other in self._waiting if image.files == self.origin.files else ():
            if other.owner == image.series and other.name in UNCERTAINTY_NAMES:
                self._waiting.remove(other)
                return other.name
        return None

    def _copy(self, other: OtherHDU) -> None:
        assert self.origin.unpacked
        stamp, (start, data, end) = self.origin.unpacked[0], other.span
        stamp.check()
        with stamp.path.open("rb") as source:
            source.seek(start)
            header = source.read(data - start)
            blocks = (source.read(min(2**20, end - at)) for at in range(data, end, 2**20))
            self.add(_marked(header) if self.restored and other.of_pixels else header, blocks)
        stamp.check()

    def _pad(self) -> None:
        with self.path.open("ab") as file:
            file.write(bytes(-file.tell() % BLOCK))


def _write_image(file: _FitsOutput, output: OutputImage) -> None:
    image, bitpix, rounding = output.image, BITPIX[output.dtype.name], output.rounding
    first = not file.count
    with ignoring_warnings():
        cards = cards_of(image)
        if image.record:
            cards.add_history(f"The recipe is in the {RECORD_HDU} table.")
        header = _header(cards, image.shape, bitpix, first)
    if rounding:
        step = rounding.scale.step
        zero = rounding.scale.zero + step * rounding.shift
        blank = {} if rounding.blank is None else {"BLANK": rounding.blank - rounding.shift}
        for key, value in (blank | {"BZERO": zero, "BSCALE": step}).items():
            card = key, int(value) if value % 1 == 0 and abs(value) < 2**31 else value
            header.insert(f"NAXIS{image.data.ndim}" if first else "GCOUNT", card, after=True)
    file.add_array(header, image.shape, output.fill)


def _write_uncertainty(file: _FitsOutput, output: OutputImage) -> None:
    """As astropy's `CCDData` reads it, and with the version and the unit of its image."""
    image = output.image
    name = file.drop_uncertainty(image._origin) or ("UNCERT" if file.count == 1 else "ERR")
    cards = fits.Header([("EXTNAME", name), ("UTYPE", "StdDevUncertainty")])
    with ignoring_warnings():
        own = repaired(image.header) if image.header is not None else {}
        cards.extend((key, own[key]) for key in ("EXTVER", "BUNIT") if key in own)
    cards.add_comment("The standard deviation that noise causes in each deconvolved pixel. It")
    cards.add_comment("leaves out bias and any error of the PSF. Neighbours are correlated.")
    header = _header(cards, image.shape, BITPIX["float32"], first=False)
    file.add_array(header, image.shape, output.fill_uncertainty)


def _write_maps(file: _FitsOutput, image: Image) -> None:
    """Those of combined frames. astropy's `CCDData` reads the first two."""
    maps = {"UNCERT": image.variance, "MASK": image.mask, "NEXP": getattr(image, "coverage", None)}
    arrays = {
        name: arrange(replace(image, data=np.asarray(it) * np.uint8(1))).data
        for name, it in maps.items()
        if getattr(it, "shape", None) == image.shape
    }
    if image.psf and in_zyx_order(image.named_axes()) == "YX":
        psfs = image.psf if isinstance(image.psf, list) else [image.psf]
        arrays["PSF"] = common_kernels(psfs).squeeze()
    for name, array in arrays.items():
        cards = fits.Header([("EXTNAME", name)])
        if name == "UNCERT":
            cards["UTYPE"] = "VarianceUncertainty"
        header = _header(cards, array.shape, MAP_BITPIX[array.dtype.name], first=False)
        file.add_array(
            header, array.shape, methodcaller("__setitem__", everywhere(array.shape), array)
        )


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
    if image._origin.files:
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


def _marked(header: bytes) -> bytes:
    """With a card that says that it describes the input, and without the sums that this breaks."""
    cards = [header[at : at + fits.Card.length] for at in range(0, len(header), fits.Card.length)]
    keys = [card[:8].decode("latin-1").rstrip() for card in cards]
    pairs = zip(keys[: keys.index("END")], cards, strict=False)
    kept = b"".join(card for key, card in pairs if key not in ("CHECKSUM", "ZHECKSUM", OF_INPUT))
    mark = fits.Card(OF_INPUT, True, "describes the input, not the deconvolved image")
    text = kept + str(mark).encode() + b"END".ljust(fits.Card.length)
    return text.ljust(len(text) + -len(text) % BLOCK)
