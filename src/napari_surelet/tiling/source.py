"""An image with its mask and variance map, in memory or lazy, and how windows are read from it."""

import bisect
import itertools
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import EllipsisType
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_surelet.metadata.axes import CHANNELS
from napari_surelet.metadata.fingerprints import Stamp, chunk_stamps
from napari_surelet.numerics.arrays import Mask, Region, Shape, extent, shifted_region
from napari_surelet.tiling.chunks import store_behind, stores_under
from napari_surelet.tiling.cluster import current_client
from napari_surelet.tiling.layout import Layout, Position
from napari_surelet.tiling.runner import Key, constant, on_threads, same

Runs: TypeAlias = tuple[tuple[slice, ...], ...]
"""For each spatial axis, the stretches to read end to end."""
Place: TypeAlias = tuple[int, Shape, Region | EllipsisType]
"""Of a piece: its array, its corner in the window, and its index in what holds it."""

# Stored chunks smaller than this are read several at a time, so that the graph stays small.
READ_BYTES = 4 * 2**20


@dataclass(frozen=True)
class RawTile:
    """Part of one plane or stack as it was stored. The arrays may be views: never write to them."""

    values: NDArray[Any]
    mask: Mask | None = None
    variance: NDArray[Any] | None = None
    neighbours: tuple["RawTile", ...] = ()
    """The same part at the time points before and after."""

    def __getitem__(self, index: Any) -> "RawTile":
        mask, variance = (it if it is None else it[index] for it in (self.mask, self.variance))
        return RawTile(self.values[index], mask, variance, tuple(n[index] for n in self.neighbours))


