"""OME-Zarr, and plain Zarr arrays. A store is recognised here, without importing zarr."""

import json
from contextlib import suppress
from pathlib import Path

ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
RECORD_KEY = "napari-surelet"


def is_zarr(path: Path) -> bool:
    """Whether a folder is a Zarr store."""
    return any((path / mark).is_file() for mark in ZARR_MARKS) if path.is_dir() else False


def is_own_store(path: Path) -> bool:
    """Whether a folder is a store that this package wrote, and holds nothing but its levels."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        levels = {level["path"] for level in attributes["ome"]["multiscales"][0]["datasets"]}
        entries = {entry.name for entry in path.iterdir() if not entry.name.startswith(".")}
        return RECORD_KEY in attributes and entries <= {"zarr.json", *levels}
    return False
