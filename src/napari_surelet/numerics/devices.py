"""Where a stack's arrays lie: in numpy, or on a device of a library with the array API.

The steps of a stack's restoration are written in that API. On `CPU` the costly ones are compiled
loops instead, and tests hold each equal to its plain form.
"""

import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from napari_surelet.errors import Fault, invalid
from napari_surelet.numerics import volumes
from napari_surelet.numerics.arrays import Indices, Pixels, even_parts
from napari_surelet.numerics.threads import in_parts
from napari_surelet.numerics.volumes import NOWHERE

Array: TypeAlias = Any
"""Of float32 or complex64, on some device."""

# So many voxels of a dozen arrays stay in the processor's cache.
CACHED = 2**15
# The share of a device's memory that a tile may take. The rest is for its allocator and a screen.
USABLE = 0.7


@dataclass(frozen=True, eq=False)
class Device:
    """A library's namespace, one of its devices, and the one whose arrays numpy can read."""

    xp: Any
    place: Any
    host: Any
    memory: int | None = None
    """The bytes that a tile may take on it, unless it shares the host's."""
    turn: AbstractContextManager[Any] = field(default_factory=threading.Lock)
    """Held by the tile that uses it. The other threads read and write theirs meanwhile."""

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
        for axis, (line, weights) in enumerate(zip(places, taps, strict=True)):
            columns = sliding_window_view(line, len(weights))
            band = np.zeros((len(columns), volume.shape[axis]), np.float32)
            np.add.at(
                band, (np.arange(len(band))[:, None], columns), weights * (columns != NOWHERE)
            )
            volume = self.along(axis, self.put(band), volume)
        return volume

    def along(self, axis: int, matrix: Array, volume: Array) -> Array:
        """The product of a matrix with each line along an axis."""
        if axis:
            return matrix @ volume if axis == 1 else volume @ matrix.T
        product = matrix @ self.xp.reshape(volume, (volume.shape[0], -1))
        return self.xp.reshape(product, (-1, *volume.shape[1:]))

    def pointwise(self, function: Callable[..., Sequence[Array]], *arrays: Array) -> Array:
        """The results of a function that treats each voxel by itself, along a new first axis."""
        return self.xp.stack(list(function(*arrays)))


class _Processor(Device):
    """Numpy, with compiled loops on the tile's threads."""

    def get(self, array: Array) -> Pixels:
        return np.asarray(array)

    def take(self, volume: Array, places: Sequence[Indices]) -> Array:
        return volumes.taken(volume, places)

    def correlated(self, volume: Array, places: Sequence[Indices], taps: Sequence[Pixels]) -> Array:
        return volumes.correlated(volume, places, taps)

    def pointwise(self, function: Callable[..., Sequence[Array]], *arrays: Array) -> Array:
        lines = [array.ravel() for array in arrays]
        out = np.empty((len(function(*(it[:1] for it in lines))), len(lines[0])), np.float32)
        parts = even_parts(0, out.shape[1], CACHED)

        def fill(some: slice) -> None:
            for part in parts[some]:
                np.stack(function(*(it[part] for it in lines)), out=out[:, part])

        in_parts(fill, len(parts))
        return out.reshape(-1, *arrays[0].shape)


CPU: Device = _Processor(np, "cpu", "cpu", turn=nullcontext())
_name = ContextVar("device", default="cpu")


def checked_name(device: object) -> str:
    """The name of a device that is at hand. A ``torch.device`` gives its own."""
    named(name := str(device).strip().lower())
    return name


@cache
def named(name: str) -> Device:
    """`CPU`, or one of torch's. That calls its own processor "cpu:0"."""
    if name == "cpu":
        return CPU
    if name.partition(":")[0] not in ("cuda", "mps", "cpu"):
        raise invalid("device", name, '"cpu", "cuda", "cuda:1" and so on, or "mps"')
    try:
        import torch
        from array_api_compat import torch as xp
    except ImportError as error:
        text = '{device} "{name}" needs torch; install the extra "gpu", or pass {device="cpu"}'
        raise Fault.MISSING_EXTRA.naming(text, name=name) from error
    try:
        place = torch.zeros(1, device=name).device
    except (AssertionError, RuntimeError) as error:
        text = 'torch finds no {device} "{name}" ({why}); check its driver, or pass {device="cpu"}'
        raise Fault.NOT_FOUND.naming(
            text, name=name, why=re.split(r"\.\s|\n", str(error))[0]
        ) from error
    if place.type == "cuda":
        return Device(xp, place, "cpu", int(USABLE * torch.cuda.mem_get_info(place)[1]))
    # Apple's device shares the host's memory, which the tiles are sized to anyway.
    return Device(xp, place, "cpu")


@contextmanager
def using(name: str) -> Iterator[None]:
    """Make this the `current` device."""
    token = _name.set(name)
    try:
        yield
    finally:
        _name.reset(token)


def current() -> Device:
    """The device of the tile that this thread restores."""
    return named(_name.get())
