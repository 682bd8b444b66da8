"""Evaluate a network of one stage on a volume, on any device."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from napari_surelet.networks.architecture import INPUT, OUTPUT, Layer
from napari_surelet.networks.catalog import ARCHITECTURES, stored
from napari_surelet.networks.run import NetworkRun
from napari_surelet.networks.weights import StageWeights, conditioned, unpacked
from napari_surelet.numerics.arrays import Floats, Shape
from napari_surelet.numerics.devices import CPU, Array, Device


def evaluated(
    name: str, context: Floats, inputs: Callable[[], Array], origin: Shape, device: Device
) -> Array:
    """Inputs and outputs have the axes (channel, *space). `origin` is as for `NetworkRun`.

    The inputs are made here, so that their memory is free after the first layer.
    """
    if device is not CPU:
        return _plain(name, context, inputs, origin, device)
    weights, maps = _packed(name, *context), inputs()
    run = NetworkRun(ARCHITECTURES[name], maps.shape[1:], origin)
    run.feed(weights, maps)
    del maps
    run.hidden_layers(weights)
    return run.outputs(weights)


@lru_cache(maxsize=4)
def _packed(name: str, *context: float) -> StageWeights:
    return conditioned(ARCHITECTURES[name], stored(name), context)[0]


@lru_cache(maxsize=4)
def _put(name: str, device: Device, *context: float) -> dict[str, list[Array]]:
    """Each layer's kernel, with the axes (*taps, input, output), and its bias."""
    (weights,) = unpacked(ARCHITECTURES[name], stored(name), context)
    return {
        key: [
            device.put(it.astype("float32")) for it in (np.moveaxis(kernel, (0, 1), (-1, -2)), bias)
        ]
        for key, (kernel, bias) in weights.items()
    }


def _plain(
    name: str, context: Floats, inputs: Callable[[], Array], origin: Shape, device: Device
) -> Array:
    """Each tap is a product with a matrix, on maps that have their channels last."""
    xp, network = device.xp, ARCHITECTURES[name]
    maps = {INPUT: xp.permute_dims(inputs(), (1, 2, 3, 0))}
    shape, shift = maps[INPUT].shape[:-1], np.mod(origin, network.lattice).tolist()
    after = (-np.add(shift, shape) % network.lattice).tolist()
    maps[INPUT] = _padded(maps[INPUT], shift, after, device)
    layers, weights = [*network.layers.items()], _put(name, device, *context)
    for number, (key, layer) in enumerate(layers, 1):
        kernel, bias = weights[key]
        apply = _upsampled if layer.transposed else _convolved
        sums = apply(maps[layer.source], kernel, layer, device)
        sums += bias
        sums = xp.clip(sums, min=0.0) if layer.relu else sums
        if layer.skip in maps:
            sums += layer.skip_gain * maps[layer.skip]
        maps[layer.target] = sums
        needed = {OUTPUT}.union(*((it.source, it.skip) for _, it in layers[number:]))
        maps = {key: value for key, value in maps.items() if key in needed}
    image = (slice(at, at + size) for at, size in zip(shift, shape, strict=True))
    return xp.permute_dims(maps[OUTPUT][*image, :], (3, 0, 1, 2))


def _padded(maps: Array, before: list[int], after: list[int], device: Device) -> Array:
    if not any(before + after):
        return maps
    sides = list(zip(before, maps.shape, after, strict=False))
    shape = (*map(sum, sides), maps.shape[-1])
    padded = device.xp.zeros(shape, dtype=maps.dtype, device=device.place)
    padded[*(slice(start, start + size) for start, size, _ in sides), :] = maps
    return padded


def _convolved(maps: Array, kernel: Array, layer: Layer, device: Device) -> Array:
    sides, strides = maps.shape[:-1], layer.strides
    after = (np.subtract(layer.spans, strides) - layer.padding).clip(0).tolist()
    maps, total = _padded(maps, list(layer.padding), after, device), 0
    for tap in np.ndindex(layer.taps):
        axes = zip(np.multiply(tap, layer.dilation).tolist(), sides, strides, strict=True)
        part = (slice(first, first + size - stride + 1, stride) for first, size, stride in axes)
        total += maps[*part, :] @ kernel[*tap, ...]
    return total


def _upsampled(maps: Array, kernel: Array, layer: Layer, device: Device) -> Array:
    xp, sides = device.xp, maps.shape[:-1]
    matrix = xp.reshape(xp.permute_dims(kernel, (3, 0, 1, 2, 4)), (maps.shape[-1], -1))
    boxes = xp.reshape(maps @ matrix, (*sides, *layer.taps, -1))
    shape = np.multiply(sides, layer.taps).tolist()
    return xp.reshape(xp.permute_dims(boxes, (0, 3, 1, 4, 2, 5, 6)), (*shape, -1))
