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

from napari_surelet.errors import Fault, invalid
from napari_surelet.noise import BadPixels
from napari_surelet.numerics.arrays import Shape
from napari_surelet.numerics.progress import Progress
from napari_surelet.tiling import chunks
from napari_surelet.tiling.cluster import on_cluster
from napari_surelet.tiling.graph import RestoredTile, TiledImage
from napari_surelet.tiling.raw import RawArray
from napari_surelet.tiling.runner import on_threads, same
from napari_surelet.tiling.source import ImageSource

STAGE = "Restoring"
# The most tiles in one graph. A large cluster gets more: this many for each of its threads.
BATCH, BATCH_PER_THREAD = 1024, 32
# The most that the windows of one graph may take where they share chunks.
HELD_BYTES = 2**27
# A batch that holds a box of a file has this many tiles for each thread, so that few wait.
HELD_PER_THREAD = 4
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
            yield source.with_chunks(tiled.graph(held(blocks), keys, finish)), keys

    def held(blocks: Sequence[Shape]) -> ImageSource:
        if not _shares_reads(tiled):
            return source
        region = tiled.region_read(blocks[0], blocks[-1])
        stores = (it if it is None else chunks.CachedBox(it, region) for it in source.stores)
        return replace(source, stores=tuple(stores))

    def receive(tile: RestoredTile) -> None:
        nonlocal counts
        counts += (_write((target, *others), tile) if returned else tile).counts
        progress(STAGE, next(done), math.prod(tiled.counts))

    progress(STAGE, 0, math.prod(tiled.counts))
    if client is None:
        for graph, keys in graphs():
            on_threads(graph, keys, receive, tiled.plan.threads)
        return counts
    with closing(on_cluster(client, graphs(), tiled.function_tasks | source.shared)) as arrivals:
        for _, tile in arrivals:
            receive(tile)
    return counts


def _shares_reads(tiled: TiledImage) -> bool:
    """Whether a batch reads its files once for all its tiles, as the halos of a stack call for."""
    several = math.prod(tiled.counts) > tiled.source.layout.frames * tiled.source.layout.channels
    return several and len(tiled.window) == 3 and tiled.client is None


def _batch(tiled: TiledImage, source: ImageSource, most: int, bounded: bool) -> tuple[Shape, float]:
    """The tiles of one graph, as a box, and how many times over such graphs read the chunks.

    A graph may hold the windows of all its tiles at once, as when the chunks are planes.
    """
    layout, arrays = source.layout, list(source.chunked.values())
    window = layout.block(tiled.window)
    if bounded and arrays:
        held = math.prod(window) * sum(array.dtype.itemsize for array in arrays)
        held *= 1 + 2 * source.neighbours
        most = min(most, max(HELD_BYTES // held, tiled.plan.threads or CPU_COUNT))

    files = [it for it in source.stores if it is not None and _shares_reads(tiled)]
    if files:
        # In a box of a few tiles, each adds about the geometric mean of its core and its window.
        each = math.sqrt(math.prod(window) * math.prod(sizes[0] for sizes in tiled.chunks))
        fitting = int(HELD_BYTES / (each * sum(it.dtype.itemsize for it in files)))
        most = min(most, max(fitting, HELD_PER_THREAD * (tiled.plan.threads or CPU_COUNT)))

    def spanned(box: Shape) -> list[int]:
        sides = zip(box, tiled.chunks, window, strict=True)
        return [(count - 1) * sizes[0] + side for count, sizes, side in sides]

    def rereads(box: Shape) -> float:
        return max((chunks.waste(spanned(box), a.chunksize, a.shape) for a in arrays), default=0)

    def halos(box: Shape) -> float:
        return math.prod(np.minimum(spanned(box), layout.shape) / box)

    box = chunks.batch_shape(tiled.counts, most, rereads if arrays or not files else halos)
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
