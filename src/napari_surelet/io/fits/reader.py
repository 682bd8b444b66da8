"""Reading FITS: each image of the sky, with what other HDUs say of it."""

import bz2
import gzip
import math
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from napari_surelet.errors import Fault, message
from napari_surelet.io.damage import damaged
from napari_surelet.io.fits import header as fits_header
from napari_surelet.io.fits.extensions import (
    Role,
    bad_bits,
    is_outdated,
    of_the_sky,
    owner_of,
    role_of,
    with_companion,
)
from napari_surelet.io.fits.header import RECORD_COLUMN, RECORD_HDU, lenient
from napari_surelet.io.image import Image, Origin, OtherHDU
from napari_surelet.io.lazy import Reader, SharedFile, lazily
from napari_surelet.io.record import with_record
from napari_surelet.io.values import ValueScale
from napari_surelet.metadata import units
from napari_surelet.metadata.fingerprints import Stamp, Watched
from napari_surelet.numerics.arrays import Region
from napari_surelet.tiling.raw import RawArray
from napari_surelet.tiling.scratch import Scratch

PACKINGS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}
STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
BLOCK = 2880
COLOUR = message(
    Fault.AMBIGUOUS_AXES,
    "Its three planes are taken for red, green and blue; if they are not, pass {axes}.",
)


def read(path: Path, scratch: Path | None) -> list[Image]:
    """The images of the sky, or every image if the file has only others."""
    with _FitsFile.opened(path, scratch) as file:
        hdus = file.hdus
        arrays = [number for number, hdu in enumerate(hdus) if hdu.is_image and hdu.size]
        sky = of_the_sky(hdus, arrays)
        owners = {n: owner_of(hdus, n, sky) for n in arrays if n not in sky}
        records = {hdu.header.get("SLHDU"): hdu for hdu in hdus if hdu.name == RECORD_HDU}
        others = tuple(
            file.other(number, owners)
            for number, hdu in enumerate(hdus)
            if number in owners or (number and number not in sky and hdu.name != RECORD_HDU)
        )
        primary = None if 0 in arrays else fits_header.mended(hdus[0].header)
        images = []
        for number in sky:
            origin = Origin((path,), number, primary, others, (Stamp.of(file.path), file.owner))
            stored = records.get(number)
            text = stored and stored.data[RECORD_COLUMN].tobytes().rstrip(b"\0 ")
            image = with_record(replace(file.image(number), _origin=origin), text)
            for other in (n for n, owner in owners.items() if owner in (number, None)):
                image = file.joined(image, other, owners[other] is not None)
            images.append(image)
        return images


def auxiliary(path: Path, wanted: str) -> Image | None:
    """The image HDU with this number or name, whatever it holds."""
    with _FitsFile.opened(path, None) as file:
        for number, hdu in enumerate(file.hdus):
            if hdu.is_image and hdu.size and wanted.upper() in (str(number), hdu.name.upper()):
                return file.image(number)
    return None


@dataclass(frozen=True)
class _FitsFile:
    hdus: Any
    path: Path
    owner: Scratch | None
    handle: SharedFile

    @classmethod
    @contextmanager
    def opened(cls, path: Path, scratch: Path | None) -> Iterator[Self]:
        plain, owner = _unpacked(path, scratch)
        with lenient(), _opened(plain) as hdus:
            _check_whole(hdus, plain)
            yield cls(hdus, plain, owner, SharedFile(partial(_opened, plain)))

    def other(self, number: int, owners: Mapping[int, int | None]) -> OtherHDU:
        hdu = self.hdus[number]
        place = hdu.fileinfo()
        span = place["hdrLoc"], place["datLoc"], place["datLoc"] + place["datSpan"]
        of_pixels = number in owners and role_of(hdu) is not Role.GEOMETRY
        title, name = _title(self.hdus, number), str(hdu.name).upper()
        return OtherHDU(number, title, span, owners.get(number), of_pixels, name)

    def image(self, number: int) -> Image:
        hdu = self.hdus[number]
        header = fits_header.mended(fits_header.inherited(hdu.header, self.hdus[0].header))
        axes = fits_header.axes_of(header, hdu.shape)
        colour = axes is None and fits_header.is_plain_colour(header, hdu.shape)
        axes, notes = ("SYX", (COLOUR,)) if colour else (axes, ())
        spacing, unit = fits_header.spacing_of(header, axes or "YX")
        name = "" if hdu.name in ("PRIMARY", "COMPRESSED_IMAGE") else hdu.name
        pixels = self.pixels(number, axes)
        return Image(
            pixels, axes, spacing=spacing, unit=unit, name=name, header=header, notes=notes
        )

    def pixels(self, number: int, axes: str | None) -> Any:
        hdu = self.hdus[number]
        stored = np.dtype(STORED[hdu.header["BITPIX"]])
        read: Reader = RawArray(self.path, hdu.fileinfo()["datLoc"], hdu.shape, stored, self.owner)
        grain: tuple[int, ...] = ()
        if isinstance(hdu, fits.CompImageHDU):
            read, grain = partial(_read_tiles, self.handle, number, self.owner), hdu.tile_shape
        scaled = _Scaled.of(read, stored, hdu.header)
        return lazily(Watched.of(scaled, self.path), hdu.shape, scaled.dtype, axes, grain)

    def joined(self, image: Image, number: int, owned: bool) -> Image:
        """`image` with what an HDU adds to it."""
        hdu = self.hdus[number]
        if is_outdated(hdu) or (role := role_of(hdu)) is Role.GEOMETRY:
            return image
        other = replace(self.image(number), name=_title(self.hdus, number))
        bits = bad_bits(hdu.header, self.hdus[0].header)
        return with_companion(image, other, role if owned else None, bits)