@dataclass(frozen=True, eq=False)
class ImageSource:
    """The image, then its mask and its variance map or None.

    All have the image's shape, and all are numpy arrays or all are dask arrays.
    """

    arrays: tuple[Any, ...]
    layout: Layout
    pixel_size: tuple[float, ...] | None = None
    corner: Shape = ()
    """Where it begins in the image that it was cropped from."""
    own_mask: Any = None
    """The mask of an image that came as a masked array."""
    stamps: tuple[Stamp, ...] = ()
    """Of the Zarr arrays that it is read from. A window fails if one has changed."""
    stores: tuple[Any, ...] = (None, None, None)
    """For each lazy array, the file that every window reads for itself, or None to share chunks."""
    token: str = ""
    """Names those files in a graph."""
    neighbours: int = 0
    """With how many time points to each side a window comes."""

    @classmethod
    def of(
        cls, arrays: Sequence[Any], layout: Layout, pixel_size: tuple[float, ...] | None
    ) -> Self:
        """Bring an image, a mask and a variance map that broadcast to it to one kind and shape."""
        if all(array is None or isinstance(array, np.ndarray) for array in arrays):
            library: Any = np
        else:
            import dask.array as library

            arrays = [None if array is None else _as_dask(array) for array in arrays]
        image, mask, variance = (
            a if a is None or a.shape == layout.shape else library.broadcast_to(a, layout.shape)
            for a in arrays
        )
        own = None
        if isinstance(getattr(image, "_meta", image), np.ma.MaskedArray):
            own = library.ma.getmaskarray(image)
            image, mask = library.ma.getdata(image), own if mask is None else own | (mask != 0)
        stores = (store for array in arrays for store in stores_under(array).values())
        stamps = tuple(stamp for store in stores for stamp in chunk_stamps(store))
        return cls((image, mask, variance), layout, pixel_size, (0,) * image.ndim, own, stamps)

    @property
    def lazy(self) -> bool:
        """Whether the arrays are dask arrays."""
        return not isinstance(self.arrays[0], np.ndarray)

    def cropped(self, box: Region, mask: Mask | None) -> "ImageSource":
        """A box of the image, with all its channels, and with a further mask on it."""
        layout = self.layout
        box = tuple(
            slice(None) if letter in CHANNELS else part
            for letter, part in zip(layout.axes, box, strict=True)
        )
        image = self.arrays[0][box]
        own, variance = (array if array is None else array[box] for array in self.arrays[1:])
        if own is not None:
            mask = own if mask is None else (own != 0) | mask
        layout = Layout(layout.axes, image.shape, layout.space)
        corner = tuple(part.start or 0 for part in box)
        return replace(self.of([image, mask, variance], layout, self.pixel_size), corner=corner)

    def index(self, position: Position, region: Region) -> Region:
        """Where a region lies in the whole image, before any cropping."""
        return shifted_region(self.layout.index(position, region), self.corner)

    def remasked(self, image: Any) -> Any:
        """A restoration of the image, as a masked array if the image was one."""
        if self.own_mask is None:
            return image
        if isinstance(image, np.ndarray):
            return np.ma.masked_array(image, np.array(self.own_mask))
        import dask.array as da

        return da.ma.masked_array(image, self.own_mask)

    def as_lazy(self) -> "ImageSource":
        """The same image as dask arrays."""
        return replace(self, arrays=tuple(a if a is None else _as_dask(a) for a in self.arrays))

    def for_windows(self, lengths: Shape) -> "ImageSource":
        """The same image, read in the way that suits windows of this size."""
        window = self.layout.block(lengths)
        stores = tuple(store_behind(array, window, len(lengths)) for array in self.arrays)
        return replace(self, stores=stores, token=uuid.uuid4().hex)

    @property
    def chunked(self) -> dict[int, Any]:
        """The dask arrays whose chunks the windows share, by their place in `arrays`."""
        pairs = enumerate(zip(self.arrays, self.stores, strict=True))
        return {at: a for at, (a, store) in pairs if self.lazy and a is not None and store is None}

    @property
    def shared(self) -> dict[Any, Any]:
        """A task for each of the stores, so that a worker of a cluster opens it once."""
        stores = enumerate(self.stores)
        return {self._key(at): constant(store) for at, store in stores if store is not None}

    def read(self, requests: Sequence[tuple[Position, Runs]]) -> list[RawTile]:
        """Read several windows of about one size now."""
        if not self.lazy or not requests:
            return [self._views(*request) for request in requests]
        source = self.for_windows(_lengths(requests[0][1]))
        graph: dict[Any, Any] = {}
        name = f"read-{uuid.uuid4().hex}"
        keys = [(name, number) for number in range(len(requests))]
        for key, request in zip(keys, requests, strict=True):
            graph.update(source.tasks(key, same, *request))
        return source.evaluate(graph, keys)

    def evaluate(
        self, graph: dict[Any, Any], keys: Sequence[Any], threads: int | None = None
    ) -> list[Any]:
        """The values of `keys` in a graph of `tasks`. A lazy image uses the current cluster."""
        if self.lazy and (client := current_client()):
            return list(client.get(self.with_chunks(graph), list(keys)))
        return on_threads(self.with_chunks(graph), keys, threads=threads)

    def tasks(
        self, key: Key, work: Callable[..., Any], position: Position, runs: Runs, *needs: Any
    ) -> dict[Any, Any]:
        """Dask tasks in which `key` is `work` of a window and of the values of the keys `needs`."""
        if not self.lazy:
            return {key: (lambda *values: work(self._views(position, runs), *values), *needs)}
        others = self.layout.around(position, self.neighbours)
        keys = [(f"neighbour-{key[0]}", *key[1:], number) for number in range(len(others))]
        graph = self._tasks(key, partial(_among, work, len(keys)), position, runs, *keys, *needs)
        for own, other in zip(keys, others, strict=True):
            graph.update(self._tasks(own, same, other, runs))
        return graph

    def _tasks(
        self, key: Key, work: Callable[..., Any], position: Position, runs: Runs, *needs: Any
    ) -> dict[Any, Any]:
        """For one frame of a lazy image.

        Each chunk's share of the window is copied by a task of its own, so that a chunk need not
        stay in memory, or cross a network, for the sake of a sliver of halo.
        """
        graph, inputs = self.shared, []
        places: list[Place] = []
        indices = list(self._indices(position, runs))
        for which in (which for which, array in enumerate(self.arrays) if array is not None):
            for index, corner in indices:
                if self.stores[which] is not None:
                    inputs.append(self._key(which))
                    places.append((which, corner, index))
                    continue
                for chunk, part, place in _pieces(index, corner, self._edges[which]):
                    inputs.append((f"piece-{key[0]}", *key[1:], len(places)))
                    graph[inputs[-1]] = (partial(_copy, part), (self.arrays[which].name, *chunk))
                    places.append((which, place, ...))
        shape = self.layout.block(_lengths(runs))
        work = partial(_if_unchanged, self.stamps, work)
        graph[key] = (partial(_joined, work, self.layout, shape, places), *inputs, *needs)
        return graph

    def with_chunks(self, graph: dict[Any, Any]) -> dict[Any, Any]:
        """A graph of `tasks`, completed with the tasks that make the chunks it needs."""
        uses = {use for task in graph.values() for use in task[1:]}
        for array in self.chunked.values():
            keys = [use for use in uses if use[0] == array.name]
            graph = {**array.__dask_optimize__(array.dask, keys), **graph}
        return graph

    def _key(self, which: int) -> Key:
        return f"file-{self.token}", which

    def _views(self, position: Position, runs: Runs) -> RawTile:
        others = (self._view(at, runs) for at in self.layout.around(position, self.neighbours))
        return replace(self._view(position, runs), neighbours=tuple(others))

    def _view(self, position: Position, runs: Runs) -> RawTile:
        indices = list(self._indices(position, runs))
        if len(indices) == 1:
            index = indices[0][0]
            return _raw_tile(self.layout, [a if a is None else a[index] for a in self.arrays])
        present = [which for which, array in enumerate(self.arrays) if array is not None]
        places = [(which, corner, index) for which in present for index, corner in indices]
        pieces = [self.arrays[which] for which, *_ in places]
        shape = self.layout.block(_lengths(runs))
        raw: RawTile = _joined(same, self.layout, shape, places, *pieces)
        return raw

    def _indices(self, position: Position, runs: Runs) -> Iterator[tuple[Region, Shape]]:
        """Each box of the array that the window holds, and where its corner lies in the window."""
        starts = [itertools.accumulate(extent(axis), initial=0) for axis in runs]
        along = [list(zip(axis, at, strict=False)) for axis, at in zip(runs, starts, strict=True)]
        for box in itertools.product(*along):
            region, corner = zip(*box, strict=True)
            zeros = [0] * len(self.layout.shape)
            yield self.layout.index(position, region), self.layout.spread(corner, zeros)

    @cached_property
    def _edges(self) -> list[list[list[int]]]:
        return [
            [list(itertools.accumulate(sizes, initial=0)) for sizes in getattr(array, "chunks", ())]
            for array in self.arrays
        ]


