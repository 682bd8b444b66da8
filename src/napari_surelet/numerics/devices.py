"""Where a stack's arrays lie: in numpy, or on a device of a library with the array API.

The steps of a stack's restoration are written in that API. On `CPU` the costly ones are compiled
loops instead, and tests hold each equal to its plain form.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from napari_surelet.numerics import volumes
from napari_surelet.numerics.arrays import Indices, Pixels, Shape, even_parts
from napari_surelet.numerics.threads import for_each
from napari_surelet.numerics.volumes import NOWHERE
from napari_surelet.numerics.voxelwise import CACHED

Array: TypeAlias = Any
"""Of float32 or complex64, on some device."""
Filter: TypeAlias = Callable[[Array], Array]
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Device:
    """A library's namespace, one of its devices, and the one whose arrays numpy can read."""

    xp: Any
    place: Any
    host: Any

    @property
    def memory(self) -> int | None:
        """The bytes that a tile may take on it now, unless it shares the host's."""
        return None

    def run(self, job: Callable[["Device"], T]) -> T:
        """The result of a job that leaves nothing on the device."""
        return job(self)

    def put(self, array: NDArray[Any]) -> Array:
        return self.xp.asarray(np.require(array, requirements=["C", "W"]), device=self.place)

    def get(self, array: Array) -> Pixels:
        return np.asarray(self.xp.asarray(array, device=self.host))

    def take(self, volume: Array, places: Sequence[Indices]) -> Array:
        """The voxels at these indices along each axis."""
        for axis, line in enumerate(places):
            volume = self.xp.take(volume, self.put(line.clip(0)), axis=axis)
            if NOWHERE in line:
                found = (line != NOWHERE).reshape(-1, *[1] * (volume.ndim - 1 - axis))
                volume = volume * self.put(found.astype(np.float32))
        return volume

    def correlated(self, volume: Array, places: Sequence[Indices], taps: Sequence[Pixels]) -> Array:
        """The correlation of what `take` gives with the product of `taps`, where they all fit."""
        return self.correlation(volume.shape, places, taps)(volume)

    def correlation(
        self, shape: Shape, places: Sequence[Indices], taps: Sequence[Pixels]
    ) -> Filter:
        """`correlated`, prepared for volumes of a shape."""
        return self.separable(list(map(_band, shape, places, taps)))

    def separable(self, matrices: Sequence[Pixels]) -> Filter:
        """The product with a matrix along each axis."""
        own = list(map(self.put, matrices))

        def product(volume: Array) -> Array:
            for axis, matrix in enumerate(own):
                volume = self.along(axis, matrix, volume)
            return volume

        return product

    def along(self, axis: int, matrix: Array, volume: Array) -> Array:
        """The product of a matrix with each line along an axis."""
        if axis:
            return matrix @ volume if axis == 1 else volume @ matrix.T
        product = matrix @ self.xp.reshape(volume, (volume.shape[0], -1))
        return self.xp.reshape(product, (-1, *volume.shape[1:]))

    def pointwise(self, function: Callable[..., Sequence[Array]], *arrays: Array) -> Array:
        """The results of a function that treats each voxel by itself, along a new first axis."""
        return self.xp.stack(list(function(*arrays)))


def _band(size: int, line: Indices, taps: Pixels) -> Pixels:
    columns = sliding_window_view(line, len(taps))
    band = np.zeros((len(columns), size), np.float32)
    np.add.at(band, (np.arange(len(band))[:, None], columns), taps * (columns != NOWHERE))
    return band


class _Processor(Device):
    """Numpy, with compiled loops on the tile's threads."""

    def get(self, array: Array) -> Pixels:
        return np.asarray(array)

    def take(self, volume: Array, places: Sequence[Indices]) -> Array:
        return volumes.taken(volume, places)

    def correlation(
        self, shape: Shape, places: Sequence[Indices], taps: Sequence[Pixels]
    ) -> Filter:
        return partial(volumes.correlated, places=places, taps=taps)

    def pointwise(self, function: Callable[..., Sequence[Array]], *arrays: Array) -> Array:
        lines = [array.ravel() for array in arrays]
        out = np.empty((len(function(*(it[:1] for it in lines))), len(lines[0])), np.float32)

        def fill(part: slice) -> None:
            np.stack(function(*(it[part] for it in lines)), out=out[:, part])

        for_each(fill, even_parts(0, out.shape[1], CACHED))
        return out.reshape(-1, *arrays[0].shape)


CPU: Device = _Processor(np, "cpu", "cpu")
_current = ContextVar("device", default=CPU)


@contextmanager
def using(device: Device) -> Iterator[None]:
    """Make this the `current` device."""
    token = _current.set(device)
    try:
        yield
    finally:
        _current.reset(token)


def current() -> Device:
    """The device of the tile that this thread restores."""
    return _current.get()
