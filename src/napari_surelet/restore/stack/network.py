"""The local weights of an iterate's elements, from a small 3-D U-Net.

Hidden maps have the axes (plane, row, column, channel), and are zero beyond the volume.
"""

import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from napari_surelet.arrays import Floats, Indices, Pixels, Shape, everywhere, shifted_region
from napari_surelet.compiled import compiled
from napari_surelet.restore.adaptive import weights
from napari_surelet.restore.adaptive.convolution import LINEAR, RECTIFIED
from napari_surelet.restore.adaptive.layers import affine, packed
from napari_surelet.restore.stack.elements import ELEMENTS, FEATURES, KNEE, Elements
from napari_surelet.restore.vectors import LANES, SUMS, larger, store

# Recipes hold this name, so the file of a released one never changes.
Name: TypeAlias = Literal["stack-1"]
# The voxels that the coarsest map's pixel spans.
LATTICE = (4, 8, 8)


class Layer(NamedTuple):
    """A convolution. With a `step` it takes boxes of that size, or `spreads` onto such boxes."""

    inputs: int
    outputs: int
    taps: Shape = (1, 1, 1)
    step: Shape = (1, 1, 1)
    spreads: bool = False


FLAT, DEEP, PAIRS = (1, 3, 3), (3, 1, 1), (2, 2, 2)
LAYERS = {
    "enter": Layer(FEATURES, 32, (3, 2, 2), (1, 2, 2)),
    "fine_flat": Layer(32, 32, FLAT),
    "fine_deep": Layer(32, 32, DEEP),
    "down": Layer(32, 48, PAIRS, PAIRS),
    "middle_flat": Layer(48, 48, FLAT),
    "middle_deep": Layer(48, 48, DEEP),
    "bottom": Layer(48, 48, PAIRS, PAIRS),
    "coarse_flat": Layer(48, 48, FLAT),
    "coarse_deep": Layer(48, 48, DEEP),
    "again_flat": Layer(48, 48, FLAT),
    "again_deep": Layer(48, 48, DEEP),
    "rise": Layer(48, 48, step=PAIRS, spreads=True),
    "later_flat": Layer(48, 48, FLAT),
    "later_deep": Layer(48, 48, DEEP),
    "up": Layer(48, 32, step=PAIRS, spreads=True),
    "last_flat": Layer(32, 32, FLAT),
    "last_deep": Layer(32, 32, DEEP),
    "leave": Layer(32, ELEMENTS, step=(1, 2, 2), spreads=True),
}


def weighted(seen: Elements, name: Name, context: Floats, origin: Shape) -> Pixels:
    """The weighted sum of the elements. `origin` ties the lattice to the image."""
    shape, arrays = seen.unit.shape, weights.stored(name)
    leads = [at % side for at, side in zip(origin, LATTICE, strict=True)]
    sides = [n + at + -(n + at) % side for n, at, side in zip(shape, leads, LATTICE, strict=True)]
    view, code = (
        shifted_region(everywhere(shape), leads),
        np.tanh(arrays["encoder"] @ [*context, 1]),
    )
    features = np.zeros((*sides, FEATURES), np.float32)
    for number, feature in enumerate(seen.features):
        features[view][..., number] = feature

    def run(layer: str, maps: Pixels, least: np.float32 = RECTIFIED) -> Pixels:
        bias = arrays[f"{layer}_film"] @ [*code, 1]
        return _applied(LAYERS[layer], arrays[layer], bias, least, maps)

    def block(layer: str, maps: Pixels) -> Pixels:
        maps += run(f"{layer}_deep", run(f"{layer}_flat", maps), LINEAR)
        return maps

    fine = block("fine", run("enter", features))
    del features
    middle = block("middle", run("down", fine))
    middle += run("rise", block("again", block("coarse", run("bottom", middle))), LINEAR)
    fine += run("up", block("later", middle), LINEAR)
    local, total = run("leave", block("last", fine), LINEAR)[view], seen.elements[0].copy()
    for number, element in enumerate(seen.elements):
        total += local[..., number] * element
    # This form of (t + hypot(t, knee)) / 2 keeps its precision far below zero.
    above = np.maximum(total, 0) + KNEE**2 / 2 / (np.sqrt(total**2 + KNEE**2) + abs(total))
    return np.asarray(seen.unit * above, np.float32)


def _applied(layer: Layer, kernel: Floats, bias: Floats, least: np.float32, maps: Pixels) -> Pixels:
    """A layer whose sums are at least `least`. The kernel has a row for each output."""
    sides = np.array(maps.shape[:3])
    if layer.spreads:
        boxes = maps.reshape(-1, layer.inputs) @ kernel.T.astype(np.float32)
        boxes += np.tile(bias, math.prod(layer.step)).astype(np.float32)
        boxes = boxes.reshape(*sides, *layer.step, -1).transpose(0, 3, 1, 4, 2, 5, 6)
        return boxes.reshape(*sides * layer.step, -1)
    # Each row is made in groups of `SUMS` pixels, the last of which may read beyond it.
    margins = np.subtract(layer.taps, layer.step) // 2
    maps = np.pad(
        maps, [*zip(margins, np.add(margins, (0, 0, SUMS * layer.step[2])), strict=True), (0, 0)]
    )
    strides = np.array(maps.strides) // maps.itemsize
    offsets = strides @ np.indices((*layer.taps, layer.inputs)).reshape(4, -1)
    out = np.empty((*sides // layer.step, layer.outputs), np.float32)
    _convolve(maps, strides[:3] * layer.step, offsets, packed(kernel, bias), least, out)
    return out


@compiled
def _convolve(
    maps: Pixels, steps: Indices, offsets: Indices, kernel: Pixels, least: np.float32, out: Pixels
) -> None:
    depth, height, width, channels = out.shape
    for z in range(depth):
        for y in range(height):
            for x in range(0, width, SUMS):
                source = z * steps[0] + y * steps[1] + x * steps[2]
                target = ((z * height + y) * width + x) * channels
                for c in range(0, channels, LANES):
                    sums = affine(kernel, c, maps, source, steps[2], offsets)
                    for n in range(SUMS):
                        if x + n < width:
                            store(out, target + n * channels + c, larger(sums[n], least))
