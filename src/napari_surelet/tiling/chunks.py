"""How a lazy array's chunks suit the windows that are read from it, and a copy that suits any."""

import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_surelet.numerics.arrays import Region, Shape, within
from napari_surelet.tiling.raw import RawArray
from napari_surelet.tiling.runner import on_chunks
from napari_surelet.tiling.scratch import Scratch

STAGE = "Copying into tiles"
# A window is read by itself when that decodes at most this many times its pixels, by number of
# dimensions. It then keeps nothing in memory for other windows, which matters most in a volume.
MOST_WASTE = {1: 2.5, 2: 2.5, 3: 6.0}


def waste(window: Sequence[int], chunk: Sequence[int], shape: Shape) -> float:
    """The pixels in the chunks that a window touches, on average, for each of its own."""
    sides = zip(window, chunk, shape, strict=True)
    return math.prod(min(side + unit - 1, size) / min(side, size) for side, unit, size in sides)


def stores_under(array: Any) -> dict[str, Any]:
    """The arrays of other kinds that a dask array is computed from, by their keys in its graph."""
    layers = getattr(getattr(array, "dask", None), "layers", {})
    return {key: it.get(key) for key, it in layers.items() if str(key).startswith("original-")}


def store_behind(array: Any, window: Shape, ndim: int) -> Any:
    """The Zarr array or file that a dask array merely wraps, if windows are best read from it."""
    store = stores_under(array).get(f"original-{getattr(array, 'name', '')}")
    # Other libraries' arrays may not be safe to read from several threads.
    if not type(store).__module__.startswith(("zarr.", "napari_surelet.")):
        return None
    fit = waste(window, getattr(store, "chunks", array.shape), array.shape) <= MOST_WASTE[ndim]
    return store if fit else None


class CachedBox:
    """A file of which one box is kept in memory, from when a window first needs it."""

    def __init__(self, store: Any, box: Region) -> None:
        self.store, self.box = store, box
        self._pixels: Any = None
        self._lock = threading.Lock()

    def __getitem__(self, region: Region) -> Any:
        pairs = zip(region, self.box, strict=True)
        if any(part.start < own.start or part.stop > own.stop for part, own in pairs):
            return self.store[region]
        with self._lock:
            if self._pixels is None:
                self._pixels = np.asarray(self.store[self.box])
        return self._pixels[within(region, self.box)]


def batch_shape(counts: Shape, most: int, cost: Callable[[Shape], float]) -> Shape:
    """A box of at most `most` of a grid's tiles, grown along whichever axis lowers `cost` most."""
    box = (1,) * len(counts)
    while True:
        room = [most // (math.prod(box) // side) for side in box]
        grown = [
            (*box[:axis], longer, *box[axis + 1 :])
            for axis in reversed(range(len(box)))
            if (longer := min(2 * box[axis], counts[axis], room[axis])) > box[axis]
        ]
        if not grown:
            return box
        box = min(grown, key=cost)


def batches(counts: Shape, box: Shape) -> Iterator[list[Shape]]:
    """The indices of a grid, box by box."""
    axes = [
        [range(start, min(start + side, count)) for start in range(0, count, side)]
        for count, side in zip(counts, box, strict=True)
    ]
    return (list(itertools.product(*ranges)) for ranges in itertools.product(*axes))


def unpacked(
    array: Any, folder: Path | None, progress: Callable[[str, int, int], object]
) -> RawArray:
    """A dask array as a temporary file in `folder`, which lasts as long as the result."""
    scratch = Scratch(folder)
    raw = RawArray(scratch.path / "pixels", 0, array.shape, np.dtype(array.dtype), scratch)
    raw.path.touch()
    on_chunks(array, raw.__setitem__, partial(progress, STAGE))
    return raw
