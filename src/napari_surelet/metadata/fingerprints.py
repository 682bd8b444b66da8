"""What tells one input from another, and shows that one changed while it was read."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Self

from napari_surelet.errors import Fault, InputError

# An input of up to so many bytes is hashed whole. Of a larger one, as many are read in blocks.
HASHED_BYTES, BLOCK = 2**30, 2**20


@dataclass(frozen=True)
class Stamp:
    """The state of a file at one time."""

    path: Path
    status: os.stat_result

    @classmethod
    def of(cls, path: Path) -> Self:
        return cls(path.absolute(), path.stat())

    def check(self) -> None:
        """Refuse to go on with a file that is no longer what it was."""
        try:
            then, now = self.status, self.path.stat()
        except (FileNotFoundError, NotADirectoryError):
            raise _changed(self.path) from None
        # Either may change by itself: the number on a network drive, the time with a permission.
        replaced = now.st_ino != then.st_ino and now.st_ctime_ns != then.st_ctime_ns
        if replaced or (now.st_size, now.st_mtime_ns) != (then.st_size, then.st_mtime_ns):
            raise _changed(self.path)


def _changed(path: Path) -> InputError:
    return Fault.CHANGED(f"{path} was moved or changed while it was in use; open it again")


def stamps_of(paths: Iterable[Path]) -> tuple[Stamp, ...]:
    """For some files, and for each file within those that are folders."""
    files = (it for path in paths for it in (sorted(path.rglob("*")) if path.is_dir() else [path]))
    return tuple(Stamp.of(file) for file in files if file.is_file())


def chunk_stamps(array: Any) -> list[Stamp]:
    """For a Zarr array on disk, which reads lost chunks as zeros: that of one chunk, if it has any.

    Its metadata would not serve, since its owner may change the attributes.
    """
    if not type(array).__module__.startswith("zarr."):
        return []
    # dask opens a path through fsspec.
    by_fsspec = "local" in getattr(getattr(array.store, "fs", None), "protocol", ())
    root = Path(array.store.path) if by_fsspec else getattr(array.store, "root", None)
    if not isinstance(root, Path):
        return []
    if not (folder := root / array.path).is_dir():
        raise _changed(folder)
    chunks = (it for it in folder.rglob("*[0-9]") if it.is_file())
    return list(map(Stamp.of, islice(chunks, 1)))


def digest(stamps: Sequence[Stamp]) -> str:
    """Of the bytes of some files. Where some bytes are left unread, the files' times count too."""
    sha, done = hashlib.sha256(), 0
    stride = BLOCK * -(-sum(stamp.status.st_size for stamp in stamps) // HASHED_BYTES)
    for stamp in stamps:
        size = stamp.status.st_size
        if stride > BLOCK:
            sha.update(f"{size} {int(stamp.status.st_mtime)}".encode())
        if len(stamps) > 1:
            sha.update(os.fsencode(stamp.path.name))
        for start in range(-done % stride if stride > BLOCK else 0, size, stride or 1):
            with stamp.path.open("rb") as file:
                file.seek(start)
                sha.update(file.read(BLOCK))
        done += size
    return "sha256:" + sha.hexdigest()[:16]