def _read_tiles(handle: SharedFile, number: int, owner: object, region: Region) -> NDArray[Any]:
    """Read from a tile-compressed HDU. `owner` keeps a temporary file alive."""
    with handle.held() as hdus:
        return np.asarray(hdus[number].section[region])


@dataclass(frozen=True)
class _Scaled:
    """Reads physical values: BZERO + BSCALE * stored, and NaN for BLANK."""

    read: Reader
    dtype: np.dtype[Any]
    scale: float
    zero: float
    blank: float | None

    @classmethod
    def of(cls, read: Reader, stored: np.dtype[Any], header: Any) -> "_Scaled":
        scale = units.number(header.get("BSCALE")) or 1
        zero = units.number(header.get("BZERO")) or 0
        blank = units.number(header.get("BLANK")) if stored.kind != "f" else None
        dtype = ValueScale(zero, scale).type_for(stored.newbyteorder("="))
        dtype = dtype if blank is None else np.result_type(stored, np.float32)
        return cls(read, dtype, scale, zero, blank)

    def __call__(self, region: Region) -> NDArray[Any]:
        stored = self.read(region)
        if (self.scale, self.zero, self.blank) == (1, 0, None):
            return stored
        values = stored.astype(np.float64) * self.scale + self.zero
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        return values


def _title(hdus: Any, number: int) -> str:
    name = hdus[number].name or hdus[number].header.get("IMAGETYP")
    return f"{number} {name}" if name else str(number)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        if file.read(6) != b"SIMPLE":
            raise Fault.UNKNOWN_FORMAT("it is not FITS inside; give it the suffix of its format")
        file.seek(0)
        with lenient():
            hdus = fits.open(file, memmap=False, do_not_scale_image_data=True, lazy_load_hdus=False)
        for number, hdu in enumerate(hdus):
            # astropy keeps one whose mandatory cards it cannot parse, with no place in the file.
            if not hasattr(hdu, "fileinfo"):
                raise damaged(f"the header of HDU {number} does not say what it holds")
        yield hdus


def _check_whole(hdus: Any, path: Path) -> None:
    """astropy only warns of a short file. The padding of the last block may be missing."""
    place, size = hdus[-1].fileinfo(), path.stat().st_size
    end = place["datLoc"] + place["datSpan"]
    with path.open("rb") as file:
        file.seek(place["hdrLoc"])
        stored = fits.Header.fromfile(file)
        file.seek(min(end, size))
        rest = file.read(8)
    if place["datLoc"] + stored.data_size > size:
        shape = [stored[f"NAXIS{n}"] for n in range(stored["NAXIS"], 0, -1)]
        raise damaged(f"HDU {len(hdus) - 1} is too short for its {math.prod(shape):,} values")
    if rest and b"XTENSION".startswith(rest):
        raise damaged(f"the header of HDU {len(hdus)} is incomplete")


def _unpacked(path: Path, parent: Path | None) -> tuple[Path, Scratch | None]:
    """A gzip or bzip2 stream can be read only from its start, so it is unpacked once."""
    with path.open("rb") as file:
        opener = PACKINGS.get(file.read(2))
    if opener is None:
        return path, None
    scratch = Scratch(parent)
    with opener(path) as packed, (scratch.path / "unpacked").open("wb") as plain:
        start = packed.read(BLOCK)
        plain.write(start)
        if start.startswith(b"SIMPLE"):
            shutil.copyfileobj(packed, plain, 2**20)
    return scratch.path / "unpacked", scratch
