"""Hidden working folders, which go with their owner or else with the next run."""

import os
import platform
import shutil
import tempfile
import weakref
import zlib
from pathlib import Path
from typing import Any

import psutil

# Other machines may write to the same folder, and only they know whether their processes live.
PREFIX = f".surelet-{zlib.crc32(platform.node().encode()):08x}-"


class Scratch:
    """A folder that lasts as long as this object. A pickled or forked copy does not own it."""

    def __init__(self, parent: Path | None = None) -> None:
        parent = Path(tempfile.gettempdir()) if parent is None else parent
        sweep(parent)
        self.path = Path(tempfile.mkdtemp(prefix=f"{PREFIX}{os.getpid()}-", dir=parent)).absolute()
        self.remove = weakref.finalize(self, _remove, self.path, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (self.path,)


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


def sweep(folder: Path) -> None:
    """Remove the working folders of processes that were killed."""
    for left in folder.glob(f"{PREFIX}*"):
        process = left.name.removeprefix(PREFIX).partition("-")[0]
        if process.isdigit() and not psutil.pid_exists(int(process)):
            shutil.rmtree(left, ignore_errors=True)
