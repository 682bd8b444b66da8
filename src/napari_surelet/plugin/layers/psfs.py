"""A layer that draws a varying PSF, enlarged, at the places where it holds."""

import itertools
import math

import numpy as np

from napari_surelet.numerics.arrays import Floats, Pixels, Shape, central
from napari_surelet.plugin.layers.results import (
    LOCAL_PSFS,
    METADATA_KEY,
    NewLayer,
    laid_out,
    placed_at,
)
from napari_surelet.plugin.snapshot import LayerSnapshot
from napari_surelet.psf.varying import VaryingPSF, grid_shape, width_range

# The PSFs along an axis where it changes, and how far each is drawn in FWHMs.
COUNT, REACH = 5, 2.0
# 64 MiB in float32.
MOST_PIXELS = 2**24


def local_psfs_layer(
    source: LayerSnapshot, channel: int, psf: VaryingPSF, space: str, shown: bool
) -> NewLayer:
    """For the channel of this number, whose PSF has the axes `space`."""
    pixels, zoom, first = drawn(psf, tuple(source.sizes[letter] for letter in space))
    axes = source.axes[: len(source.placement["scale"])]
    corner = dict[str, float](source.channel_places[channel])
    zooms = np.array([zoom[space.index(letter)] if letter in space else 1 for letter in axes])
    corner |= dict(zip(space, first, strict=True))
    placement = placed_at(source, [corner.get(letter, 0) for letter in axes])
    placement["scale"] = zooms * placement["scale"]
    pixels, _, placement = laid_out(pixels, space, axes, placement)
    options = {
        "name": f"{source.name} local PSFs {source.channel_names[channel]}".strip(),
        "metadata": {METADATA_KEY: {LOCAL_PSFS: source.name}},
        "rgb": False,
        "visible": shown,
        "colormap": "magma",
        "blending": "additive",
        "contrast_limits": (0, 1),
        **placement,
    }
    return NewLayer(pixels, options, (0, 1))


def drawn(psf: VaryingPSF, extent: Shape) -> tuple[Pixels, Floats, Floats]:
    """PSFs of peak 1 in an array, the image's pixels for each of its own, and where it begins."""
    counts, size = np.where(np.array(grid_shape(psf)) > 1, COUNT, 1), np.array(extent)
    counts[-2:] = counts[-2:].max()
    counts = np.minimum(counts, np.maximum(size // 3, 1))
    sides = 2 * np.ceil(REACH * np.array(width_range(psf)[1])) + 1
    zoom = np.full(len(size), max((size / counts / sides).min(), 1))
    shape = np.where(counts > 1, size / zoom, np.minimum(size / zoom, sides))
    # In a wide stack the PSFs are enlarged more laterally than in depth.
    more = max(math.sqrt(shape.prod() / MOST_PIXELS), 1)
    zoom[-2:], shape[-2:] = zoom[-2:] * more, shape[-2:] / more
    canvas = np.zeros(np.maximum(shape + 1e-9, 1).astype(int), np.float32)
    first = (size - 1 - zoom * (np.array(canvas.shape) - 1)) / 2
    reach = (canvas.shape // counts - 1) // 2
    axes = zip(counts, canvas.shape, strict=True)
    middles = (((np.arange(count) + 0.5) * side / count).astype(int) for count, side in axes)
    for middle in map(np.array, itertools.product(*middles)):
        kernel = central(psf.at(first + middle * zoom).kernel(), reach.tolist())
        corner = middle - np.array(kernel.shape) // 2
        canvas[tuple(map(slice, corner, corner + kernel.shape))] = kernel / kernel.max()
    return canvas, zoom, first
