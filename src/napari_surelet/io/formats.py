"""The table of formats. A new format is a module with `read(path)`, and an entry in `FORMATS`.

One that can be written has a module with `arrange(image)` and `write(path, outputs, size)` too.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from napari_surelet.io.ome_zarr import is_zarr

DTYPES = ("float32", "uint16", "int16", "uint8")


@dataclass(frozen=True)
class Format:
    """A kind of file. Its modules are named within `napari_surelet.io`, and imported on use."""

    reader: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    """Its first bytes, if programs save it under the suffixes of other formats."""
    extra: str | None = None
    """The extra that installs its library."""
    writer: str | None = None
    name: str | None = None
    """For ``--format``."""
    result: str = ".ome.tif"
    """The suffix that its restoration gets unless another is chosen."""
    several: bool = False
    """Whether one output holds several images."""
    scales: bool = False
    """Whether it has a field for what its integers stand for."""
    dtypes: tuple[str, ...] = DTYPES


# fmt: off
TIFF = Format(
    "tiff.reader", (".btf", ".tf2", ".tf8", ".lsm", ".stk", ".companion.ome"),
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
)
OME_ZARR = Format(
    "ome_zarr.reader", (".ome.zarr", ".zarr"),
    writer="ome_zarr.writer", name="ome-zarr", result=".ome.zarr",
)
FITS = Format(
    "fits.reader", (".fits", ".fit", ".fts", ".fits.gz"), (b"SIMPLE",),
    writer="fits.writer", name="fits", result=".fits", several=True, scales=True,
)
XISF = Format(
    "xisf.reader", (".xisf",), (b"XISF",),
    writer="xisf.writer", name="xisf", result=".xisf", dtypes=("float32", "uint16", "uint8"),
)
FORMATS = (
    TIFF,
    replace(
        TIFF, suffixes=(".ome.tif", ".ome.tiff", ".ome.btf", ".ome.tf2", ".ome.tf8"),
        writer="tiff.ome_writer", name="ome-tiff", several=True,
    ),
    replace(
        TIFF, suffixes=(".tif", ".tiff"),
        writer="tiff.imagej_writer", name="imagej", result=".tif", scales=True,
    ),
    OME_ZARR,
    FITS,
    replace(
        FITS, writer=None, name=None,
        suffixes=(".fit.gz", ".fts.gz", ".fits.bz2", ".fit.bz2", ".fts.bz2",
                  ".fits.fz", ".fit.fz", ".fts.fz", ".fz"),
    ),
    XISF,
    Format("picture", (".png", ".jpg", ".jpeg"), (b"\x89PNG", b"\xff\xd8\xff")),
    Format("vendors.nikon", (".nd2",), extra="vendor"),
    Format("vendors.leica", (".lif",), extra="vendor"),
    Format("vendors.zeiss", (".czi",), extra="czi"),
)
# fmt: on
BY_SUFFIX = {suffix: kind for kind in FORMATS for suffix in kind.suffixes}
BIOIO = Format("vendors.bioio", ())
# The bioio plug-in for each of the other formats that microscopes write.
PLUG_INS = {
    **dict.fromkeys((".dv", ".r3d"), "bioio-dv"),
    ".sldy": "bioio-sldy",
    **dict.fromkeys(
        (".ims", ".oir", ".oib", ".oif", ".vsi", ".zvi", ".ics", ".lof", ".obf", ".msr"),
        "bioio-bioformats",
    ),
}


def split_name(path: Path) -> tuple[str, str]:
    """A name without its format's suffix, and that suffix as written. It is empty if unknown."""
    matches = (end for end in (*BY_SUFFIX, *PLUG_INS) if path.name.lower().endswith(end))
    cut = len(path.name) - max(map(len, matches), default=0)
    return path.name[:cut], path.name[cut:]


def named_format(path: Path) -> Format | None:
    """The format that a name stands for."""
    return BY_SUFFIX.get(split_name(path)[1].lower())


def format_of(path: Path) -> Format | None:
    """The format of an existing file by its name, or of a folder that is a Zarr store."""
    if path.is_dir():
        return OME_ZARR if is_zarr(path) else None
    if path.suffix.lower() in PLUG_INS and bioio_plug_in(path):
        return BIOIO
    return named_format(path)


def format_inside(path: Path) -> Format | None:
    """The format that reads an existing file, even under a misleading or an unlisted suffix."""
    if (named := format_of(path)) is None:
        return BIOIO if path.is_file() and bioio_plug_in(path) else None
    if not (named.signatures and path.is_file()):
        return named
    with path.open("rb") as file:
        start = file.read(8)
    return next((kind for kind in FORMATS if start.startswith(kind.signatures)), named)


def bioio_plug_in(path: Path) -> Any:
    """Of those installed that take a file's suffix, the most specialised. None if there is none."""
    candidates = []
    for point in entry_points(group="bioio.readers"):
        with suppress(ImportError):
            ends = (module := point.load()).ReaderMetadata.get_supported_extensions()
            if any(path.name.lower().endswith("." + end.lower().lstrip(".")) for end in ends):
                candidates.append((len(ends), point.name, module))
    return min(candidates)[-1] if candidates else None
