"""A plain twin of the runtime for networks: whole maps, channels first, in double precision."""

import numpy as np

from napari_surelet.networks.architecture import INPUT, OUTPUT


def convolved(maps, kernel, layer, periodic):
    """Tap by tap. The taps are centred on each box of the stride, and part of a box counts."""
    sides, strides = np.array(maps.shape[1:]), np.broadcast_to(layer.stride, maps.ndim - 1)
    spans, counts = (np.array(layer.taps) - 1) * layer.dilation + 1, -(-sides // strides)
    margins = zip(np.maximum(spans - strides, 0) // 2, spans + strides, strict=True)
    maps = np.pad(maps, [(0, 0), *margins], "wrap" if periodic else "constant")
    total = 0
    for tap in np.ndindex(layer.taps):
        first = np.multiply(tap, layer.dilation)
        part = maps[:, *map(slice, first, first + counts * strides, strides)]
        total = total + np.tensordot(kernel[:, :, *tap], part, 1)
    return total


def upsampled(maps, kernel):
    taps = kernel.shape[2:]
    larger = np.zeros((len(kernel), *np.multiply(maps.shape[1:], taps)))
    for tap in np.ndindex(taps):
        places = (slice(first, None, step) for first, step in zip(tap, taps, strict=True))
        larger[:, *places] = np.tensordot(kernel[:, :, *tap], maps, 1)
    return larger


def stage_maps(architecture, arrays, context, stage, inputs, earlier):
    """All maps after one stage, given those that the `earlier` stage left."""
    arrays = {key: array.astype(float) for key, array in arrays.items()}
    code, maps = [*np.tanh(arrays["encoder"] @ [*context, 1]), 1], earlier | {INPUT: inputs}
    space = tuple(range(1, inputs.ndim))
    for name, layer in architecture.layers.items():
        source, kernel = maps[layer.source], arrays[f"{name}.kernel"][stage]
        if layer.pooled:
            source = source.mean(space, keepdims=True)
        if layer.transposed:
            sums = upsampled(source, kernel)
        else:
            sums = convolved(source, kernel, layer, architecture.periodic)
        if architecture.gains:
            sums *= np.expand_dims(1 + arrays[f"{name}.gain"][stage] @ code, space)
        sums += np.expand_dims(arrays[f"{name}.bias"][stage] @ code, space)
        sums = sums.clip(0) if layer.relu else sums
        if (skip := maps.get(layer.skip)) is not None:
            sums = sums[*map(slice, skip.shape)] + layer.skip_gain * skip
        maps[layer.target] = (
            sums[:, *map(slice, inputs.shape[1:])] if layer.target == OUTPUT else sums
        )
    return maps


def stage_output(architecture, arrays, context, stage, inputs, earlier, origin):
    """The output for an image that lies at `origin` in a larger one, and all maps."""
    shape, lattice = inputs.shape[1:], architecture.lattice
    shift, space = np.mod(origin, lattice), tuple(range(1, inputs.ndim))
    if architecture.periodic:
        placed = np.roll(inputs, shift, space)
    else:
        placed = np.pad(inputs, [(0, 0), *zip(shift, -(shift + shape) % lattice, strict=True)])
    maps = stage_maps(architecture, arrays, context, stage, placed, earlier)
    return np.roll(maps[OUTPUT], -shift, space)[:, *map(slice, shape)], maps
