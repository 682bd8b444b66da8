"""Parts of an image: the region to estimate from, sizes in pixels, and boxes of them."""

from typing import Any

import numpy as np

from napari_surelet.errors import Fault, invalid
from napari_surelet.inputs.image import like_image, per_axis
from napari_surelet.metadata.axes import spatial_axes
from napari_surelet.numerics.arrays import Region, Shape
from napari_surelet.tiling import ImageSource
from napari_surelet.tiling.layout import Layout

# Halos would dwarf smaller tiles, and their number would swamp the scheduler.
LEAST_TILE_SIDE = 8


def resolve_region(region: Any, source: ImageSource) -> ImageSource:
    """The part of `source` to estimate from: the box around `region`, masked outside it."""
    if region is None:
        return source
    layout = source.layout
    if isinstance(region, tuple) and all(isinstance(part, slice) for part in region):
        order = spatial_axes(layout.axes)
        if len(region) not in (len(order), len(layout.axes)):
            text = "{region} has {count} slices; pass one for each spatial axis"
            raise Fault.MISMATCH.naming(text, count=len(region))
        parts = dict(zip(order if len(region) == len(order) else layout.axes, region, strict=True))
        box = [parts.get(letter, slice(None)) for letter in layout.axes]
        return source.cropped(resolve_box("region", tuple(box), layout.shape), None)
    inside = np.asarray(like_image("region", region, layout)) != 0
    if not inside.any():
        raise Fault.NO_PIXELS.naming(
            "{region} holds no pixel; make it True where the estimate is to be made"
        )
    box = []
    for axis, size in enumerate(inside.shape):
        used = np.flatnonzero(np.moveaxis(inside, axis, 0).reshape(size, -1).any(axis=1))
        box.append(slice(None) if size == 1 else slice(int(used[0]), int(used[-1]) + 1))
    return source.cropped(resolve_box("region", tuple(box), layout.shape), ~inside[tuple(box)])


def resolve_box(name: str, index: Any, shape: Shape) -> Region:
    """A slice with a start and a stop for each axis. A number stands for a slice of length 1."""
    parts = list(index) if isinstance(index, tuple) else [index]
    parts += [slice(None)] * (len(shape) - len(parts))
    try:
        ranges = [range(size)[part] for size, part in zip(shape, parts, strict=True)]
    except (IndexError, TypeError, ValueError) as error:
        raise Fault.INVALID(
            f"{name} is {index!r:.80}, which does not index shape {shape}"
        ) from error
    ranges = [range(each, each + 1) if isinstance(each, int) else each for each in ranges]
    if not all(each and each.step == 1 for each in ranges):
        raise invalid(name, index, "slices that hold pixels and have no step")
    return tuple(slice(each.start, each.stop) for each in ranges)


def resolve_resolution(resolution: Any, layout: Layout) -> tuple[float, ...] | None:
    """A width for each spatial axis, or None for the automatic one."""
    if resolution in ("auto", None):
        return None
    return tuple(map(float, per_axis("resolution", resolution, layout)))


def resolve_tile_shape(tile_shape: Any, layout: Layout) -> Shape | None:
    """A side for each spatial axis, or None for the default."""
    if tile_shape is None:
        return None
    sides = per_axis("tile_shape", tile_shape, layout)
    pairs = list(zip(sides, layout.extent, strict=True))
    if any(side < min(size, LEAST_TILE_SIDE) for side, size in pairs):
        raise invalid("tile_shape", tile_shape, f"sides of {LEAST_TILE_SIDE} or more")
    return tuple(int(min(side, size)) for side, size in pairs)
