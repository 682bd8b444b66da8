"""The size of the tiles, and how many are in work at once, for an amount of memory."""

import ctypes
import math
import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import psutil
from dask.utils import format_bytes, parse_bytes
from numpy.typing import ArrayLike

from napari_surelet.errors import Fault, invalid
from napari_surelet.imaging.tiles import LEAST_GAP, Grid
from napari_surelet.numerics import gpus
from napari_surelet.numerics.arrays import Shape, fitting_shape
from napari_surelet.numerics.threads import thread_count
from napari_surelet.tiling.layout import Layout

# The memory that tiles are sized for unless the user states it. It does not depend on the machine,
# and so results on the CPU do not either.
DEFAULT_MEMORY = 2**30
# A plane or stack of more pixels than this is streamed, and its tiles leave room for doing so.
STREAMED_PIXELS, STREAMED_MEMORY = 2**25, 3 * 2**28
# Tiles are sized so that this many fit, unless one keeps the threads busy.
AT_ONCE = 2
# The most pixels in a tile, by number of dimensions. Larger ones would leave the processor's cache
# for little saving on halos.
MOST_PIXELS = {1: 2**22, 2: 2**20, 3: 2**24}
# An image of fewer pixels is not worth halving.
SHARED_PIXELS = 2**17
# Below this side nearly all the work would go into halos.
LEAST_SIDE = 32
# A threaded tile keeps about so many threads busy.
TILE_THREADS = 4
# Bytes for each voxel of a tile on a device, gap and all. See `benchmarks/device.py`.
DEVICE_BYTES = 260


class TileNeeds(NamedTuple):
    """The most that any `TileFunction` of an image asks for."""

    halo: Shape
    gap: int
    bytes_per_pixel: int
    threaded: bool = False


@dataclass(frozen=True)
class TilePlan:
    """The shape of the tiles, the most that may be in work, and where. None is no limit."""

    tile_shape: Shape
    threads: int | None
    device: str = "cpu"

    def threads_each(self, tiles: int) -> int:
        """How many of dask's threads there are for each of so many tiles."""
        return max(thread_count() // min(tiles, self.threads or tiles), 1)


def plan(
    layout: Layout,
    boundary: str,
    needs: TileNeeds,
    tile_shape: Shape | None,
    memory: int | None,
    device: str = "cpu",
) -> TilePlan:
    """Tiles of `tile_shape`, or else the largest of nearly equal size that fit in `memory`.

    Two fit, or one that is threaded. Beside a device two do, so that one is read or written while
    the other is restored.
    """
    extent, (halo, gap, bytes_per_pixel, threaded) = layout.extent, needs
    device = gpus.chosen(device, math.prod(extent)) if threaded else "cpu"
    alone, on_device = threaded and device == "cpu", gpus.named(device).memory
    if device != "cpu" and not on_device:
        bytes_per_pixel += DEVICE_BYTES

    def pixels(shape: Shape, gap: int = gap) -> int:
        if alone:
            window = np.add(shape, np.multiply(2, halo))
            return held_pixels(np.minimum(window, extent) if boundary == "auto" else window, halo)
        few = tuple(min(size, 3 * side) for size, side in zip(extent, shape, strict=True))
        return math.prod(axis[0].length for axis in Grid.over(few, shape, halo, boundary, gap).axes)

    def fits(shape: Shape) -> bool:
        on_host = (1 if alone else AT_ONCE) * bytes_per_pixel * pixels(shape) <= budget
        return on_host and DEVICE_BYTES * pixels(shape) <= (on_device or math.inf)

    free = psutil.virtual_memory().available // 2
    default = STREAMED_MEMORY if math.prod(extent) > STREAMED_PIXELS else DEFAULT_MEMORY
    budget = memory or (default if device == "cpu" else free)
    if tile_shape is None:
        most, halves = float(MOST_PIXELS[len(extent)]), layout.frames == 1 and not threaded
        # For a very wide PSF, use more memory and not tiles that are smaller than their halo.
        least = LEAST_SIDE if memory or on_device else max(LEAST_SIDE, 2 * max(halo))
        tile_shape = even_tiles(extent, most, halo, halves)
        while not fits(tile_shape) and max(tile_shape) > least:
            most *= 0.9
            tile_shape = even_tiles(extent, most, halo, halves)
    needed = bytes_per_pixel * pixels(tile_shape)
    # The smallest tiles may exceed a budget of a few megabytes by their gap.
    if memory and bytes_per_pixel * pixels(tile_shape, 0) > memory:
        need = f"one tile of {tile_shape} needs {format_bytes(needed)} with this PSF"
        text = "{memory} is {given} but {need}; allow more memory"
        raise Fault.OVER_LIMIT.naming(text, given=format_bytes(memory), need=need)
    if not memory and needed > psutil.virtual_memory().total:
        text = "one tile needs {need} with this PSF and these options, more than this machine has; "
        text += "pass {by_plane=True} or crop the image"
        raise Fault.OVER_LIMIT.naming(text, need=format_bytes(needed))
    threads = max((memory or free) // needed, 1)
    if alone:
        threads = min(threads, max(budget // needed, thread_count() // TILE_THREADS, 1))
    return TilePlan(tile_shape, threads if threads < thread_count() else None, device)


def held_pixels(window: ArrayLike, halo: Shape) -> int:
    """What a threaded tile's bytes are counted on. Few of its arrays reach far into its gap."""
    return int(np.prod(np.add(window, np.maximum(np.floor_divide(halo, 2), LEAST_GAP))))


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
    """The shape of nearly equal tiles of up to so many pixels.

    With `halves`, an image that would be one tile is two, for two cores.
    """
    sides = fitting_shape(extent, int(pixels))
    counts = [-(-size // side) for size, side in zip(extent, sides, strict=True)]
    longest = max(range(len(extent)), key=lambda axis: extent[axis] / (halo[axis] + 1))
    if halves and math.prod(extent) >= SHARED_PIXELS and extent[longest] >= 6 * halo[longest]:
        counts[longest] += max(counts) == 1
    return tuple(-(-size // count) for size, count in zip(extent, counts, strict=True))
