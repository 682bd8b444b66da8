"""Reading FITS: every image HDU, with its variance."""

import bz2
import gzip
import math
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from napari_surelet import units
from napari_surelet.arrays import Region
from napari_surelet.errors import Fault, Message
from napari_surelet.io import fits_header
from napari_surelet.io.fits_header import RECORD_COLUMN, RECORD_HDU, lenient
from napari_surelet.io.image import Image, Origin
from napari_surelet.io.lazy import Reader, SharedFile, damaged, lazily
from napari_surelet.io.stamps import Watched
from napari_surelet.io.stored import with_record
from napari_surelet.io.values import ValueScale
from napari_surelet.tiling.raw import RawArray
from napari_surelet.tiling.scratch import Scratch

PACKINGS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}
STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
BLOCK = 2880
# The power of each kind of extension that is the variance.
POWERS = {
    **dict.fromkeys(("VAR", "VARIANCE", "STAT", "VARIANCEUNCERTAINTY"), 1),
    **dict.fromkeys(("ERR", "ERROR", "SIGMA", "RMS", "UNCERT", "STDDEVUNCERTAINTY"), 2),
    **dict.fromkeys(("IVAR", "INVVAR", "INVERSEVARIANCE"), -1),
}
# Images that are not of the sky. Weights are here since they need not be inverse variances.
AUXILIARY = {
    *("DQ", "MASK", "BPM", "FLAGS", "QUALITY", "DQMASK", "WHT", "WEIGHT", "CON", "CTX", "EXP"),
    *("SAMP", "TIME", "AREA", "PSF", "WCSDVARR", "D2IMARR"),
    *("VAR_POISSON", "VAR_RNOISE", "VAR_FLAT"),
}
# Pixels along each axis, at the middle of a variance map, that show whether it was filled in.
PROBE = 512


def read(path: Path, scratch: Path | None) -> list[Image]:
    """The images of the sky, or every image if the file has only others."""
    with _FitsFile.opened(path, scratch) as file:
        hdus = file.hdus
        arrays = [number for number, hdu in enumerate(hdus) if hdu.is_image and hdu.size]
        sky = [n for n in arrays if len(hdus[n].shape) > 1 and _role(hdus[n]) is None] or arrays
        variances = _variances(hdus, sky, arrays)
        records = {hdu.header.get("SLHDU"): hdu for hdu in hdus if hdu.name == RECORD_HDU}
        used = {0, *sky, *variances.values()}
        others = tuple(
            (_title(hdus, number), *file.span(number))
            for number, hdu in enumerate(hdus)
            if number not in used and hdu.name != RECORD_HDU
        )
        notes = tuple(_unused(hdus, [n for n in arrays if n not in (*sky, *variances.values())]))
        primary = None if 0 in sky else fits_header.mended(hdus[0].header)
        images = []
        for number in sky:
            origin = Origin((path,), number, primary, others, (file.path, file.owner))
            image = replace(file.image(number), _origin=origin, notes=notes)
            if number in variances:
                image = file.with_variance(image, variances[number])
            stored = records.get(number)
            text = stored and stored.data[RECORD_COLUMN].tobytes().rstrip(b"\0 ")
            images.append(with_record(image, text))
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

    def span(self, number: int) -> tuple[int, int]:
        place = self.hdus[number].fileinfo()
        return place["hdrLoc"], place["datLoc"] + place["datSpan"]

    def image(self, number: int) -> Image:
        hdu = self.hdus[number]
        header = fits_header.mended(hdu.header)
        axes = fits_header.axes_of(header, hdu.shape)
        spacing, unit = fits_header.spacing_of(header, axes or "YX")
        name = "" if hdu.name in ("PRIMARY", "COMPRESSED_IMAGE") else hdu.name
        pixels = self.pixels(number, axes)
        return Image(pixels, axes, spacing=spacing, unit=unit, name=name, header=header)

    def pixels(self, number: int, axes: str | None) -> Any:
        hdu = self.hdus[number]
        stored = np.dtype(STORED[hdu.header["BITPIX"]])
        read: Reader = RawArray(self.path, hdu.fileinfo()["datLoc"], hdu.shape, stored, self.owner)
        grain: tuple[int, ...] = ()
        if isinstance(hdu, fits.CompImageHDU):
            read, grain = partial(_read_tiles, self.handle, number, self.owner), hdu.tile_shape
        scaled = _Scaled.of(read, stored, hdu.header)
        return lazily(Watched.of(scaled, self.path), hdu.shape, scaled.dtype, axes, grain)

    def with_variance(self, image: Image, number: int) -> Image:
        stored, title = self.pixels(number, image.axes), _title(self.hdus, number)
        middle = [slice(max(n - PROBE, 0) // 2, (n + PROBE) // 2) for n in stored.shape[-2:]]
        probe = stored[(*(n // 2 for n in stored.shape[:-2]), *middle)].compute(scheduler="sync")
        if np.isfinite(probe).any() and not (probe > 0).any():
            text = f"HDU {title} has no positive variances, so it is neither used nor copied."
            return replace(image, notes=(*image.notes, Message(text, "left-out")))
        convert = partial(_variance, POWERS[_role(self.hdus[number]) or ""])
        variance = stored.map_blocks(convert, meta=np.empty((0,) * stored.ndim, np.float64))
        text = f"HDU {title} is the variance of the input, and is not copied to the output."
        return replace(image, variance=variance, notes=(*image.notes, Message(text, "variance")))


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


def _variance(power: int, values: NDArray[Any]) -> NDArray[Any]:
    with np.errstate(divide="ignore", over="ignore"):
        return np.where(values > 0, values.astype(np.float64) ** power, np.nan)


def _role(hdu: Any) -> str | None:
    """The name that marks an HDU as a variance or as auxiliary."""
    names = (str(hdu.header.get(key, "")) for key in ("UTYPE", "EXTNAME", "EXTTYPE", "IMAGETYP"))
    words = (word for name in names for word in (name.upper(), name.upper().rpartition(".")[2]))
    return next((word for word in words if word in POWERS or word in AUXILIARY), None)


def _variances(hdus: Any, sky: list[int], arrays: list[int]) -> dict[int, int]:
    """For each image that has one, the HDU of its variance: of its shape, and of its EXTVER."""
    found: dict[int, int] = {}
    for number in arrays:
        if number and number not in sky and _role(hdus[number]) in POWERS:
            alike = [n for n in sky if n < number and hdus[n].shape == hdus[number].shape]
            alike = [n for n in alike if hdus[n].ver == hdus[number].ver] or alike
            if alike:
                found.setdefault(alike[-1], number)
    return found


def _unused(hdus: Any, numbers: list[int]) -> Iterator[str]:
    if numbers:
        titles = ", ".join(_title(hdus, number) for number in numbers)
        text = f"HDU {titles:.200} is not of the sky, so it is neither restored nor applied."
        yield Message(text, "left-out")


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
