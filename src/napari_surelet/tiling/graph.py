"""The dask graph that restores an image, with a task for each tile."""

import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from napari_surelet.imaging.borders import Padding
from napari_surelet.imaging.tiles import Grid, Tile, tile_at
from napari_surelet.noise import BadPixels
from napari_surelet.numerics import devices, gpus
from napari_surelet.numerics.arrays import Pixels, Region, Shape, even_parts, extent, within
from napari_surelet.numerics.blas import single_threaded_blas
from napari_surelet.numerics.threads import threads
from napari_surelet.tiling.budget import TileNeeds, TilePlan, even_tiles, plan, release_freed
from napari_surelet.tiling.cluster import current_client
from napari_surelet.tiling.layout import Layout, Position
from napari_surelet.tiling.runner import Key, constant, same
from napari_surelet.tiling.source import ImageSource, RawTile

IMAGE = "image"
"""The output that a tile function has unless it names others."""
# Tiles of more pixels than this leave enough freed memory behind to be worth giving back.
LARGE_TILE = 2**21


class TileFunction(Protocol):
    """Makes the core of each tile of one channel, in one or more named outputs."""

    @property
    def halo(self) -> Shape: ...
    @property
    def gap(self) -> int: ...
    @property
    def bytes_per_pixel(self) -> int: ...
    @property
    def threaded(self) -> bool: ...
    def __call__(self, raw: RawTile, padding: Padding) -> tuple[dict[str, Pixels], BadPixels]: ...


class RestoredTile(NamedTuple):
    """A restored tile. Its pixels are None once they are written."""

    place: Region
    pixels: Pixels | None
    counts: BadPixels
    companions: tuple[Pixels, ...] = ()


Finish = Callable[[RestoredTile], Any]


