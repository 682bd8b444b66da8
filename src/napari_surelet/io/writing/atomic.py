"""Atomic writes: an output appears whole or not at all."""

import atexit
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from napari_surelet.errors import Fault
from napari_surelet.io.ome_zarr import is_own_store, is_zarr
from napari_surelet.tiling.scratch import Scratch


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse a path where something is that may not be replaced."""
    if path.is_dir() and not is_zarr(path):
        raise Fault.EXISTS(f"{path} is a folder, which is never replaced; choose another name")
    in_store = path.is_file() and any(map(is_zarr, path.resolve().parents))
    if in_store or (path.is_dir() and not is_own_store(path)):
        raise Fault.EXISTS(
            f"{path} holds Zarr data that napari-surelet did not write, and is never replaced; "
            "choose another name"
        )
    if os.path.lexists(path) and not overwrite:
        raise Fault.EXISTS.naming("{path} exists; pass {overwrite=True} to replace it", path=path)


@contextmanager
def atomic_write(path: Path, overwrite: bool) -> Iterator[Path]:
    """Where to build a file or store, alone in its folder. It moves to `path` if all goes well."""
    check_free(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = Scratch(path.parent)
    draft = scratch.path / "draft"
    try:
        yield draft
        _flush(draft)
        check_free(path, overwrite)
        if os.path.lexists(path) and (path.is_dir() or draft.is_dir()):
            path.rename(scratch.path / "replaced")
        draft.replace(path)
    except BaseException:
        # Tiles that are still running may make their folders again.
        atexit.register(shutil.rmtree, scratch.path, ignore_errors=True)
        with suppress(OSError):
            if not os.path.lexists(path):
                (scratch.path / "replaced").rename(path)
        raise
    finally:
        scratch.remove()


def _flush(draft: Path) -> None:
    """A network drive may report that it is full only now."""
    for file in draft.rglob("*") if draft.is_dir() else [draft]:
        if file.is_file():
            with file.open("r+b") as opened:
                os.fsync(opened.fileno())
