"""Asking for a file."""

import re
from collections.abc import Collection
from pathlib import Path

from napari.utils.history import get_save_history, update_save_history
from qtpy.QtWidgets import QFileDialog, QWidget


def save_path(parent: QWidget, title: str, name: str, suffix: str) -> Path | None:
    """Where to save, starting from a layer's name. None if the user backs out."""
    proposal = Path(get_save_history()[0]) / (_file_name(name) + suffix)
    chosen, _ = QFileDialog.getSaveFileName(parent, title, str(proposal), f"*{suffix}")
    if not chosen:
        return None
    update_save_history(chosen)
    path = Path(chosen)
    if chosen.lower().endswith(suffix[suffix.rindex(".") :]):
        return path
    # The dialog has not asked about replacing the file with the longer name.
    return unused(path.with_name(path.name + suffix), suffix)


def open_path(parent: QWidget, title: str, suffix: str) -> Path | None:
    chosen, _ = QFileDialog.getOpenFileName(parent, title, get_save_history()[0], f"*{suffix}")
    return Path(chosen) if chosen else None


def open_folder(parent: QWidget, title: str) -> Path | None:
    chosen = QFileDialog.getExistingDirectory(parent, title, get_save_history()[0])
    return Path(chosen) if chosen else None


def one_each(path: Path, names: list[str], suffix: str) -> list[Path]:
    """`path` for one layer. For several, a new name for each that ends in the layer's."""
    if len(names) == 1:
        return [path]
    paths: list[Path] = []
    for name in names:
        stem = f"{path.name.removesuffix(suffix)} {_file_name(name)}"
        paths.append(unused(path.with_name(stem + suffix), suffix, paths))
    return paths


def unused(path: Path, suffix: str, taken: Collection[Path] = ()) -> Path:
    """`path`, with a number before its suffix if it is in use."""
    stem, number = path.name.removesuffix(suffix), 1
    while path.exists() or path in taken:
        number += 1
        path = path.with_name(f"{stem} {number}{suffix}")
    return path


def _file_name(name: str) -> str:
    """A layer's name as every file system takes it."""
    return re.sub(r"[^\w .()\[\]+-]", "_", name)[:80].strip(" .") or "image"
