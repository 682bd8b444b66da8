"""The local weights of an iterate's elements, from a small 3-D U-Net.

Hidden maps have the axes (plane, row, column, channel), and are zero beyond the volume.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_surelet.networks import weights
from napari_surelet.networks.convolution import LINEAR, RECTIFIED
from napari_surelet.networks.layers import affine, packed
from napari_surelet.numerics.arrays import (
    Floats,
    Indices,
    Pixels,
    Shape,
    even_parts,
    everywhere,
    shifted_region,
)
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.threads import in_parts
from napari_surelet.numerics.vectors import LANES, SUMS, larger, load, store
from napari_surelet.restore.stack.elements import ELEMENTS, FEATURES, KNEE, Elements

# The voxels that the coarsest map's pixel spans.
LATTICE = (4, 8, 8)
# A layer makes so many planes at a time, whose inputs then stay in the cache.
AT_ONCE = 4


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


def weighted(seen: Elements, name: str, context: Floats, origin: Shape) -> Pixels:
    """The weighted sum of the elements. `origin` ties the lattice to the image.

    The features are used up, to spare their memory.
    """
    shape, arrays = seen.unit.shape, weights.stored(name)
    leads = [at % side for at, side in zip(origin, LATTICE, strict=True)]
    sides = [n + at + -(n + at) % side for n, at, side in zip(shape, leads, LATTICE, strict=True)]
    view = shifted_region(everywhere(shape), leads)
    code = np.tanh(arrays["encoder"] @ [*context, 1])

    def packed_features() -> Pixels:
        maps = np.zeros((*sides, FEATURES), np.float32)
        in_parts(lambda z: np.stack([it[z] for it in seen.features], -1, maps[view][z]), shape[0])
        seen.features.clear()
        return maps

    def run(key: str, maps: Pixels, onto: Pixels | None = None) -> Pixels:
        """A layer's rectified maps, or else its plain sums added `onto` others."""
        layer, bias = LAYERS[key], arrays[f"{key}_film"] @ [*code, 1]
        if layer.spreads:
            assert onto is not None
            return _spread(layer, arrays[key], bias, maps, onto)
        return _convolved(layer, packed(arrays[key], bias), maps, onto)

    def block(key: str, maps: Pixels) -> Pixels:
        return run(f"{key}_deep", run(f"{key}_flat", maps), maps)

    fine = block("fine", run("enter", packed_features()))
    middle = block("middle", run("down", fine))
    run("rise", block("again", block("coarse", run("bottom", middle))), middle)
    block("last", run("up", block("later", middle), fine))
    local = run("leave", fine, np.zeros((*sides, ELEMENTS), np.float32))[view]
    out = np.empty(shape, np.float32)
    in_parts(partial(_sum, local, tuple(seen.elements), seen.unit, out), len(out))
    return out


def _spread(layer: Layer, kernel: Floats, bias: Floats, maps: Pixels, onto: Pixels) -> Pixels:
    """The kernel has a row for each output of each voxel of a box."""
    matrix, (depth, height, width, _) = kernel.T.astype(np.float32), maps.shape
    biases, (deep, down, across) = np.resize(bias, len(kernel)).astype(np.float32), layer.step
    boxes = onto.reshape(depth, deep, height, down, width, across * layer.outputs)

    def job(part: slice) -> None:
        for z in range(part.start, part.stop):
            sums = maps[z].reshape(-1, layer.inputs) @ matrix + biases
            boxes[z] += sums.reshape(height, width, deep, down, -1).transpose(2, 0, 3, 1, 4)

    in_parts(job, depth)
    return onto


def _convolved(layer: Layer, kernel: Pixels, maps: Pixels, onto: Pixels | None) -> Pixels:
    (depth, height, width, _), step = maps.shape, layer.step
    deep, down, across = (np.subtract(layer.taps, step) // 2).tolist()
    shape = depth // step[0], height // step[1], width // step[2], layer.outputs
    out, least = (np.empty(shape, np.float32), RECTIFIED) if onto is None else (onto, LINEAR)
    # Each row is made in groups of `SUMS` pixels, the last of which may read beyond it.
    room = AT_ONCE * step[0] + 2 * deep, height + 2 * down, width + 2 * across + SUMS * step[2]
    strides = np.array([math.prod(room[1:]), room[2], 1]) * layer.inputs
    offsets = np.r_[strides, 1] @ np.indices((*layer.taps, layer.inputs)).reshape(4, -1)

    def job(part: slice) -> None:
        padded = np.zeros((*room, layer.inputs), np.float32)
        inside = padded[:, down : down + height, across : across + width]
        for planes in even_parts(part.start, part.stop, AT_ONCE):
            for z, plane in enumerate(inside, planes.start * step[0] - deep):
                plane[...] = maps[z] if 0 <= z < depth else 0
            # Cleared here, the planes are shared among the threads and stay in their caches.
            if onto is None:
                out[planes] = 0
            _convolve(padded, strides * step, offsets, kernel, least, out[planes])

    in_parts(job, len(out))
    return out


@compiled
def _sum(
    local: Pixels, elements: tuple[Pixels, ...], unit: Pixels, out: Pixels, planes: slice
) -> None:
    """Add the weighted elements to the first, and keep the sum softly above zero."""
    for z in range(planes.start, planes.stop):
        for y, x in np.ndindex(out.shape[1:]):
            total = elements[0][z, y, x]
            for n in range(ELEMENTS):
                total += local[z, y, x, n] * elements[n][z, y, x]
            # This form of (t + hypot(t, knee)) / 2 keeps its precision far below zero.
            rest = KNEE**2 / 2 / (math.sqrt(total**2 + KNEE**2) + abs(total))
            out[z, y, x] = unit[z, y, x] * (max(total, 0) + rest)


@compiled
def _convolve(
    maps: Pixels, steps: Indices, offsets: Indices, kernel: Pixels, least: np.float32, out: Pixels
) -> None:
    """Add sums that are at least `least` to `out`."""
    depth, height, width, channels = out.shape
    for z in range(depth):
        for y in range(height):
            for x in range(0, width, SUMS):
                source = z * steps[0] + y * steps[1] + x * steps[2]
                for c in range(0, channels, LANES):
                    sums = affine(kernel, c, maps, source, steps[2], offsets)
                    for n in range(SUMS):
                        if x + n < width:
                            at = ((z * height + y) * width + x + n) * channels + c
                            store(out, at, load(out, at) + larger(sums[n], least))
