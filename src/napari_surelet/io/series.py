"""Axes beyond T, C, Z, Y, X and S, such as stage positions, make an image for each index."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import Fault
from napari_surelet.io.image import Image, with_channels
from napari_surelet.io.lazy import Reader, lazily, watched
from napari_surelet.metadata.axes import LETTERS
from napari_surelet.metadata.optics import ChannelInfo
from napari_surelet.numerics.arrays import Region, Shape, extent

MOST_IMAGES = 2**16


def split_series(
    read: Reader,
    files: Sequence[Path],
    sizes: Mapping[str, int],
    dtype: Any,
    grain: Sequence[int],
    name: str = "",
    channels: Sequence[ChannelInfo] = (),
    **calibration: Any,
) -> Iterator[tuple[dict[str, int], Image]]:
    """Each lazy image of a series, after its index along the further axes, which ends its name."""
    own = {axis: size for axis, size in sizes.items() if axis in tuple(LETTERS)}
    further = {axis: size for axis, size in sizes.items() if axis not in own}
    if (count := math.prod(further.values())) > MOST_IMAGES:
        raise Fault.OVER_LIMIT(
            f"it holds {count:,} images, over the limit of {MOST_IMAGES:,}; split it"
        )
    read, axes = watched(read, *files), "".join(own)
    grain = [side for axis, side in zip(sizes, grain, strict=False) if axis in own]
    for index in np.ndindex(*further.values()):
        place = dict(zip(further, index, strict=True))
        read_one = partial(_read_one, read, tuple(map(place.get, sizes)))
        data = lazily(read_one, list(own.values()), dtype, axes, grain)
        label = " ".join([name, *(f"{axis}{at}" for axis, at in place.items())]).strip()
        yield place, with_channels(Image(data, axes, name=label, **calibration), channels)


def from_frames(
    frame: Callable[[Shape], NDArray[Any]], region: Region, count: int, dtype: Any
) -> NDArray[Any]:
    """A region of an array, from the whole `frame` at each index along its first `count` axes."""
    pixels = np.empty(extent(region), dtype)
    indices = itertools.product(*(range(part.start, part.stop) for part in region[:count]))
    for place, index in zip(np.ndindex(pixels.shape[:count]), indices, strict=True):
        pixels[place] = frame(index)[region[count:]]
    return pixels


def _read_one(read: Reader, fixed: tuple[int | None, ...], region: Region) -> NDArray[Any]:
    free = iter(region)
    return read(tuple(next(free) if at is None else slice(at, at + 1) for at in fixed))
