"""A layer that draws a varying PSF, enlarged, at the places where it holds."""

import itertools

import numpy as np

from napari_surelet.arrays import Floats, Pixels, Shape, central
from napari_surelet.plugin.layers import METADATA_KEY, NewLayer, placed_at, without_first_axis
from napari_surelet.plugin.snapshot import LayerSnapshot
from napari_surelet.psf.varying import VaryingPSF, grid_shape, width_range

# The PSFs along an axis where it changes, and how far each is drawn in FWHMs.
COUNT, REACH = 5, 2.0


def local_psfs_layer(
    source: LayerSnapshot, channel: int, psf: VaryingPSF, space: str, shown: bool
) -> NewLayer:
    """For the channel of this number, whose PSF has the axes `space`."""
    pixels, zoom = drawn(psf, tuple(source.sizes[letter] for letter in space))
    axes, corner = source.axes[: len(source.placement["scale"])], source.channel_places[channel]
    zooms = np.array([zoom[space.index(letter)] if letter in space else 1 for letter in axes])
    placement = placed_at(source, (zooms - 1) / 2 + [corner.get(letter, 0) for letter in axes])
    placement["scale"] = zooms * placement["scale"]
    if axes.startswith("T") and len(axes) > 2:
        axes, placement = axes[1:], without_first_axis(placement)
    pixels = pixels.transpose([space.index(letter) for letter in axes if letter in space])
    others = [axis for axis, letter in enumerate(axes) if letter not in space]
    options = {
        "name": f"{source.name} local PSFs {source.channel_names[channel]}".strip(),
        "metadata": {METADATA_KEY: {"local_psfs": source.name}},
        "rgb": False,
        "visible": shown,
        "colormap": "magma",
        "blending": "additive",
        "contrast_limits": (0, 1),
        **placement,
    }
    return NewLayer(np.expand_dims(pixels, others), options, (0, 1))


def drawn(psf: VaryingPSF, extent: Shape) -> tuple[Pixels, Floats]:
    """An array of the field with PSFs of peak 1, and the image's pixels for each of its own."""
    varies, size = np.array(grid_shape(psf)) > 1, np.array(extent)
    counts = np.where(varies, COUNT, 1)
    counts[-2:] = counts[-2:].max()
    counts = np.minimum(counts, np.maximum(size // 3, 1))
    sides = 2 * np.ceil(REACH * np.array(width_range(psf)[1])) + 1
    zoom = np.maximum(size / counts / sides, 1)
    zoom[-2:] = zoom[-2:].min()
    canvas = np.zeros(np.floor(size / zoom + 1e-9).astype(int), np.float32)
    reach = (canvas.shape // counts - 1) // 2
    middles = (
        ((np.arange(n) + 0.5) * side / n).astype(int)
        for n, side in zip(counts, canvas.shape, strict=True)
    )
    for middle in map(np.array, itertools.product(*middles)):
        kernel = central(psf.at((middle + 0.5) * zoom - 0.5).kernel(), reach.tolist())
        first = middle - np.array(kernel.shape) // 2
        canvas[tuple(map(slice, first, first + kernel.shape))] = kernel / kernel.max()
    return canvas, zoom
