"""A restoration as a job for each tile: run now into an array, or later as a dask array."""

import itertools
import math
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from dask.system import CPU_COUNT

from napari_surelet.arrays import Pixels, Region, Shape
from napari_surelet.errors import InputError
from napari_surelet.noise import BadPixels
from napari_surelet.restore import Placement
from napari_surelet.restore.blocks import even_parts
from napari_surelet.tiling import storage
from napari_surelet.tiling.axes import Layout, Position
from napari_surelet.tiling.budget import Plan, even_tiles, release_freed
from napari_surelet.tiling.geometry import Grid, Tile, tile_at
from napari_surelet.tiling.raw import Raw
from napari_surelet.tiling.runner import (
    Progress,
    constant,
    current_client,
    on_cluster,
    on_threads,
    single_threaded_blas,
)
from napari_surelet.tiling.source import Cutout, Source

STAGE = "Restoring"
# The most tiles in one graph. A large cluster gets more: this many for each of its threads.
BATCH, BATCH_PER_THREAD = 1024, 32
# The most that the windows of one graph may take where they share chunks.
HELD_BYTES = 2**27
# Chunks that would be decoded more often than this are first copied to a temporary file.
MOST_REREADS = 3
# Tiles of more pixels than this leave enough freed memory behind to be worth giving back.
LARGE_TILE = 2**21


class Restorer(Protocol):
    """The treatment of one channel."""

    @property
    def halo(self) -> Shape: ...
    def __call__(self, cutout: Cutout, placement: Placement) -> tuple[Pixels, BadPixels]: ...


class Done(NamedTuple):
    """A restored tile. Its pixels are None once they are written."""

    place: Region
    pixels: Pixels | None
    counts: BadPixels


Finish = Callable[[Done], Any]


