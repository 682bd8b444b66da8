"""A restoration as a job for each tile: run now into an array, or later as a dask array."""

import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from napari_surelet.arrays import Pixels, Region, Shape
from napari_surelet.errors import InputError
from napari_surelet.noise import BadPixels
from napari_surelet.restore import Placement
from napari_surelet.restore.blocks import even_parts
from napari_surelet.tiling.axes import Layout, Position
from napari_surelet.tiling.budget import Plan
from napari_surelet.tiling.geometry import Grid, Tile, tile_at
from napari_surelet.tiling.runner import Progress, current_client, on_cluster, on_threads
from napari_surelet.tiling.source import Cutout, Source

STAGE = "Restoring"
# Tiles in one graph: at least this many, and on a cluster this many for each of its threads.
BATCH, BATCH_PER_THREAD = 1024, 32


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
        client = current_client() if self.source.lazy else None
        remote = client is not None and is_in_memory(target)
        finish = _kept if remote else partial(_write, target)
        name, blocks, total = f"store-{uuid.uuid4().hex}", self._blocks(), self._count
        counts, done = BadPixels(), itertools.count(1)

        def receive(tile: Done) -> None:
            nonlocal counts
            counts += (_write(target, tile) if remote else tile).counts
            progress(STAGE, next(done), total)

        progress(STAGE, 0, total)
        size = max(BATCH, BATCH_PER_THREAD * sum(client.nthreads().values()) if client else 0)
        while keys := [(name, *block) for block in itertools.islice(blocks, size)]:
            graph = self.source.with_chunks(self._graph(keys, finish))
            if client:
                on_cluster(client, graph, keys, receive)
            else:
                on_threads(graph, keys, receive, self.plan.threads)
        return counts

    def part(self, box: Region) -> Pixels:
        """A box of the restored image, from tiles cut to fit it."""
        layout, name = self.source.layout, f"part-{uuid.uuid4().hex}"
        corner, far = (
            layout.locate([getattr(p, end) for p in box])[1] for end in ("start", "stop")
        )
        cores = [even_parts(*ends) for ends in zip(corner, far, self.plan.tile_shape, strict=True)]
        others = layout.spread([[0]] * len(cores), [range(p.start, p.stop) for p in box])
        graph: dict[Any, Any] = {}
        keys: list[tuple[str, int]] = []
        for index, core in itertools.product(itertools.product(*others), itertools.product(*cores)):
            position = layout.locate(index)[0]
            tile = tile_at(
                core, layout.extent, self.restorers[position.channel].halo, self.boundary
            )
            keys.append((name, len(keys)))
            graph.update(self._tasks(keys[-1], position, tile, _kept))
        out = np.empty([part.stop - part.start for part in box], np.float32)
        for place, pixels, _ in self.source.evaluate(graph, keys, self.plan.threads):
            pairs = zip(place, box, strict=True)
            out[tuple(slice(p.start - b.start, p.stop - b.start) for p, b in pairs)] = pixels
        return out

    def lazily(self) -> Any:
        """The restored image as a dask array, with a chunk for each tile."""
        import dask.array as da
        from dask.highlevelgraph import HighLevelGraph

        from napari_surelet.tiling.layer import OnDemand

        lazy, name = replace(self, source=self.source.as_lazy()), f"restore-{self.token}"
        keys = {(name, *block) for block in self._blocks()}
        layer = OnDemand(keys, partial(lazy._graph, finish=_pixels))
        inputs = [array for array in lazy.source.arrays if array is not None]
        graph = HighLevelGraph.from_collections(name, layer, inputs)
        return da.Array(graph, name, self.chunks, meta=np.empty((0,) * len(self.chunks), "float32"))

    @property
    def _count(self) -> int:
        return math.prod(map(len, self.chunks))

    def _blocks(self) -> Iterator[Shape]:
        return itertools.product(*(range(len(sizes)) for sizes in self.chunks))

    def _graph(self, keys: Sequence[tuple[Any, ...]], finish: Finish) -> dict[Any, Any]:
        """Dask tasks in which each key, a name and a tile's index, is `finish` of that tile."""
        graph: dict[Any, Any] = {}
        for key in keys:
            position, index = self.source.layout.locate(key[1:])
            graph.update(self._tasks(key, position, self._grids[position.channel][index], finish))
        return graph

    def _tasks(
        self, key: tuple[Any, ...], position: Position, tile: Tile, finish: Finish
    ) -> dict[Any, Any]:
        """The restorer has a key of its own, so that each worker of a cluster fetches it once."""
        layout, recipe = self.source.layout, (f"recipe-{self.token}", position.channel)
        work = partial(_restore, tile.placement, layout, layout.index(position, tile.core), finish)
        tasks = self.source.tasks(key, work, position, tile.runs, recipe)
        return {recipe: (partial(_kept, self.restorers[position.channel]),), **tasks}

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


def _write(target: Any, tile: Done) -> Done:
    target[tile.place] = tile.pixels
    return tile._replace(pixels=None)


def _kept(value: Any) -> Any:
    return value


def _pixels(tile: Done) -> Pixels | None:
    return tile.pixels
