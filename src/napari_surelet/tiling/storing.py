"""Restore every tile into an array, in batches that keep the memory flat."""

import itertools
import math
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from napari_surelet.arrays import Shape
from napari_surelet.errors import Fault, invalid
from napari_surelet.noise import BadPixels
from napari_surelet.tiling import chunks
from napari_surelet.tiling.graph import RestoredTile, TiledImage
from napari_surelet.tiling.raw import RawArray
from napari_surelet.tiling.runner import Progress, on_cluster, on_threads, same
from napari_surelet.tiling.source import ImageSource

STAGE = "Restoring"
# The most tiles in one graph. A large cluster gets more: this many for each of its threads.
BATCH, BATCH_PER_THREAD = 1024, 32
# The most that the windows of one graph may take where they share chunks.
HELD_BYTES = 2**27
# Chunks that would be decoded more often than this are first copied to a temporary file.
MOST_REREADS = 3


def store_tiles(tiled: TiledImage, target: Any, progress: Progress, *others: Any) -> BadPixels:
    """Write every tile into `target`, which has the image's shape, and companions into `others`."""
    check_target(target, tiled.source.layout.shape, tiled.chunks)
    client, source = tiled.client, tiled.suited(tiled.source)
    returned = client is not None and is_in_memory(target)
    finish = same if returned else partial(_write, (target, *others))
    name, counts, done = f"store-{uuid.uuid4().hex}", BadPixels(), itertools.count(1)
    # A target in memory is larger than the windows that a batch holds, so they need no bound.
    bounded = client is None and type(target) is not np.ndarray
    most = max(BATCH, BATCH_PER_THREAD * sum(client.nthreads().values()) if client else 0)
    box, rereads = _batch(tiled, source, most, bounded)
    if bounded and rereads > MOST_REREADS:
        source = _with_copies(source, _folder_of(target), progress)
        box, _ = _batch(tiled, source, most, bounded)

    def graphs() -> Iterator[tuple[dict[Any, Any], list[Any]]]:
        for blocks in chunks.batches(tiled.counts, box):
            keys = [(name, *block) for block in blocks]
            yield source.with_chunks(tiled.graph(source, keys, finish)), keys

    def receive(tile: RestoredTile) -> None:
        nonlocal counts
        counts += (_write((target, *others), tile) if returned else tile).counts
        progress(STAGE, next(done), math.prod(tiled.counts))

    progress(STAGE, 0, math.prod(tiled.counts))
    if client is None:
        for graph, keys in graphs():
            on_threads(graph, keys, receive, tiled.plan.threads)
        return counts
    with closing(on_cluster(client, graphs(), tiled.restorer_tasks | source.shared)) as arrivals:
        for _, tile in arrivals:
            receive(tile)
    return counts


def _batch(tiled: TiledImage, source: ImageSource, most: int, bounded: bool) -> tuple[Shape, float]:
    """The tiles of one graph, as a box, and how many times over such graphs read the chunks.

    A graph may hold the windows of all its tiles at once, as when the chunks are planes.
    """
    layout, arrays = source.layout, list(source.chunked.values())
    window = layout.spread(tiled.window, [1] * len(layout.shape))
    if bounded and arrays:
        held = math.prod(window) * sum(array.dtype.itemsize for array in arrays)
        most = min(most, max(HELD_BYTES // held, tiled.plan.threads or CPU_COUNT))

    def rereads(box: Shape) -> float:
        sides = zip(box, tiled.chunks, window, strict=True)
        spanned = [(count - 1) * sizes[0] + side for count, sizes, side in sides]
        return max((chunks.waste(spanned, a.chunksize, a.shape) for a in arrays), default=0)

    box = chunks.batch_shape(tiled.counts, most, rereads)
    return box, rereads(box)


def check_target(target: Any, shape: Shape, tiles: tuple[Shape, ...] = ()) -> None:
    """Refuse an array that cannot hold the image, or in which two tiles would share a chunk."""
    kind = getattr(target, "dtype", None)
    if getattr(target, "shape", None) != shape or kind is None or kind.kind != "f":
        raise invalid("target", target, f"a float32 array of shape {shape}")
    units = getattr(target, "shards", None) or getattr(target, "chunks", None) or (1,) * len(shape)
    if any(len(sizes) > 1 and sizes[0] % unit for sizes, unit in zip(tiles, units, strict=False)):
        raise Fault.MISMATCH(
            f"target has chunks of {units}, which tiles would overwrite for each other; "
            f"give it chunks that divide {tuple(sizes[0] for sizes in tiles)}"
        )


def is_in_memory(target: Any) -> bool:
    """Whether another process would write to a mere copy of `target`."""
    store = getattr(target, "store", None)
    return store is None or "Memory" in type(store).__name__


def _folder_of(target: Any) -> Path:
    """For temporary files: the one that `target` lies in, which is likelier to have room."""
    path = target.path if isinstance(target, RawArray) else None
    path = getattr(getattr(target, "store", None), "root", path)
    return path.parent if isinstance(path, Path) else Path(tempfile.gettempdir())


def _with_copies(source: ImageSource, folder: Path, progress: Progress) -> ImageSource:
    """The image read from uncompressed copies, if there is room for them beside the result."""
    arrays, stores = source.chunked, list(source.stores)
    size = sum(array.nbytes for array in arrays.values()) + 4 * math.prod(source.layout.shape)
    if not os.access(folder, os.W_OK) or size > shutil.disk_usage(folder).free:
        return source
    for which, array in arrays.items():
        stores[which] = chunks.unpacked(array, folder, progress)
    return replace(source, stores=tuple(stores))


def _write(targets: Sequence[Any], tile: RestoredTile) -> RestoredTile:
    for target, pixels in zip(targets, (tile.pixels, *tile.companions), strict=True):
        target[tile.place] = pixels
    return tile._replace(pixels=None, companions=())