@dataclass(frozen=True, eq=False)
class Tiled:
    """An image, a restorer for each of its channels, and the tiles to restore it in."""

    source: Source
    restorers: Sequence[Restorer]
    plan: Plan
    boundary: str
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @cached_property
    def chunks(self) -> tuple[Shape, ...]:
        """The sizes of the tiles along each axis of the array."""
        axes, layout = self._grids[0].axes, self.source.layout
        spatial = [tuple(span.core.stop - span.core.start for span in axis) for axis in axes]
        return layout.spread(spatial, [(1,) * size for size in layout.shape])

    def store(self, target: Any, progress: Progress) -> BadPixels:
        """Write every tile into `target`, which has the image's shape."""
        check_target(target, self.source.layout.shape, self.chunks)
        client, source = self.client, self._suited(self.source)
        returned = client is not None and is_in_memory(target)
        finish = _kept if returned else partial(_write, target)
        name, counts, done = f"store-{uuid.uuid4().hex}", BadPixels(), itertools.count(1)
        # An array in memory outweighs whatever is held on the way to it.
        bounded = client is None and type(target) is not np.ndarray
        most = max(BATCH, BATCH_PER_THREAD * sum(client.nthreads().values()) if client else 0)
        box, rereads = self._batch(source, most, bounded)
        if bounded and rereads > MOST_REREADS:
            source = _with_copies(source, _folder_of(target), progress)
            box, _ = self._batch(source, most, bounded)

        def graphs() -> Iterator[tuple[dict[Any, Any], list[Any]]]:
            for blocks in storage.batches(self._counts, box):
                keys = [(name, *block) for block in blocks]
                yield source.with_chunks(self._graph(source, keys, finish)), keys

        def receive(tile: Done) -> None:
            nonlocal counts
            counts += (_write(target, tile) if returned else tile).counts
            progress(STAGE, next(done), math.prod(self._counts))

        progress(STAGE, 0, math.prod(self._counts))
        if client is None:
            for graph, keys in graphs():
                on_threads(graph, keys, receive, self.plan.threads)
            return counts
        with closing(on_cluster(client, graphs(), self._recipes | source.shared)) as arrivals:
            for _, tile in arrivals:
                receive(tile)
        return counts

    @property
    def client(self) -> Any:
        """That of the cluster which restores the tiles. An image in memory stays on threads."""
        return current_client() if self.source.lazy else None

    def part(self, box: Region) -> Pixels:
        """A box of the restored image, from tiles cut to fit it."""
        layout, name = self.source.layout, f"part-{uuid.uuid4().hex}"
        corner, far = (
            layout.locate([getattr(p, end) for p in box])[1] for end in ("start", "stop")
        )
        extent = tuple(stop - start for start, stop in zip(corner, far, strict=True))
        sides = even_tiles(extent, math.prod(self.plan.tile_shape), self.restorers[0].halo)
        cores = [even_parts(*ends) for ends in zip(corner, far, sides, strict=True)]
        others = layout.spread([[0]] * len(cores), [range(p.start, p.stop) for p in box])
        source = self._suited(self.source)
        graph: dict[Any, Any] = {}
        keys: list[tuple[str, int]] = []
        for index, core in itertools.product(itertools.product(*others), itertools.product(*cores)):
            position = layout.locate(index)[0]
            tile = tile_at(
                core, layout.extent, self.restorers[position.channel].halo, self.boundary
            )
            keys.append((name, len(keys)))
            graph.update(self._tasks(source, keys[-1], position, tile, _kept))
        out = np.empty([part.stop - part.start for part in box], np.float32)
        for place, pixels, _ in source.evaluate(graph, keys, self.plan.threads):
            pairs = zip(place, box, strict=True)
            out[tuple(slice(p.start - b.start, p.stop - b.start) for p, b in pairs)] = pixels
        return out

    def lazily(self) -> Any:
        """The restored image as a dask array, with a chunk for each tile."""
        import dask.array as da
        from dask.highlevelgraph import HighLevelGraph

        from napari_surelet.tiling.layer import OnDemand

        source, name = self._suited(self.source.as_lazy()), f"restore-{self.token}"
        keys = {(name, *block) for block in itertools.product(*map(range, self._counts))}
        layer = OnDemand(keys, partial(self._graph, source, finish=_pixels))
        graph = HighLevelGraph.from_collections(name, layer, list(source.chunked.values()))
        return da.Array(graph, name, self.chunks, meta=np.empty((0,) * len(self.chunks), "float32"))

    @cached_property
    def _counts(self) -> Shape:
        return tuple(map(len, self.chunks))

    @cached_property
    def _window(self) -> Shape:
        """The most that a tile reads along each spatial axis."""
        axes = zip(*(grid.axes for grid in self._grids), strict=True)
        return tuple(max(span.size for spans in axis for span in spans) for axis in axes)

    def _suited(self, source: Source) -> Source:
        return source.for_windows(self._window)

    def _batch(self, source: Source, most: int, bounded: bool) -> tuple[Shape, float]:
        """The tiles of one graph, as a box, and how many times over such graphs read the chunks.

        A graph may hold the windows of all its tiles at once, as when the chunks are planes.
        """
        layout, arrays = source.layout, list(source.chunked.values())
        window = layout.spread(self._window, [1] * len(layout.shape))
        if bounded and arrays:
            held = math.prod(window) * sum(array.dtype.itemsize for array in arrays)
            most = min(most, max(HELD_BYTES // held, self.plan.threads or CPU_COUNT))

        def rereads(box: Shape) -> float:
            sides = zip(box, self.chunks, window, strict=True)
            spanned = [(count - 1) * sizes[0] + side for count, sizes, side in sides]
            return max((storage.waste(spanned, a.chunksize, a.shape) for a in arrays), default=0)

        box = storage.batch_shape(self._counts, most, rereads)
        return box, rereads(box)

    def _graph(
        self, source: Source, keys: Sequence[tuple[Any, ...]], finish: Finish
    ) -> dict[Any, Any]:
        """Dask tasks in which each key, a name and a tile's index, is `finish` of that tile."""
        graph: dict[Any, Any] = {}
        for key in keys:
            position, index = source.layout.locate(key[1:])
            tile = self._grids[position.channel][index]
            graph.update(self._tasks(source, key, position, tile, finish))
        return graph

    def _tasks(
        self, source: Source, key: tuple[Any, ...], position: Position, tile: Tile, finish: Finish
    ) -> dict[Any, Any]:
        layout, recipe = source.layout, (f"recipe-{self.token}", position.channel)
        work = partial(_restore, tile.placement, layout, layout.index(position, tile.core), finish)
        if source.lazy and math.prod(tile.placement.shape) > LARGE_TILE:
            work = partial(_releasing, work)
        tasks = source.tasks(key, work, position, tile.runs, recipe)
        return {recipe: self._recipes[recipe], **tasks}

    @cached_property
    def _recipes(self) -> dict[Any, Any]:
        """Each restorer has a task of its own, so that a worker of a cluster fetches it once."""
        return {(f"recipe-{self.token}", at): constant(r) for at, r in enumerate(self.restorers)}

    @cached_property
    def _grids(self) -> list[Grid]:
        extent, tile_shape = self.source.layout.extent, self.plan.tile_shape
        return [Grid.over(extent, tile_shape, r.halo, self.boundary) for r in self.restorers]


def check_target(target: Any, shape: Shape, tiles: tuple[Shape, ...] = ()) -> None:
    """Refuse an array that cannot hold the image, or in which two tiles would share a chunk."""
    kind = getattr(target, "dtype", None)
    if getattr(target, "shape", None) != shape or kind is None or kind.kind != "f":
        raise InputError(f"target is {target!r:.80}; pass a float32 array of shape {shape}")
    units = getattr(target, "shards", None) or getattr(target, "chunks", None) or (1,) * len(shape)
    if any(len(sizes) > 1 and sizes[0] % unit for sizes, unit in zip(tiles, units, strict=False)):
        raise InputError(
            f"target has chunks of {units}, which tiles would overwrite for each other; "
            f"give it chunks that divide {tuple(sizes[0] for sizes in tiles)}"
        )


def is_in_memory(target: Any) -> bool:
    """Whether another process would write to a mere copy of `target`."""
    store = getattr(target, "store", None)
    return store is None or "Memory" in type(store).__name__


def _folder_of(target: Any) -> Path:
    """For temporary files: the one that `target` lies in, which is likelier to have room."""
    path = target.path if isinstance(target, Raw) else None
    path = getattr(getattr(target, "store", None), "root", path)
    return path.parent if isinstance(path, Path) else Path(tempfile.gettempdir())


def _with_copies(source: Source, folder: Path, progress: Progress) -> Source:
    """The image read from uncompressed copies, if there is room for them beside the result."""
    arrays, stores = source.chunked, list(source.stores)
    size = sum(array.nbytes for array in arrays.values()) + 4 * math.prod(source.layout.shape)
    if not os.access(folder, os.W_OK) or size > shutil.disk_usage(folder).free:
        return source
    for which, array in arrays.items():
        stores[which] = storage.unpacked(array, folder, progress)
    return replace(source, stores=tuple(stores))


@single_threaded_blas()
def _restore(
    placement: Placement,
    layout: Layout,
    place: Region,
    finish: Finish,
    cutout: Cutout,
    restorer: Restorer,
) -> Any:
    pixels, counts = restorer(cutout, placement)
    return finish(Done(place, layout.native(pixels), counts))


def _releasing(work: Callable[..., Any], *values: Any) -> Any:
    done = work(*values)
    release_freed()
    return done


def _write(target: Any, tile: Done) -> Done:
    target[tile.place] = tile.pixels
    return tile._replace(pixels=None)


def _kept(value: Any) -> Any:
    return value


def _pixels(tile: Done) -> Pixels | None:
    return tile.pixels
