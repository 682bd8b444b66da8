"""A restoration as a job for each tile: run now into an array, or later as a dask array."""

import itertools
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from napari_surelet.arrays import Pixels, Region, Shape
from napari_surelet.errors import InputError
from napari_surelet.noise import BadPixels
from napari_surelet.restore import Placement
from napari_surelet.restore.blocks import even_parts
from napari_surelet.tiling.axes import Layout, Position
from napari_surelet.tiling.geometry import Grid, Tile, default_tile_shape, tile_at
from napari_surelet.tiling.runner import Progress, run_graph
from napari_surelet.tiling.source import Cutout, Source

STAGE = "Restoring"

Finish = Callable[[Region, Pixels, BadPixels], Any]


class Restorer(Protocol):
    """The treatment of one channel."""

    @property
    def halo(self) -> Shape: ...
    def __call__(self, cutout: Cutout, placement: Placement) -> tuple[Pixels, BadPixels]: ...


@dataclass(frozen=True, eq=False)
class Tiled:
    """An image, a restorer for each of its channels, and the tiles to restore it in."""

    source: Source
    restorers: Sequence[Restorer]
    tile_shape: Shape
    boundary: str

    @cached_property
    def chunks(self) -> tuple[Shape, ...]:
        """The sizes of the tiles along each axis of the array."""
        spatial = [
            tuple(span.core.stop - span.core.start for span in axis) for axis in self._grids[0].axes
        ]
        layout = self.source.layout
        return layout.spread(spatial, [(1,) * size for size in layout.shape])

    def blocks(self) -> Iterator[Shape]:
        """The index of each tile."""
        return itertools.product(*(range(len(sizes)) for sizes in self.chunks))

    def tasks(self, key: tuple[Any, ...], finish: Finish) -> dict[Any, Any]:
        """Dask tasks in which `key`, a name and a tile's index, is `finish` of that tile."""
        position, index = self.source.layout.locate(key[1:])
        return self._tasks(key, position, self._grids[position.channel][index], finish)

    def store(self, target: Any, progress: Progress) -> BadPixels:
        """Write every tile into `target`, which has the image's shape."""
        check_target(target, self.source.layout.shape, self.chunks)
        keys = [("store", *block) for block in self.blocks()]
        graph: dict[Any, Any] = {}
        for key in keys:
            graph.update(self.tasks(key, partial(_write, target)))
        progress(STAGE, 0, len(keys))
        graph = self.source.with_chunks(graph)
        counts = run_graph(graph, keys, lambda done: progress(STAGE, done, len(keys)))
        return sum(counts, BadPixels())

    def part(self, box: Region) -> Pixels:
        """A box of the restored image, from tiles cut to fit it."""
        layout = self.source.layout
        corner, far = (
            layout.locate([getattr(p, end) for p in box])[1] for end in ("start", "stop")
        )
        sides = default_tile_shape(tuple(np.subtract(far, corner).tolist()), self.restorers[0].halo)
        cores = [even_parts(*ends) for ends in zip(corner, far, sides, strict=True)]
        others = layout.spread([[0]] * len(cores), [range(p.start, p.stop) for p in box])
        out = np.empty([part.stop - part.start for part in box], np.float32)
        graph: dict[Any, Any] = {}
        keys: list[tuple[str, int]] = []
        for index, core in itertools.product(itertools.product(*others), itertools.product(*cores)):
            position = layout.locate(index)[0]
            halo = self.restorers[position.channel].halo
            tile = tile_at(core, layout.extent, halo, self.boundary)
            keys.append(("part", len(keys)))
            graph.update(self._tasks(keys[-1], position, tile, partial(_write_within, out, box)))
        run_graph(self.source.with_chunks(graph), keys)
        return out

    def lazily(self) -> Any:
        """The restored image as a dask array, with a chunk for each tile."""
        import dask.array as da
        from dask.highlevelgraph import HighLevelGraph

        from napari_surelet.tiling.layer import OnDemand

        name = f"restore-{uuid.uuid4().hex}"
        keys = {(name, *block) for block in self.blocks()}
        layer = OnDemand(keys, partial(self.tasks, finish=_pixels))
        inputs: list[Any] = [array for array in self.source.arrays if isinstance(array, da.Array)]
        graph = HighLevelGraph.from_collections(name, layer, inputs)
        return da.Array(graph, name, self.chunks, meta=np.empty((0,) * len(self.chunks), "float32"))

    def _tasks(
        self, key: tuple[Any, ...], position: Position, tile: Tile, finish: Finish
    ) -> dict[Any, Any]:
        layout, restorer = self.source.layout, self.restorers[position.channel]
        place = layout.index(position, tile.core)
        work = partial(_restore, restorer, tile.placement, layout, partial(finish, place))
        return self.source.tasks(key, work, position, tile.runs)

    @cached_property
    def _grids(self) -> list[Grid]:
        extent = self.source.layout.extent
        return [Grid.over(extent, self.tile_shape, r.halo, self.boundary) for r in self.restorers]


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


def _restore(
    restorer: Restorer,
    placement: Placement,
    layout: Layout,
    finish: Callable[[Pixels, BadPixels], Any],
    cutout: Cutout,
) -> Any:
    pixels, counts = restorer(cutout, placement)
    return finish(layout.native(pixels), counts)


def _write(target: Any, place: Region, pixels: Pixels, counts: BadPixels) -> BadPixels:
    target[place] = pixels
    return counts


def _write_within(
    target: Pixels, box: Region, place: Region, pixels: Pixels, counts: BadPixels
) -> None:
    pairs = zip(place, box, strict=True)
    target[tuple(slice(p.start - b.start, p.stop - b.start) for p, b in pairs)] = pixels


def _pixels(place: Region, pixels: Pixels, counts: BadPixels) -> Pixels:
    return pixels