@dataclass(frozen=True, eq=False)
class TiledImage:
    """One output of an image's restoration, with a function for each channel."""

    source: ImageSource
    functions: Sequence[TileFunction]
    plan: TilePlan
    boundary: str
    output: str = IMAGE
    companions: tuple[str, ...] = ()
    """Further outputs, which are stored in the same pass."""

    @cached_property
    def token(self) -> str:
        """Names this image's tasks in a graph."""
        return uuid.uuid4().hex

    @classmethod
    def planned(
        cls,
        source: ImageSource,
        functions: Sequence[TileFunction],
        boundary: str,
        tile_shape: Shape | None,
        memory: int | None,
        device: str,
    ) -> Self:
        """In tiles that suit all the functions. `tile_shape` and `memory` are the user's limits."""
        halo = tuple(np.max([function.halo for function in functions], axis=0).tolist())
        cost = max(function.bytes_per_pixel for function in functions)
        gap = max(function.gap for function in functions)
        threaded = any(function.threaded for function in functions)
        needs = TileNeeds(halo, gap, cost, threaded)
        tiles = plan(source.layout, boundary, needs, tile_shape, memory, device)
        return cls(source, functions, tiles, boundary)

    @cached_property
    def chunks(self) -> tuple[Shape, ...]:
        """The sizes of the tiles along each axis of the array."""
        axes, layout = self._grids[0].axes, self.source.layout
        spatial = [tuple(span.core.stop - span.core.start for span in axis) for axis in axes]
        sides = zip(layout.block(layout.extent), layout.shape, strict=True)
        return layout.spread(spatial, [(side,) * (size // side) for side, size in sides])

    @property
    def client(self) -> Any:
        """That of the cluster which restores the tiles. An image in memory stays on threads."""
        return current_client() if self.source.lazy else None

    def tiles(self) -> Iterator[tuple[Position, Tile]]:
        """Each tile of each plane or stack."""
        for block in np.ndindex(self.counts):
            position, index = self.source.layout.locate(block)
            yield position, self._grids[position.channel][index]

    def part(self, box: Region) -> list[Pixels]:
        """A box of the output and of each companion, from tiles cut to fit it."""
        layout, name = self.source.layout, f"part-{uuid.uuid4().hex}"
        space = tuple(box[layout.axes.index(letter)] for letter in layout.space)
        first, most = self.functions[0], math.prod(self.plan.tile_shape)
        sides = even_tiles(extent(space), most, first.halo, not first.threaded)
        cores = [even_parts(it.start, it.stop, side) for it, side in zip(space, sides, strict=True)]
        whole = layout.spread(space, self._blocks_around(box))
        starts = zip(whole, layout.block(layout.extent), strict=True)
        others = layout.spread(
            [[0]] * len(cores), [range(it.start, it.stop, n) for it, n in starts]
        )
        source, count = self.suited(self.source), math.prod(map(len, [*others, *cores]))
        graph: dict[Any, Any] = {}
        keys: list[tuple[str, int]] = []
        for index, core in itertools.product(itertools.product(*others), itertools.product(*cores)):
            position = layout.locate(index)[0]
            function = self.functions[position.channel]
            tile = tile_at(core, layout.extent, function.halo, self.boundary, function.gap)
            keys.append((name, len(keys)))
            graph.update(self._tasks(source, keys[-1], position, tile, same, count))
        outputs = np.empty((1 + len(self.companions), *extent(whole)), np.float32)
        for place, pixels, _, companions in source.evaluate(graph, keys, self.plan.threads):
            outputs[:, *within(place, whole)] = pixels, *companions
        return list(outputs[:, *within(box, whole)])

    def lazily(self) -> Any:
        """The restored image as a dask array, with a chunk for each tile."""
        import dask.array as da
        from dask.highlevelgraph import HighLevelGraph

        from napari_surelet.tiling.on_demand import OnDemandLayer

        source, name = self.suited(self.source.as_lazy()), f"restore-{self.token}"
        keys = {(name, *block) for block in itertools.product(*map(range, self.counts))}
        layer = OnDemandLayer(keys, partial(self.graph, source, finish=_pixels))
        graph = HighLevelGraph.from_collections(name, layer, list(source.chunked.values()))
        return da.Array(graph, name, self.chunks, meta=np.empty((0,) * len(self.chunks), "float32"))

    @cached_property
    def counts(self) -> Shape:
        """The number of tiles along each axis."""
        return tuple(map(len, self.chunks))

    @cached_property
    def window(self) -> Shape:
        """The most that a tile reads along each spatial axis."""
        axes = zip(*(grid.axes for grid in self._grids), strict=True)
        return tuple(max(span.size for spans in axis for span in spans) for axis in axes)

    def region_read(self, first: Shape, last: Shape) -> Region:
        """What the tiles from one index to another read of the array, but for any wrapping."""
        layout = self.source.layout
        (_, starts), (_, stops) = layout.locate(first), layout.locate(last)
        space = [
            slice(
                min(grid.axes[axis][start].inside.start for grid in self._grids),
                max(grid.axes[axis][stop].inside.stop for grid in self._grids),
            )
            for axis, (start, stop) in enumerate(zip(starts, stops, strict=True))
        ]
        blocks = tuple(slice(a, b + 1) for a, b in zip(first, last, strict=True))
        return layout.spread(space, self._blocks_around(blocks))

    def _blocks_around(self, box: Region) -> Region:
        """A box with all the samples of a colour, if a tile has them."""
        sides = zip(box, self.source.layout.block(self.source.layout.extent), strict=True)
        return tuple(part if side == 1 else slice(0, side) for part, side in sides)

    def suited(self, source: ImageSource) -> ImageSource:
        """The image, read in the way that suits these tiles."""
        return source.for_windows(self.window)

    def graph(self, source: ImageSource, keys: Sequence[Key], finish: Finish) -> dict[Any, Any]:
        """Dask tasks in which each key, a name and a tile's index, is `finish` of that tile."""
        graph: dict[Any, Any] = {}
        for key in keys:
            position, index = source.layout.locate(key[1:])
            tile = self._grids[position.channel][index]
            graph.update(self._tasks(source, key, position, tile, finish, math.prod(self.counts)))
        return graph

    def _tasks(
        self,
        source: ImageSource,
        key: Key,
        position: Position,
        tile: Tile,
        finish: Finish,
        count: int,
    ) -> dict[Any, Any]:
        """For one of `count` tiles."""
        layout, recipe = source.layout, (f"recipe-{self.token}", position.channel)
        place = layout.index(position, tile.core)
        cores = 1 if self.client else self.plan.threads_each(count)
        names = self.output, *self.companions
        work = partial(
            _restore, names, tile.padding, layout, place, finish, cores, self.plan.device
        )
        if source.lazy and math.prod(tile.padding.shape) > LARGE_TILE:
            work = partial(_releasing, work)
        tasks = source.tasks(key, work, position, tile.runs, recipe)
        return {recipe: self.function_tasks[recipe], **tasks}

    @cached_property
    def function_tasks(self) -> dict[Any, Any]:
        """Each function has a task of its own, so that a worker of a cluster fetches it once."""
        return {(f"recipe-{self.token}", at): constant(r) for at, r in enumerate(self.functions)}

    @cached_property
    def _grids(self) -> list[Grid]:
        extent, tile_shape = self.source.layout.extent, self.plan.tile_shape
        return [Grid.over(extent, tile_shape, r.halo, self.boundary, r.gap) for r in self.functions]


@single_threaded_blas()
def _restore(
    names: Sequence[str],
    padding: Padding,
    layout: Layout,
    place: Region,
    finish: Finish,
    cores: int,
    device: str,
    raw: RawTile,
    function: TileFunction,
) -> Any:
    with threads(cores), devices.using(gpus.named(device)):
        outputs, counts = function(raw, padding)
    pixels, *companions = (layout.native(outputs[name]) for name in names)
    return finish(RestoredTile(place, pixels, counts, tuple(companions)))


def _releasing(work: Callable[..., Any], *values: Any) -> Any:
    done = work(*values)
    release_freed()
    return done


def _pixels(tile: RestoredTile) -> Pixels | None:
    return tile.pixels
