"""Any `Architecture` in torch: its trainable parameters, and the twin of the product's runtime."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from napari_surelet.networks.architecture import INPUT, OUTPUT, Architecture, Layer
from napari_surelet.networks.run import NetworkRun
from napari_surelet.networks.weights import conditioned

Weights = dict[str, Tensor]
"""The arrays that `networks.weights` describes."""

# The last layer starts so much smaller than the others, so that a new network changes little.
OUTPUT_SCALE = 0.04
# The hidden layers convolve in half the time where the processor has this type, and far more slowly
# where it has not.
HIDDEN_TYPE = torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


class Parameters(nn.Module):
    """A network's parameters. Kernels are matrices, one for each stage, since Muon needs that.

    Given the order of the context for a transposed image, they are tied so that the network
    commutes with transposition. That swaps the halves of the code and of each hidden map.
    """

    def __init__(self, architecture: Architecture, transposed_context: Sequence[int] = ()) -> None:
        super().__init__()
        self.architecture, self.transposed_context = architecture, transposed_context
        bound = 1 / math.sqrt(max(architecture.context, 1))
        shape = architecture.code, architecture.context + 1
        self.encoder = nn.Parameter(torch.empty(shape).uniform_(-bound, bound))
        self.kernels = nn.ModuleDict()
        self.biases, self.gains = nn.ParameterDict(), nn.ParameterDict()
        for name, layer in architecture.layers.items():
            inputs, stages = architecture.source_channels[name], architecture.stages
            terms = inputs if layer.transposed else inputs * math.prod(layer.taps)
            scale = (OUTPUT_SCALE if layer.target == OUTPUT else 1) / math.sqrt(terms)
            shape = layer.channels, inputs * math.prod(layer.taps)
            self.kernels[name] = nn.ParameterList(scale * torch.randn(shape) for _ in range(stages))
            for part in (self.biases, self.gains) if architecture.gains else (self.biases,):
                part[name] = torch.zeros(stages, layer.channels, architecture.code + 1)

    def hidden_kernels(self) -> list[nn.Parameter]:
        names = [name for name, layer in self.architecture.layers.items() if layer.target != OUTPUT]
        return [kernel for name in names for kernel in self.kernels[name]]

    def forward(self) -> Weights:
        weights = {"encoder": self.encoder}
        for name, layer in self.architecture.layers.items():
            kernels = torch.stack([*self.kernels[name]])
            weights[f"{name}.kernel"] = kernels.unflatten(2, (-1, *layer.taps))
            weights[f"{name}.bias"] = self.biases[name]
            if self.architecture.gains:
                weights[f"{name}.gain"] = self.gains[name]
        if self.transposed_context:
            return {key: self._tied(key, array) for key, array in weights.items()}
        return weights

    def _tied(self, key: str, array: Tensor) -> Tensor:
        """An array plus its twin for the transposed image. Random ones keep their variance."""
        if key == "encoder":
            return (array + _swapped(array, 0)[:, [*self.transposed_context, -1]]) / math.sqrt(2)
        name, _, part = key.partition(".")
        layer = self.architecture.layers[name]
        twin = array if layer.target == OUTPUT else _swapped(array, 1)
        if part != "kernel":
            return (array + torch.cat([_swapped(twin[..., :-1], 2), twin[..., -1:]], 2)) / 2
        return (array + (twin if layer.source == INPUT else _swapped(twin, 2)).mT) / math.sqrt(2)


def _swapped(tensor: Tensor, axis: int) -> Tensor:
    return tensor.roll(tensor.shape[axis] // 2, axis)


def stage_of(weights: Weights, stage: int) -> Weights:
    return {key: array if key == "encoder" else array[stage] for key, array in weights.items()}


def run_stage(
    architecture: Architecture,
    weights: Weights,
    context: Tensor,
    maps: Mapping[str, Tensor],
    hidden_type: torch.dtype = torch.float32,
) -> dict[str, Tensor]:
    """All maps after one stage. They have the axes (example, channel, *space).

    `maps` has the input, in whole cells of the lattice, and what the last stage left.
    """
    maps, ndim = dict(maps), maps[INPUT].ndim - 2
    layout = torch.channels_last if ndim == 2 else torch.channels_last_3d
    code = _affine(weights["encoder"], context).tanh()
    for name, layer in architecture.layers.items():
        dtype = torch.float32 if layer.target == OUTPUT else hidden_type
        source = maps[layer.source].contiguous(memory_format=layout)
        if layer.pooled:
            source = source.mean([*range(2, source.ndim)], keepdim=True)
        kernel = weights[f"{name}.kernel"].to(dtype)
        sums = _convolved(source.to(dtype), kernel, layer, architecture.periodic)
        everywhere = (..., *(None,) * ndim)
        if architecture.gains:
            sums = sums * (1 + _affine(weights[f"{name}.gain"], code))[everywhere]
        sums = sums + _affine(weights[f"{name}.bias"], code)[everywhere]
        sums = sums.relu() if layer.relu else sums
        if layer.skip in maps:
            sums = sums.add(maps[layer.skip], alpha=layer.skip_gain)
        maps[layer.target] = sums
    return maps


def _affine(matrix: Tensor, rows: Tensor) -> Tensor:
    return rows @ matrix[:, :-1].T + matrix[:, -1]


def _convolved(maps: Tensor, kernel: Tensor, layer: Layer, periodic: bool) -> Tensor:
    volume = len(layer.taps) == 3
    if layer.transposed:
        transposed = functional.conv_transpose3d if volume else functional.conv_transpose2d
        return transposed(maps, kernel.transpose(0, 1), stride=layer.strides)
    for axis, before in enumerate(layer.padding):
        after = max(layer.spans[axis] - layer.strides[axis] - before, 0)
        maps = _padded(maps, axis + 2, before, after, periodic)
    if volume and layer.strides == (1, 1, 1) and layer.taps[1:] == (1, 1):
        # Torch takes several times as long for this as a volume.
        lines = functional.conv2d(maps.flatten(3), kernel.flatten(3), dilation=layer.dilation)
        return lines.unflatten(3, maps.shape[3:])
    convolve = functional.conv3d if volume else functional.conv2d
    return convolve(maps, kernel, stride=layer.strides, dilation=layer.dilation)


def _padded(maps: Tensor, axis: int, before: int, after: int, periodic: bool) -> Tensor:
    if not before + after:
        return maps
    if periodic:
        start = maps.narrow(axis, maps.shape[axis] - before, before)
        return torch.cat([start, maps, maps.narrow(axis, 0, after)], axis)
    return functional.pad(maps, [0, 0] * (maps.ndim - 1 - axis) + [before, after])


def check_against_product(architecture: Architecture, arrays: Mapping[str, np.ndarray]) -> None:
    """Raise unless the product makes the same of random inputs as torch does, with these arrays."""
    rng, shape = np.random.default_rng(0), tuple(4 * side for side in architecture.lattice)
    context = rng.normal(size=architecture.context).astype(np.float32)
    weights = {key: torch.tensor(array, dtype=torch.float32) for key, array in arrays.items()}
    run, maps = NetworkRun(architecture, shape, (0,) * len(shape)), {}
    last = [*architecture.layers.values()][-1].target
    for stage, packed in enumerate(conditioned(architecture, arrays, context)):
        inputs = rng.standard_normal((architecture.inputs, *shape), np.float32)
        maps[INPUT] = torch.tensor(inputs[None])
        maps = run_stage(architecture, stage_of(weights, stage), torch.tensor(context[None]), maps)
        run.feed(packed, inputs)
        run.hidden_layers(packed)
        result = run.outputs(packed) if last == OUTPUT else np.moveaxis(run.map(last), -1, 0)
        np.testing.assert_allclose(result, maps[last][0], atol=1e-4 * abs(result).max())
