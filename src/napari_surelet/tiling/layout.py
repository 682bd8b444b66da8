"""What each axis of an image means: space, channel, or frames that share a recipe."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from napari_surelet.metadata.axes import CHANNELS
from napari_surelet.numerics.arrays import Region, Shape

T = TypeVar("T")


class Position(NamedTuple):
    """One plane or stack of an image, by the flat numbers of its channel and of its frame."""

    channel: int
    frame: int


@dataclass(frozen=True)
class Layout:
    """The axes of an image: a letter and a length for each."""

    axes: str
    shape: Shape
    space: str
    """The axes that are restored together, in ZYX order. Tiles have their axes in this order."""
    colour: bool = False
    """Whether a tile has all the samples along S, as its first axis. They count as one channel."""

    @cached_property
    def extent(self) -> Shape:
        """The shape of one plane or stack."""
        return tuple(self.shape[self.axes.index(letter)] for letter in self.space)

    @property
    def channels(self) -> int:
        """The number of channels, each of which gets its own recipe."""
        return math.prod(self.shape[axis] for axis in self._channel_axes)

    @cached_property
    def colours(self) -> list[Shape]:
        """The channels that are the samples of one colour image. Any other stands alone."""
        numbers = np.arange(self.channels).reshape([self.shape[it] for it in self._channel_axes])
        if "S" not in self.axes:
            return [(number,) for number in range(self.channels)]
        axis = self._channel_axes.index(self.axes.index("S"))
        rows = np.moveaxis(numbers, axis, -1).reshape(-1, numbers.shape[axis])
        return list(map(tuple, rows.tolist()))

    @property
    def frames(self) -> int:
        """The number of planes or stacks in each channel."""
        return math.prod(self.shape[axis] for axis in self._frame_axes)

    def index(self, position: Position, region: Region) -> Region:
        """Where a region of space lies in the array. Every axis is kept."""
        index = dict(zip(self._space_axes, region, strict=True))
        for axes, number in zip((self._channel_axes, self._frame_axes), position, strict=True):
            for axis in reversed(axes):
                number, place = divmod(number, self.shape[axis])
                index[axis] = slice(place, place + 1)
        return tuple(index.get(axis, slice(0, size)) for axis, size in enumerate(self.shape))

    def locate(self, index: Sequence[int]) -> tuple[Position, Shape]:
        """The position that an index of the array belongs to, and the index's spatial part."""
        numbers = []
        for axes in (self._channel_axes, self._frame_axes):
            number = 0
            for axis in axes:
                number = number * self.shape[axis] + index[axis]
            numbers.append(number)
        return Position(*numbers), tuple(index[axis] for axis in self._space_axes)

    def around(self, position: Position, count: int) -> list[Position]:
        """The same plane or stack at up to `count` time points before, and as many after."""
        if "T" not in self.axes:
            return []
        axis = self.axes.index("T")
        stride = math.prod(self.shape[it] for it in self._frame_axes if it > axis)
        now = position.frame // stride % self.shape[axis]
        times = range(max(now - count, 0), min(now + count + 1, self.shape[axis]))
        frames = (position.frame + (time - now) * stride for time in times if time != now)
        return [Position(position.channel, frame) for frame in frames]

    def spread(self, spatial: Sequence[T], others: Sequence[T]) -> tuple[T, ...]:
        """A value for each axis: from `spatial` on the spatial ones, else from `others`."""
        given = dict(zip(self._space_axes, spatial, strict=True))
        return tuple(given.get(axis, other) for axis, other in enumerate(others))

    def block(self, sides: Shape) -> Shape:
        """The shape in the array of a tile with these sides."""
        others = (size if axis in self._tile_axes else 1 for axis, size in enumerate(self.shape))
        return self.spread(sides, list(others))

    def spatial(self, piece: NDArray[Any]) -> NDArray[Any]:
        """A view of ``array[index(...)]`` that has only the axes of a tile, in their order."""
        others = [*self._channel_axes, *self._frame_axes]
        return np.asarray(piece.transpose(*others, *self._tile_axes)[(0,) * len(others)])

    def native(self, raw: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `spatial`."""
        others = [*self._channel_axes, *self._frame_axes]
        return raw[(None,) * len(others)].transpose(np.argsort([*others, *self._tile_axes]))

    @cached_property
    def _space_axes(self) -> list[int]:
        return [self.axes.index(letter) for letter in self.space]

    @cached_property
    def _tile_axes(self) -> list[int]:
        return [self.axes.index(letter) for letter in "S" * self.colour + self.space]

    @cached_property
    def _channel_axes(self) -> list[int]:
        named = (axis for axis, letter in enumerate(self.axes) if letter in CHANNELS)
        return [axis for axis in named if axis not in self._tile_axes]

    @cached_property
    def _frame_axes(self) -> list[int]:
        return [a for a, letter in enumerate(self.axes) if letter not in CHANNELS + self.space]
