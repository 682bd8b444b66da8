"""Axes beyond T, C, Z, Y, X and S, such as stage positions, make an image for each index."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import Fault
from napari_surelet.io.lazy import MOST_SERIES, Reader, lazily
from napari_surelet.metadata.axes import LETTERS
from napari_surelet.numerics.arrays import Region


def split(
    read: Reader, sizes: Mapping[str, int], dtype: Any, grain: Sequence[int] = ()
) -> Iterator[tuple[dict[str, int], str, Any]]:
    """For each image: its index along the further axes, its own axes, and its lazy pixels."""
    own = [name in tuple(LETTERS) for name in sizes]
    axes = "".join(name for name in sizes if name in tuple(LETTERS))
    further = {name: size for name, size in sizes.items() if name not in tuple(LETTERS)}
    if (count := math.prod(further.values())) > MOST_SERIES:
        raise Fault.OVER_LIMIT(
            f"it holds {count:,} images, over the limit of {MOST_SERIES:,}; split it"
        )
    grain = [side for side, kept in zip(grain, own, strict=False) if kept]
    for index in np.ndindex(*further.values()):
        place = dict(zip(further, index, strict=True))
        part = partial(_read_one, read, tuple(place.get(name) for name in sizes))
        yield place, axes, lazily(part, [sizes[axis] for axis in axes], dtype, axes, grain)


def label(name: str, place: Mapping[str, int]) -> str:
    """A name for one of those images."""
    return " ".join([name, *(f"{axis}{index}" for axis, index in place.items())]).strip()


def _read_one(read: Reader, fixed: tuple[int | None, ...], region: Region) -> NDArray[Any]:
    free = iter(region)
    return read(tuple(next(free) if at is None else slice(at, at + 1) for at in fixed))
