"""The levels of an OME-Zarr store, as napari takes them for a multiscale layer."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import zarr

from napari_surelet.errors import Fault
from napari_surelet.io.ome_zarr.reader import lazy_pixels

SUFFIX = ".ome.zarr"
STORED_ORDER = "TCSZYX"


def check_new(path: Path) -> None:
    """Refuse, before any work is done, a place where no new store can go."""
    if path.suffix.lower() != ".zarr":
        raise Fault.INVALID(f'store is "{path.name}"; end its name in {SUFFIX}')
    if path.exists():
        raise Fault.EXISTS(f'"{path.name}" exists already; choose a new name')
    if not path.absolute().parent.is_dir():
        raise Fault.NOT_FOUND(f'there is no folder "{path.parent}"; choose another')


def stored_levels(path: Path, axes: str | None) -> list[Any]:
    """Lazy arrays from the largest to the smallest. Empty unless the store is one pyramid."""
    attributes: Any = zarr.open(path, mode="r").attrs.asdict()
    pyramids = attributes.get("ome", attributes).get("multiscales", ())
    datasets = pyramids[0]["datasets"] if len(pyramids) == 1 else ()
    folders = [path / each["path"] for each in datasets]
    arrays: list[Any] = [zarr.open_array(it, mode="r") for it in folders if it.is_dir()]
    if axes and arrays and arrays[0].ndim > len(axes):
        # A section is stored with a Y axis of length 1, which comes last but for X.
        return [lazy_pixels(array, None)[..., 0, :] for array in arrays]
    return [lazy_pixels(array, axes) for array in arrays]


def levels(path: Path, sizes: Mapping[str, int]) -> list[Any]:
    """The levels of a store that `io.write` made, with the axes of the image that it was given."""
    order = [letter for letter in STORED_ORDER if letter in sizes or letter in "YX"]
    restored = []
    for level in stored_levels(path, None):
        spatial = level.shape[-sum(letter in "ZYX" for letter in order) :]
        level = level.reshape(*(sizes[a] for a in order[: -len(spatial)]), *spatial)
        level = level[tuple(slice(None) if letter in sizes else 0 for letter in order)]
        kept = [letter for letter in order if letter in sizes]
        restored.append(level.transpose([kept.index(letter) for letter in sizes]))
    return restored