def _as_dask(array: Any) -> Any:
    import dask.array as da

    if isinstance(array, da.Array):
        return array
    stored = getattr(array, "chunks", None)
    chunks = da.core.normalize_chunks("auto", array.shape, READ_BYTES, array.dtype, stored)
    if not isinstance(array, np.ndarray):
        return da.from_array(array, chunks, name=False)
    # `from_array` would copy it, and so read all of a memory map.
    name, blocks = f"array-{uuid.uuid4().hex}", np.ndindex(*map(len, chunks))
    regions = zip(blocks, da.core.slices_from_chunks(chunks), strict=True)
    views = {(name, *block): constant(array[region]) for block, region in regions}
    return da.Array(views, name, chunks, meta=array)


def _lengths(runs: Runs) -> Shape:
    return tuple(sum(extent(axis)) for axis in runs)


def _pieces(
    index: Region, corner: Shape, edges: list[list[int]]
) -> Iterator[tuple[Shape, Region, Shape]]:
    """Each chunk that a box touches, the part of it in the box, and that part's corner."""
    axes = []
    for part, offset, cuts in zip(index, corner, edges, strict=True):
        first, last = bisect.bisect_right(cuts, part.start) - 1, bisect.bisect_left(cuts, part.stop)
        axis = []
        for chunk in range(first, last):
            start, stop = max(part.start, cuts[chunk]), min(part.stop, cuts[chunk + 1])
            inside = slice(start - cuts[chunk], stop - cuts[chunk])
            axis.append((chunk, inside, offset + start - part.start))
        axes.append(axis)
    for piece in itertools.product(*axes):
        chunks, region, place = zip(*piece, strict=True)
        yield chunks, region, place


def _copy(part: Region, chunk: Any) -> NDArray[Any]:
    piece = np.asarray(chunk[part])
    return piece if piece.size == chunk.size else piece.copy()


def _if_unchanged(stamps: Sequence[Stamp], work: Callable[..., Any], *values: Any) -> Any:
    for stamp in stamps:
        stamp.check()
    return work(*values)


def _among(work: Callable[..., Any], count: int, raw: RawTile, *values: Any) -> Any:
    """`work` of a window, whose neighbours are the first of `values`, and of the rest of them."""
    return work(replace(raw, neighbours=values[:count]), *values[count:])


def _joined(
    work: Callable[..., Any], layout: Layout, shape: Shape, places: Sequence[Place], *values: Any
) -> Any:
    """`work` of a window, whose pieces are in the first of `values`, and of the rest of them."""
    arrays: list[Any] = [None] * 3
    for (which, corner, index), holder in zip(places, values, strict=False):
        piece = np.asarray(holder[index])
        if piece.shape == shape:
            arrays[which] = np.ascontiguousarray(piece)
            continue
        if arrays[which] is None:
            arrays[which] = np.empty(shape, piece.dtype)
        box = (slice(at, at + size) for at, size in zip(corner, piece.shape, strict=True))
        arrays[which][tuple(box)] = piece
    return work(_raw_tile(layout, arrays), *values[len(places) :])


def _raw_tile(layout: Layout, arrays: Sequence[Any]) -> RawTile:
    values = layout.spatial(arrays[0])
    mask, variance = (a if a is None else layout.spatial(a) for a in arrays[1:])
    if mask is not None:
        mask = mask != 0
    if variance is not None:
        unusable = ~(np.isfinite(variance) & (variance > 0))
        mask = unusable if mask is None else mask | unusable
    return RawTile(values, mask, variance)
