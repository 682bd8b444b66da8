"""From a network's stored arrays to the weights that its kernels read.

All arrays but the encoder have the stages on their first axis. A matrix that is applied to the
context or to the code ends in a column of constants.

=================  ================================================
``encoder``        (code, context + 1)
``LAYER.kernel``   (stages, channels, channels of the source, *taps)
``LAYER.bias``     (stages, channels, code + 1)
``LAYER.gain``     Like the bias, if the architecture has gains
=================  ================================================
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_surelet.networks import direct, output, winograd
from napari_surelet.networks.architecture import INPUT, OUTPUT, Architecture, Layer
from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.numerics.vectors import LANES

StageWeights: TypeAlias = dict[str, Pixels]
"""The packed weights of each layer."""


def successor(name: str, *shipped: str) -> str:
    """The shipped network for one that a recipe names: that of the same kind, or else the first.

    A name is a kind and a number, as in "small-1".
    """
    kind = name.rpartition("-")[0]
    return next((other for other in shipped if other.rpartition("-")[0] == kind), shipped[0])


def conditioned(
    architecture: Architecture, arrays: Mapping[str, NDArray[Any]], context: ArrayLike = ()
) -> list[StageWeights]:
    """The `unpacked` weights of each stage, as the kernels read them."""
    return [
        {name: _packed(layer, *stage[name]) for name, layer in architecture.layers.items()}
        for stage in unpacked(architecture, arrays, context)
    ]


def unpacked(
    architecture: Architecture, arrays: Mapping[str, NDArray[Any]], context: ArrayLike
) -> list[dict[str, tuple[Floats, Floats]]]:
    """Each stage's kernels and biases, with the gains and biases that this context gives."""
    code = np.append(np.tanh(arrays["encoder"] @ np.append(context, 1.0)), 1)
    stages: list[dict[str, tuple[Floats, Floats]]] = [{} for _ in range(architecture.stages)]
    for name in architecture.layers:
        kernels, biases = arrays[f"{name}.kernel"].astype(float), arrays[f"{name}.bias"] @ code
        if architecture.gains:
            gains = 1 + arrays[f"{name}.gain"] @ code
            kernels *= np.expand_dims(gains, tuple(range(2, kernels.ndim)))
        for stage, kernel, bias in zip(stages, kernels, biases, strict=True):
            stage[name] = kernel, bias
    return stages


def _packed(layer: Layer, kernel: Floats, bias: Floats) -> Pixels:
    """Hidden maps have whole vectors of channels, and the spare ones get weights of zero."""
    spare_outputs = 0 if layer.target == OUTPUT else -kernel.shape[0] % LANES
    spare_inputs = 0 if layer.source == INPUT else -kernel.shape[1] % LANES
    if spare_outputs or spare_inputs:
        kernel = np.pad(
            kernel, [(0, spare_outputs), (0, spare_inputs), *((0, 0) for _ in layer.taps)]
        )
        bias = np.pad(bias, (0, spare_outputs))
    if layer.target == OUTPUT:
        return output.pack(kernel, bias)
    return (
        winograd.pack(kernel, bias) if winograd.suits(layer) else direct.pack(layer, kernel, bias)
    )
