"""Pixels that are read when they are needed, by any thread or process, and the limits on them."""

import math
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import Fault
from napari_surelet.io.damage import decoding
from napari_surelet.metadata.axes import LETTERS, SPACE
from napari_surelet.metadata.fingerprints import Stamp, stamps_of
from napari_surelet.numerics.arrays import Region, Shape, extent
from napari_surelet.numerics.threads import after_fork

# An image of up to this many pixels is read into memory: 128 MiB as float32.
IN_MEMORY_PIXELS = 2**25
# What one task reads. Smaller chunks would swamp the scheduler, and larger ones fill memory.
CHUNK_PIXELS = 2**20
# A volume's chunks are this many times smaller, since a tile cuts through chunks on six sides.
SMALLER_IN_VOLUMES = 4
# The most that a file may force to be decoded at once, as a PNG or a compressed strip does.
MOST_PIECE_BYTES = 2**32
MOST_PIXELS, LONGEST_AXIS = 2**42, 2**24

Reader = Callable[[Region], NDArray[Any]]
"""A picklable function from a slice for each axis, with its start and stop, to those pixels."""


def check_shape(shape: Shape, dtype: Any, grain: Shape = ()) -> None:
    """Refuse pixels that are not intensities, or are past a limit."""
    if np.dtype(dtype).kind == "b":
        raise Fault.NOT_INTENSITIES(
            "it has 1 bit a pixel, so no intensities to restore; use the grey original"
        )
    if np.dtype(dtype).kind not in "iuf":
        raise Fault.NOT_INTENSITIES(
            f"its pixels have the type {np.dtype(dtype)}; export real intensities"
        )
    if not shape or min(shape) < 1:
        raise Fault.NO_PIXELS(f"it has the shape {shape} and so no pixels; export it again")
    if len(shape) > len(LETTERS):
        raise Fault.OVER_LIMIT(f"it has {len(shape)} dimensions, over the limit of 6; split it")
    if math.prod(shape) > MOST_PIXELS or max(shape) > LONGEST_AXIS:
        raise Fault.OVER_LIMIT(
            f"its shape {shape} is over the limit of {MOST_PIXELS:,} pixels, or of "
            f"{LONGEST_AXIS:,} along an axis; check the file, or split it"
        )
    if (size := math.prod(grain) * np.dtype(dtype).itemsize) > MOST_PIECE_BYTES:
        raise Fault.OVER_LIMIT(
            f"it must be decoded {size / 2**30:.1f} GiB at once, over the limit of "
            f"{MOST_PIECE_BYTES >> 30} GiB; save it in tiles, or uncompressed"
        )


def lazily(
    read: Reader, shape: Sequence[int], dtype: Any, axes: str | None, grain: Sequence[int] = ()
) -> Any:
    """A dask array of what `read` reads. `grain` is the least that it decodes, if not a pixel."""
    shape = tuple(map(int, shape))
    grain = tuple(int(min(pair)) for pair in zip(grain or (1,) * len(shape), shape, strict=True))
    check_shape(shape, dtype, grain)
    stored = _StoredArray(read, shape, np.dtype(dtype).newbyteorder("="), grain)
    meta = np.empty((0,) * len(shape), stored.dtype)
    volume = len(shape) > 2 and (axes is None or set(SPACE) <= set(axes))
    pixels = CHUNK_PIXELS // SMALLER_IN_VOLUMES if volume else CHUNK_PIXELS
    small = math.prod(shape) <= IN_MEMORY_PIXELS
    chunks = shape if small else chunk_shape(shape, axes, grain, pixels)
    return da.from_array(stored, chunks, name=False, meta=meta, fancy=False, asarray=False)


def chunk_shape(shape: Shape, axes: str | None, grain: Shape, pixels: int = CHUNK_PIXELS) -> Shape:
    """Multiples of `grain`, as nearly square or cubic in space as can be, then over frames."""
    chunks = list(grain)
    letters = axes or SPACE[-len(shape) :].rjust(len(shape), "T")
    for wanted in (SPACE, LETTERS):
        while 2 * math.prod(chunks) <= pixels:
            short = [k for k, a in enumerate(letters) if a in wanted and chunks[k] < shape[k]]
            if not short:
                break
            axis = min(reversed(short), key=chunks.__getitem__)
            chunks[axis] = min(2 * chunks[axis], shape[axis])
    return tuple(chunks)


def watched(read: Reader, *files: Path) -> Reader:
    """A reader that fails once its files change, where it could give zeros or another's pixels."""
    return partial(_read_unchanged, read, stamps_of(files))


def _read_unchanged(read: Reader, stamps: Sequence[Stamp], region: Region) -> NDArray[Any]:
    try:
        return read(region)
    finally:
        for stamp in stamps:
            stamp.check()


class SharedFile:
    """A file that each process opens on first use, and that one thread holds at a time."""

    def __init__(self, opener: Callable[[], AbstractContextManager[Any]]) -> None:
        self._opener, self._stack = opener, ExitStack()
        self._reset()
        _shared_files.add(self)
        weakref.finalize(self, self._stack.close)

    def _reset(self) -> None:
        self._lock, self._file = threading.Lock(), None

    @contextmanager
    def held(self) -> Iterator[Any]:
        """The open file."""
        with self._lock:
            if self._file is None:
                self._file = self._stack.enter_context(self._opener())
            yield self._file

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedFile, (self._opener,)


_shared_files: weakref.WeakSet[SharedFile] = weakref.WeakSet()


@after_fork
def _open_anew() -> None:
    """Processes that share an open file share its position, and would read each other's pixels."""
    for file in _shared_files:
        file._reset()


@dataclass(frozen=True, eq=False)
class _StoredArray:
    """What dask needs of an array."""

    read: Reader
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape
    """The least that is decoded."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: tuple[slice | int, ...]) -> NDArray[Any]:
        """Read the box around an index, and take its steps and single numbers from that."""
        region: list[slice] = []
        rest: list[slice | int] = []
        for part, size in zip(index, self.shape, strict=True):
            picked = range(size)[part]
            run = picked if isinstance(picked, range) else range(picked, picked + 1)
            ends = (run[0], run[-1]) if run else (0, 0)
            region.append(slice(min(ends), max(ends) + 1))
            rest.append(slice(None if run else 1, None, run.step) if run is picked else 0)
        with decoding():
            pixels = np.asarray(self.read(tuple(region)), self.dtype).reshape(extent(tuple(region)))
        return pixels[tuple(rest)]
