"""The table of formats, by the ends of files' names."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from napari_surelet.io.scratch import is_zarr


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


_FITS_SUFFIXES = (".fits", ".fit", ".fts")
_PACKED_FITS = Format("fits", None, ".fits")

FORMATS: Mapping[str, Format] = {
    **dict.fromkeys(
        (".ome.tif", ".ome.tiff", ".ome.btf", ".ome.tf2", ".ome.tf8"),
        Format("tiff", "ome_tiff", ".ome.tif", several=True),
    ),
    **dict.fromkeys((".tif", ".tiff"), Format("tiff", "imagej", ".tif")),
    **dict.fromkeys((".btf", ".tf2", ".tf8", ".lsm"), Format("tiff", None, ".ome.tif")),
    **dict.fromkeys((".ome.zarr", ".zarr"), Format("ome_zarr", "ome_zarr_writer", ".ome.zarr")),
    **dict.fromkeys(
        (*_FITS_SUFFIXES, ".fits.gz"), Format("fits", "fits_writer", ".fits", several=True)
    ),
    **dict.fromkeys((".fit.gz", ".fts.gz", ".fz"), _PACKED_FITS),
    **{fits + packing: _PACKED_FITS for fits in _FITS_SUFFIXES for packing in (".bz2", ".fz")},
    **dict.fromkeys((".png", ".jpg", ".jpeg"), Format("picture", None, ".ome.tif")),
    ".nd2": Format("nikon", None, ".ome.tif"),
    ".czi": Format("zeiss", None, ".ome.tif"),
    ".lif": Format("leica", None, ".ome.tif"),
}


def split_name(path: Path) -> tuple[str, str]:
    """A name without its format's suffix, and that suffix as written. It is empty if unknown."""
    length = max((len(end) for end in FORMATS if path.name.lower().endswith(end)), default=0)
    cut = len(path.name) - length
    return path.name[:cut], path.name[cut:]


def named_format(path: Path) -> Format | None:
    """The format that a name stands for."""
    return FORMATS.get(split_name(path)[1].lower())


def format_of(path: Path) -> Format | None:
    """The format of an existing file, or of a folder that is a Zarr store."""
    if path.is_dir():
        return FORMATS[".zarr"] if is_zarr(path) else None
    return named_format(path)
