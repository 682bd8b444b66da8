"""Names for the kinds of array that pass between modules, and regions of them."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import Fault

Pixels: TypeAlias = NDArray[np.float32]
Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.int64]
Response: TypeAlias = NDArray[np.complex64]
Shape: TypeAlias = tuple[int, ...]
Region: TypeAlias = tuple[slice, ...]
Margins: TypeAlias = tuple[tuple[int, int], ...]
"""The pixels before and after, along each axis."""


def even_parts(start: int, stop: int, longest: int) -> list[slice]:
    """The fewest slices, of nearly equal length up to `longest`, from `start` to `stop`."""
    count = -(-(stop - start) // longest)
    edges = [start + (stop - start) * i // count for i in range(count + 1)]
    return [slice(*ends) for ends in itertools.pairwise(edges)]


def fitting_shape(shape: Shape, pixels: int) -> Shape:
    """The most nearly cubic part of `shape` that holds no more than `pixels`."""
    side, left = max(shape), float(pixels)
    for done, size in enumerate(sorted(shape)):
        share = math.floor(left ** (1 / (len(shape) - done)) + 1e-9)
        if size > share:
            side = share
            break
        left /= size
    return tuple(min(size, side) for size in shape)


def extent(region: Region) -> Shape:
    """The shape of a region."""
    return tuple(part.stop - part.start for part in region)


def everywhere(shape: Shape) -> Region:
    """The region that covers an array."""
    return tuple(slice(0, size) for size in shape)


def within(region: Region, outer: Region) -> Region:
    """A region, counted from the corner of another."""
    return shifted_region(region, [-part.start for part in outer])


def shifted_region(region: Region, offsets: Sequence[int]) -> Region:
    """A region moved along each axis."""
    return tuple(slice(p.start + by, p.stop + by) for p, by in zip(region, offsets, strict=True))


def grown(region: Region, margin: Sequence[int], shape: Shape) -> Region:
    """A region with a margin, as far as an array of this shape reaches."""
    sides = zip(region, margin, shape, strict=True)
    return tuple(slice(max(it.start - n, 0), min(it.stop + n, size)) for it, n, size in sides)


def central(kernel: NDArray[Any], reaches: Sequence[int]) -> NDArray[Any]:
    """The part of an odd-sized array that is within so many pixels of its middle."""
    cuts = np.maximum(np.array(kernel.shape) // 2 - reaches, 0)
    return kernel[tuple(map(slice, cuts, kernel.shape - cuts))]


def wrapped(array: NDArray[Any], axis: int, start: int, stop: int) -> NDArray[Any]:
    """A range along an axis of a periodic array. It is a view if it lies within one period."""
    size, before = array.shape[axis], (slice(None),) * axis
    periods = range(start - start % size, stop, size)
    parts = [array[*before, max(start - at, 0) : stop - at] for at in periods]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


def mirrored(array: NDArray[Any], margins: Margins) -> NDArray[Any]:
    """As ``np.pad(array, margins, "symmetric")``, whose set-up takes longer than a small copy."""
    sides = list(zip(array.shape, margins, strict=True))
    if any(max(more) > size for size, more in sides):
        return np.pad(array, margins, "symmetric")
    out = np.empty([before + size + after for size, (before, after) in sides], array.dtype)
    out[tuple(slice(before, before + size) for size, (before, _) in sides)] = array
    for axis, (size, (before, after)) in enumerate(sides):
        lines, end = out.swapaxes(0, axis), before + size
        lines[:before], lines[end:] = (
            lines[before : 2 * before][::-1],
            lines[end - after : end][::-1],
        )
    return out


def as_array(name: str, value: object) -> NDArray[Any]:
    """An argument as a numpy array."""
    try:
        return np.asarray(value)
    except (TypeError, ValueError) as error:
        raise Fault.INVALID(f"{name} is not an array of numbers: {error}") from error
