"""Make an image fit for tiles: in memory if it is small, and in suitable chunks if it is not."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
from dask import threaded

from napari_surelet.io import lazy
from napari_surelet.io.image import Image
from napari_surelet.metadata.axes import SPACE
from napari_surelet.numerics.arrays import fitting_shape
from napari_surelet.numerics.progress import Progress, resolve_progress
from napari_surelet.tiling.chunks import unpacked

# Chunks are unfit when the least of them that cover a tile hold this many tiles' worth of pixels.
UNFIT = 6
# The pixels in a usual tile, by its number of dimensions.
TILE_PIXELS = {1: 2**22, 2: 2**20, 3: 2**22}
MAPS = ("data", "variance", "mask")


def staged(
    image: Image, folder: str | os.PathLike[str] | None = None, progress: Progress | None = None
) -> Image:
    """The same image, ready to be restored in flat memory.

    A large volume that is stored as single planes, or a mosaic in thin compressed strips, would be
    held in memory or decoded many times. It is copied once to a temporary file instead, which goes
    when the image does. A small image is read into memory, and any other is left as it is.

    Parameters
    ----------
    folder
        Where the temporary file may lie. By default the system's temporary folder.
    progress
        Called with ``(stage, done, total)``. Raising from it cancels.

    References
    ----------
    [Large images](large-images.md#chunks) says which chunks need the copy.

    Examples
    --------
    >>> from napari_surelet import io, samples
    >>> image = io.Image(samples.filaments().observed, "YX", spacing={"Y": 0.065, "X": 0.065})
    >>> io.staged(io.read(io.write("cells.tif", image).path)).data.shape
    (512, 512)
    """
    axes, report = image.named_axes(), resolve_progress(progress)
    parent = None if folder is None else Path(folder)
    return replace(image, **{it: _staged(getattr(image, it), axes, parent, report) for it in MAPS})


def in_memory(image: Image) -> Image:
    """The image with numpy arrays."""
    return replace(image, **{it: _computed(getattr(image, it)) for it in MAPS})


def _computed(array: Any) -> Any:
    # Given a scheduler's name, dask would import `distributed` to look for a cluster.
    return array.compute(scheduler=threaded.get) if isinstance(array, da.Array) else array


def _staged(array: Any, axes: str, parent: Path | None, progress: Progress) -> Any:
    if not isinstance(array, da.Array) or array.size <= lazy.IN_MEMORY_PIXELS:
        return _computed(array)
    if array.ndim != len(axes) or not _unfit(array, axes):
        return array
    raw = unpacked(array, parent, progress)
    return lazy.lazily(raw, raw.shape, raw.dtype, axes)


def _unfit(array: Any, axes: str) -> bool:
    space = [axis for axis, letter in enumerate(axes) if letter in SPACE]
    pixels = TILE_PIXELS[len(space)]
    sides = fitting_shape(tuple(array.shape[axis] for axis in space), pixels)
    tile = dict(zip(space, sides, strict=True))
    covered = math.prod(max(side, tile.get(axis, 1)) for axis, side in enumerate(array.chunksize))
    return covered > UNFIT * pixels
