"""PSFs as layers: the kernel in a corner, and a varying PSF at the places where it holds."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_surelet.metadata.versioned import Fields
from napari_surelet.numerics.arrays import Floats, Pixels, Shape, central
from napari_surelet.plugin.layers.results import LOCAL_PSFS, METADATA_KEY, NewLayer, placed_at
from napari_surelet.plugin.snapshot import LayerSnapshot
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import VaryingPSF, grid_shape, width_range

KERNEL_KEY = "surelet_kernel"
"""In a PSF layer's metadata: the layer's own array, and the whole kernel that it was cut from."""
VARYING_KEY = "surelet_varying"
"""Likewise the `VaryingPSF` whose centre the layer shows, and its axes."""
# How many local PSFs are drawn along an axis where they change, and out to how many FWHMs.
COUNT, REACH = 5, 2.0
# 64 MiB in float32.
MOST_PIXELS = 2**24


def psf_layer(
    source: LayerSnapshot, channel: int, psf: PSF, space: str, facts: Fields, shown: bool
) -> NewLayer:
    """One channel's PSF, whose axes are `space`, as an inset in the corner of that channel.

    A stack's PSF is cut to fit in the stack, with its focus in the middle plane. A larger layer
    would stretch napari's sliders, even while it is hidden.
    """
    kernel, corner = psf.kernel(), source.channel_places[channel]
    reaches = {letter: size // 2 for letter, size in zip(space, kernel.shape, strict=True)}
    if len(space) == 3:
        middles = {letter: (source.sizes[letter] - 1) // 2 for letter in space}
        reaches = {letter: min(reaches[letter], middles[letter]) for letter in space}
        corner = corner | {"Z": middles["Z"] - reaches["Z"]}
    whole, axes, placement = _laid_out(source, kernel.astype(np.float32), space, corner, {})
    part, peak = central(whole, [reaches.get(letter, 0) for letter in axes]), float(kernel.max())
    metadata: dict[str, Any] = {METADATA_KEY: facts, KERNEL_KEY: (part, whole)}
    if isinstance(psf, VaryingPSF):
        metadata[VARYING_KEY] = psf, space
    options = {
        "name": f"{source.name} PSF {source.channel_names[channel]}".strip(),
        "metadata": metadata,
        "rgb": False,
        "visible": shown and not isinstance(psf, VaryingPSF),
        "colormap": source.appearance["colormap"],
        "contrast_limits": (0, peak),
    }
    return NewLayer(part, options | placement)


def whole_data(data: Any, metadata: Mapping[str, Any]) -> Any:
    """A layer's data, or the whole kernel that `psf_layer` cut them from."""
    part, whole = metadata.get(KERNEL_KEY, (None, None))
    return whole if data is part else data


def local_psfs_layer(
    source: LayerSnapshot, channel: int, psf: VaryingPSF, space: str, shown: bool
) -> NewLayer:
    """A grid of enlarged PSFs over one channel, whose PSF has the axes `space`."""
    pixels, zoom, first = drawn(psf, tuple(source.sizes[letter] for letter in space))
    corner = source.channel_places[channel] | dict(zip(space, first, strict=True))
    zooms = dict(zip(space, zoom, strict=True))
    pixels, _, placement = _laid_out(source, pixels, space, corner, zooms)
    options = {
        "name": f"{source.name} local PSFs {source.channel_names[channel]}".strip(),
        "metadata": {METADATA_KEY: {LOCAL_PSFS: source.name}},
        "rgb": False,
        "visible": shown,
        "colormap": "magma",
        "blending": "additive",
        "contrast_limits": (0, 1),
    }
    return NewLayer(pixels, options | placement)


def drawn(psf: VaryingPSF, extent: Shape) -> tuple[Pixels, Floats, Floats]:
    """An array of local PSFs of peak 1, with its pixel size and first pixel in the image's."""
    counts, size = np.where(np.array(grid_shape(psf)) > 1, COUNT, 1), np.array(extent)
    counts[-2:] = counts[-2:].max()
    counts = np.minimum(counts, np.maximum(size // 3, 1))
    # Each PSF needs `sides` pixels, and is enlarged to fill its cell of the grid.
    sides = 2 * np.ceil(REACH * np.array(width_range(psf)[1])) + 1
    zoom = np.full(len(size), max((size / counts / sides).min(), 1))
    shape = np.where(counts > 1, size / zoom, np.minimum(size / zoom, sides))
    # In a wide stack the PSFs are enlarged more laterally than in depth.
    extra = max(math.sqrt(shape.prod() / MOST_PIXELS), 1)
    zoom[-2:], shape[-2:] = zoom[-2:] * extra, shape[-2:] / extra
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


def _laid_out(
    source: LayerSnapshot,
    pixels: Pixels,
    space: str,
    corner: Mapping[str, float],
    zoom: Mapping[str, float],
) -> tuple[Pixels, str, dict[str, Any]]:
    """Pixels with the axes `space` as a layer over the source: its data, axes and placement."""
    axes = source.axes[: len(source.placement["scale"])]
    placement = placed_at(source, [corner.get(letter, 0) for letter in axes])
    placement["scale"] = placement["scale"] * [zoom.get(letter, 1) for letter in axes]
    # A layer without the leading axis shows at every time point.
    if axes.startswith("T") and len(axes) > 2:
        axes = axes[1:]
        placement = {
            **{key: placement[key][1:] for key in ("scale", "translate", "units", "axis_labels")},
            **{key: placement[key][1:, 1:] for key in ("rotate", "affine")},
            # The shear lists an upper triangle row by row.
            "shear": placement["shear"][len(axes) :],
        }
    pixels = pixels.transpose([space.index(letter) for letter in axes if letter in space])
    others = [axis for axis, letter in enumerate(axes) if letter not in space]
    return np.expand_dims(pixels, others), axes, placement
