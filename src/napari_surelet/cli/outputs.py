"""The names that a run may write to."""

from collections.abc import Iterable
from pathlib import Path

from napari_surelet.cli.plan import identity
from napari_surelet.errors import Fault
from napari_surelet.io.ome_zarr import is_zarr
from napari_surelet.io.writing.atomic import check_free


class OutputNames:
    """Keeps outputs off the inputs of the whole run, and off each other."""

    def __init__(self, inputs: Iterable[Path], overwrite: bool) -> None:
        self.overwrite = overwrite
        existing = [path for path in inputs if path.exists()]
        self._inputs = {_file_id(path): path for path in existing}
        self._holders = {parent for path in existing for parent in path.resolve().parents}
        self._claimed: set[str] = set()

    def claim(self, path: Path) -> None:
        """Take a name for an output of this run."""
        real = path.resolve()
        hit = (self._inputs.get(_file_id(p)) for p in (real, *real.parents) if p.exists())
        if next(filter(None, hit), None) or (real in self._holders and is_zarr(real)):
            raise Fault.EXISTS(f"{path} would overwrite an input; choose another -o")
        if identity(path) in self._claimed:
            raise Fault.CONFLICT(f"another output of this run is named {path}; rename an input")
        self._claimed.add(identity(path))

    def check_free(self, path: Path, replace: bool = False) -> None:
        """Refuse a name where something is that may not be replaced."""
        check_free(path, self.overwrite or replace)


def _file_id(path: Path) -> object:
    """Equal for all links to a file. Some network drives number no file, and give 0."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else identity(path)
