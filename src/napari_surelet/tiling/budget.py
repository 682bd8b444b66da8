"""The size of the tiles, and how many are in work at once, for an amount of memory."""

import ctypes
import math
import sys
from dataclasses import dataclass

import psutil
from dask.utils import format_bytes, parse_bytes

from napari_surelet.errors import Fault, invalid
from napari_surelet.imaging.tiles import Grid
from napari_surelet.numerics.arrays import Shape, fitting_shape
from napari_surelet.numerics.threads import thread_count

# The memory that tiles are sized for unless the user states it. It does not depend on the machine,
# and so results do not either.
DEFAULT_MEMORY = 2**30
# A plane or stack of more pixels than this is streamed, and its tiles leave room for doing so.
STREAMED_PIXELS, STREAMED_MEMORY = 2**25, 3 * 2**28
# Tiles are sized so that this many fit.
AT_ONCE = 2
# The most pixels in a tile, by number of dimensions. Larger ones would leave the processor's cache
# for little saving on halos.
MOST_PIXELS = {1: 2**22, 2: 2**20, 3: 2**24}
# An image of fewer pixels is not worth halving.
SHARED_PIXELS = 2**17
# Below this side nearly all the work would go into halos.
LEAST_SIDE = 32
# The least side in gaps. For a widefield stack, such a tile may exceed the default memory.
GAPS = 3


@dataclass(frozen=True)
class TilePlan:
    """The shape of the tiles, and the most threads that may each hold one. None is no limit."""

    tile_shape: Shape
    threads: int | None


def threads_each(tiles: int) -> int:
    """How many of dask's threads there are for each of so many tiles."""
    return max(thread_count() // tiles, 1)


def plan(
    extent: Shape,
    halo: Shape,
    boundary: str,
    bytes_per_pixel: int,
    tile_shape: Shape | None,
    memory: int | None,
    gap: int = 0,
    halves: bool = True,
) -> TilePlan:
    """Tiles of `tile_shape`, or else the largest of nearly equal size that fit in `memory`.

    With `halves`, an image that would be one tile is two, for two cores.
    """

    def cost(shape: Shape, gap: int = gap) -> int:
        few = tuple(min(size, 3 * side) for size, side in zip(extent, shape, strict=True))
        grid = Grid.over(few, shape, halo, boundary, gap)
        return bytes_per_pixel * math.prod(axis[0].length for axis in grid.axes)

    if tile_shape is None:
        pixels = float(MOST_PIXELS[len(extent)])
        tile_shape = even_tiles(extent, pixels, halo, halves)
        default = STREAMED_MEMORY if math.prod(extent) > STREAMED_PIXELS else DEFAULT_MEMORY
        while AT_ONCE * cost(tile_shape) > (memory or default):
            # For a very wide PSF, use more memory and not tiles that are smaller than their halo.
            worthwhile = max(LEAST_SIDE, 2 * max(halo), GAPS * gap)
            if max(tile_shape) <= (LEAST_SIDE if memory else worthwhile):
                break
            pixels *= 0.9
            tile_shape = even_tiles(extent, pixels, halo, halves)
    needed = cost(tile_shape)
    # The smallest tiles may exceed a budget of a few megabytes by their gap.
    if memory and cost(tile_shape, 0) > memory:
        need = f"one tile of {tile_shape} needs {format_bytes(needed)} with this PSF"
        text = "{memory} is {given} but {need}; allow more memory"
        raise Fault.OVER_LIMIT.naming(text, given=format_bytes(memory), need=need)
    threads = max((memory or psutil.virtual_memory().available // 2) // needed, 1)
    return TilePlan(tile_shape, threads if threads < thread_count() else None)


def byte_count(memory: object) -> int:
    """An amount of memory, given as a number of bytes or as text."""
    try:
        count = parse_bytes(str(memory))
    except (ValueError, OverflowError, StopIteration):
        count = 0
    if count < 2**20:
        raise invalid("memory", memory, '1 MiB or more, in bytes or as in "500MB"')
    return count


def release_freed() -> None:
    """Give freed memory back to the system. glibc keeps it, in gaps that later tiles fit badly."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def even_tiles(extent: Shape, pixels: float, halo: Shape, halves: bool = True) -> Shape:
    """The shape of nearly equal tiles of up to so many pixels."""
    sides = fitting_shape(extent, int(pixels))
    counts = [-(-size // side) for size, side in zip(extent, sides, strict=True)]
    longest = max(range(len(extent)), key=lambda axis: extent[axis] / (halo[axis] + 1))
    if halves and math.prod(extent) >= SHARED_PIXELS and extent[longest] >= 6 * halo[longest]:
        counts[longest] += max(counts) == 1
    return tuple(-(-size // count) for size, count in zip(extent, counts, strict=True))
