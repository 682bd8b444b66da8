"""The table of formats, by the ends of files' names."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from napari_surelet.io.scratch import is_zarr

DTYPES = ("float32", "uint16", "int16", "uint8")


@dataclass(frozen=True)
class Format:
    """A kind of file."""

    reader: str
    writer: str | None
    """The module of `napari_surelet.io` with its `write`, as `reader` has its `read`."""
    result: str
    """The suffix that its restoration gets unless another is chosen."""
    several: bool = False
    """Whether one output holds several images."""
    scales: bool = False
    """Whether it has a field for what its integers stand for."""
    dtypes: tuple[str, ...] = DTYPES


_FITS_SUFFIXES = (".fits", ".fit", ".fts")
_PACKED_FITS = Format("fits", None, ".fits")

FORMATS: Mapping[str, Format] = {
    **dict.fromkeys(
        (".ome.tif", ".ome.tiff", ".ome.btf", ".ome.tf2", ".ome.tf8"),
        Format("tiff", "ome_tiff", ".ome.tif", several=True),
    ),
    **dict.fromkeys((".tif", ".tiff"), Format("tiff", "imagej", ".tif", scales=True)),
    **dict.fromkeys(
        (".btf", ".tf2", ".tf8", ".lsm", ".stk", ".companion.ome"), Format("tiff", None, ".ome.tif")
    ),
    **dict.fromkeys((".ome.zarr", ".zarr"), Format("ome_zarr", "ome_zarr_writer", ".ome.zarr")),
    **dict.fromkeys(
        (*_FITS_SUFFIXES, ".fits.gz"),
        Format("fits", "fits_writer", ".fits", several=True, scales=True),
    ),
    **dict.fromkeys((".fit.gz", ".fts.gz", ".fz"), _PACKED_FITS),
    **{fits + packing: _PACKED_FITS for fits in _FITS_SUFFIXES for packing in (".bz2", ".fz")},
    ".xisf": Format("xisf", "xisf_writer", ".xisf", dtypes=("float32", "uint16", "uint8")),
    **dict.fromkeys((".png", ".jpg", ".jpeg"), Format("picture", None, ".ome.tif")),
    ".nd2": Format("nikon", None, ".ome.tif"),
    ".czi": Format("zeiss", None, ".ome.tif"),
    ".lif": Format("leica", None, ".ome.tif"),
}
BIOIO = Format("bioio", None, ".ome.tif")
# The bioio plug-in for each of the other formats that microscopes write.
PLUG_INS: Mapping[str, str] = {
    **dict.fromkeys((".dv", ".r3d"), "bioio-dv"),
    ".sldy": "bioio-sldy",
    **dict.fromkeys(
        (".ims", ".oir", ".oib", ".oif", ".vsi", ".zvi", ".ics", ".lof", ".obf", ".msr"),
        "bioio-bioformats",
    ),
}
# By their first bytes, the readers of the files that programs save under each other's suffixes.
SIGNATURES: Mapping[tuple[bytes, ...], str] = {
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): "tiff",
    (b"\x89PNG", b"\xff\xd8\xff"): "picture",
    (b"SIMPLE",): "fits",
    (b"XISF",): "xisf",
}


def split_name(path: Path) -> tuple[str, str]:
    """A name without its format's suffix, and that suffix as written. It is empty if unknown."""
    ends = (*FORMATS, *PLUG_INS)
    length = max((len(end) for end in ends if path.name.lower().endswith(end)), default=0)
    cut = len(path.name) - length
    return path.name[:cut], path.name[cut:]


def named_format(path: Path) -> Format | None:
    """The format that a name stands for."""
    return FORMATS.get(split_name(path)[1].lower())


def format_of(path: Path) -> Format | None:
    """The format of an existing file, or of a folder that is a Zarr store."""
    if path.is_dir():
        return FORMATS[".zarr"] if is_zarr(path) else None
    if path.suffix.lower() in PLUG_INS and bioio_plug_in(path):
        return BIOIO
    return named_format(path)


def reader_of(path: Path) -> str | None:
    """The module that reads a file that exists, even under a misleading or an unlisted suffix."""
    if (kind := format_of(path)) is None:
        return BIOIO.reader if path.is_file() and bioio_plug_in(path) else None
    if kind.reader not in SIGNATURES.values() or not path.is_file():
        return kind.reader
    with path.open("rb") as file:
        start = file.read(8)
    return next((it for marks, it in SIGNATURES.items() if start.startswith(marks)), kind.reader)


def bioio_plug_in(path: Path) -> Any:
    """Of those installed that take a file's suffix, the most specialised. None if there is none."""
    found = []
    for point in entry_points(group="bioio.readers"):
        with suppress(ImportError):
            ends = (module := point.load()).ReaderMetadata.get_supported_extensions()
            if any(path.name.lower().endswith("." + end.lower().lstrip(".")) for end in ends):
                found.append((len(ends), point.name, module))
    return min(found)[-1] if found else None
