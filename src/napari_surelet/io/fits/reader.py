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
from napari_surelet.io.fits import extensions
from napari_surelet.io.fits.header import (
    RECORD_COLUMN,
    RECORD_HDU,
    axes_of,
    ignoring_warnings,
    inherited,
    is_plain_colour,
    repaired,
    spacing_of,
)
from napari_surelet.io.image import (
    Image,
    Origin,
    OtherHDU,
)
from napari_surelet.io.lazy import Reader, SharedFile, lazily, watched
from napari_surelet.io.record import with_record
from napari_surelet.io.values import ValueScale
from napari_surelet.metadata import units
from napari_surelet.metadata.fingerprints import Stamp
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
        sky = extensions.science_images(hdus, arrays)
        owners = {n: extensions.owner_of(hdus, n, sky) for n in arrays if n not in sky}
        records = {hdu.header.get("SLHDU"): hdu for hdu in hdus if hdu.name == RECORD_HDU}
        others = tuple(
            file.other(number, owners)
            for number, hdu in enumerate(hdus)
            if number in owners or (number and number not in sky and hdu.name != RECORD_HDU)
        )
        primary = None if 0 in arrays else repaired(hdus[0].header)
        images = []
        for number in sky:
            origin = Origin((path,), number, primary, others, (Stamp.of(file.path), file.owner))
            stored = records.get(number)
            text = stored and stored.data[RECORD_COLUMN].tobytes().rstrip(b"\0 ")
            image = with_record(replace(file.image(number), _origin=origin), text)
            for other in (n for n, owner in owners.items() if owner in (number, None)):
                if extensions.describes_pixels(hdus[other]):
                    part = replace(file.image(other), name=_title(hdus, other))
                    role = extensions.role_of(hdus[other]) if owners[other] == number else None
                    bits = extensions.bad_bits(hdus[other].header, hdus[0].header)
                    image = extensions.with_companion(image, part, role, bits)
            images.append(image)
        return images


def any_image(path: Path, wanted: str) -> Image | None:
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
        with ignoring_warnings(), _opened(plain) as hdus:
            _check_whole(hdus, plain)
            yield cls(hdus, plain, owner, SharedFile(partial(_opened, plain)))

    def other(self, number: int, owners: Mapping[int, int | None]) -> OtherHDU:
        hdu = self.hdus[number]
        place = hdu.fileinfo()
        span = place["hdrLoc"], place["datLoc"], place["datLoc"] + place["datSpan"]
        of_pixels = number in owners and extensions.role_of(hdu) is not extensions.Role.GEOMETRY
        title, name = _title(self.hdus, number), str(hdu.name).upper()
        return OtherHDU(number, title, span, owners.get(number), of_pixels, name)

    def image(self, number: int) -> Image:
        hdu = self.hdus[number]
        header = repaired(inherited(hdu.header, self.hdus[0].header))
        axes = axes_of(header, hdu.shape)
        colour = axes is None and is_plain_colour(header, hdu.shape)
        axes, notes = ("SYX", (COLOUR,)) if colour else (axes, ())
        spacing, unit = spacing_of(header, axes or "YX")
        name = "" if hdu.name in ("PRIMARY", "COMPRESSED_IMAGE") else hdu.name
        data = self.pixels(number, axes)
        return Image(data, axes, spacing=spacing, unit=unit, name=name, header=header, notes=notes)

    def pixels(self, number: int, axes: str | None) -> Any:
        hdu = self.hdus[number]
        stored = np.dtype(STORED[hdu.header["BITPIX"]])
        read: Reader = RawArray(self.path, hdu.fileinfo()["datLoc"], hdu.shape, stored, self.owner)
        grain: tuple[int, ...] = ()
        if isinstance(hdu, fits.CompImageHDU):
            read, grain = partial(_read_tiles, self.handle, number, self.owner), hdu.tile_shape
        zero, step, blank = (
            units.number(hdu.header.get(it)) for it in ("BZERO", "BSCALE", "BLANK")
        )
        scale, blank = ValueScale(zero or 0, step or 1), None if stored.kind == "f" else blank
        if scale != ValueScale() or blank is not None:
            read = partial(_physical, read, scale, blank)
        dtype = scale.type_for(stored.newbyteorder("="))
        dtype = dtype if blank is None else np.result_type(stored, np.float32)
        return lazily(watched(read, self.path), hdu.shape, dtype, axes, grain)


def _read_tiles(handle: SharedFile, number: int, owner: object, region: Region) -> NDArray[Any]:
    """Read from a tile-compressed HDU. `owner` keeps a temporary file alive."""
    with handle.held() as hdus:
        return np.asarray(hdus[number].section[region])


def _physical(read: Reader, scale: ValueScale, blank: float | None, region: Region) -> NDArray[Any]:
    """Read BZERO + BSCALE * stored, and NaN for BLANK."""
    stored = read(region)
    values = stored.astype(np.float64) * scale.step + scale.zero
    if blank is not None:
        values[stored == blank] = np.nan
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
        with ignoring_warnings():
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
