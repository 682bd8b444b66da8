"""Evaluate a network on one image."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from napari_surelet.networks import direct, output, winograd
from napari_surelet.networks.architecture import OUTPUT, Architecture, Layer
from napari_surelet.networks.weights import StageWeights
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.numerics.threads import in_parts
from napari_surelet.numerics.vectors import LANES, aligned

NO_SKIP = np.zeros(0, np.float32)


class NetworkRun:
    """The hidden maps for an image of one shape. A stage is `feed`, `hidden_layers` and `outputs`.

    The input and the output can be several times as large as those maps. A compiled loop that makes
    or uses them row by row takes its kernel's arguments from `first_layer` or `last_layer` instead.

    `origin` is the image's place in a larger one. The strides start from the corner of that, so
    overlapping tiles agree.
    """

    def __init__(self, architecture: Architecture, shape: Shape, origin: Shape) -> None:
        self.architecture, self.shape = architecture, shape
        self._layers, self._periodic = list(architecture.layers.items()), architecture.periodic
        shift = np.mod(origin, architecture.lattice)
        if self._periodic:
            shift, grid = shift % shape, np.array(shape)
        else:
            grid = shift + shape + -(shift + shape) % architecture.lattice
        # The layers work on a grid that holds the image `shift` pixels further on.
        self._shift, self._grid = tuple(shift.tolist()), tuple(grid.tolist())
        self._maps: dict[str, Pixels] = {}

    def feed(self, weights: StageWeights, inputs: Pixels) -> None:
        """Run the first layer on inputs with the axes (channel, *space)."""
        if inputs.shape != (expected := (self.architecture.inputs, *self.shape)):
            raise ValueError(f"the inputs have the shape {inputs.shape}, and not {expected}")
        plan, operands = self.first_layer(weights)
        source = np.asarray(inputs, np.float32).ravel()
        self._share(partial(direct.convolve, source, plan, operands), len(plan.reads))

    def first_layer(self, weights: StageWeights) -> tuple[direct.RowPlan, direct.Operands]:
        """The arguments for `direct.convolve_row`."""
        name, layer = self._layers[0]
        target, operands = self._operands(layer, weights[name], self._grid)
        padding = tuple(map(sum, zip(layer.padding, self._shift, strict=True)))
        source = (self.architecture.inputs, *self.shape)
        return direct.plan(layer, source, target, padding, self._periodic), operands

    def hidden_layers(self, weights: StageWeights) -> None:
        """Run the layers after the first, up to the one that writes the output."""
        for index, (name, layer) in enumerate(self._layers[1:], 1):
            if layer.target == OUTPUT:
                return
            self._convolve(layer, weights[name])
            # Another stage would use the memory again, which is quicker than to get it anew.
            if self.architecture.stages == 1:
                later = self._layers[index + 1 :]
                if not any(layer.source in (other.source, other.skip) for _, other in later):
                    del self._maps[layer.source]

    def outputs(self, weights: StageWeights) -> Pixels:
        """Run the last layer. The result has the axes (channel, *space)."""
        source, plan, packed = self.last_layer(weights)
        image = np.empty((plan.channels, math.prod(self.shape)), np.float32)
        self._share(partial(output.evaluate, source, plan, packed, image), len(source))
        return image.reshape(-1, *self.shape)

    def last_layer(self, weights: StageWeights) -> tuple[Pixels, output.OutputPlan, Pixels]:
        """The arguments for `output.evaluate_row`."""
        name, layer = self._layers[-1]
        source = self._maps[layer.source]
        plan = output.plan(layer, source.shape, self.shape, self._shift, self._periodic)
        return source.reshape(-1, *source.shape[-2:]), plan, weights[name]

    def map(self, name: str) -> Pixels:
        """A map that no layer reads, such as a classifier's scores. Its channels come last."""
        channels = {layer.target: layer.channels for _, layer in self._layers}
        return self._maps[name][..., : channels[name]]

    def _convolve(self, layer: Layer, weights: Pixels) -> None:
        source = self._maps[layer.source]
        if layer.pooled:
            mean = source.reshape(-1, source.shape[-1]).mean(axis=0, dtype=float)
            source = _blank((*(1 for _ in layer.taps), len(mean)))
            source[:] = mean
        target, operands = self._operands(layer, weights, source.shape[:-1])
        if winograd.suits(layer):
            squares = winograd.plan(layer.dilation, source.shape, target[-1], self._periodic)
            job, count = partial(winograd.convolve, source.ravel(), squares), len(squares.reads)
        else:
            rows = direct.plan(layer, source.shape, target, layer.padding, self._periodic)
            job, count = partial(direct.convolve, source.ravel(), rows), len(rows.reads)
        self._share(partial(job, operands), count)

    def _operands(
        self, layer: Layer, weights: Pixels, sides: Shape
    ) -> tuple[Shape, direct.Operands]:
        """The target's shape for a source with these sides, and the kernel's operands."""
        pairs, skip = zip(sides, layer.strides, strict=True), self._maps.get(layer.skip)
        sides = tuple(n * by if layer.transposed else math.ceil(n / by) for n, by in pairs)
        if layer.transposed and skip is not None:
            # An odd side was rounded up on the way down.
            sides = tuple(map(min, sides, skip.shape))
        shape = (*sides, layer.channels + -layer.channels % LANES)
        if skip is not None and skip.shape != shape:
            raise ValueError(f"the map {layer.skip!r} does not have the shape {shape}")
        if layer.target in self._maps and self._maps[layer.target].shape != shape:
            del self._maps[layer.target]
        if layer.target not in self._maps:
            self._maps[layer.target] = _blank(shape)
        return shape, direct.Operands(
            weights,
            least=np.float32(0 if layer.relu else -np.inf),
            skip=NO_SKIP if skip is None else skip.ravel(),
            skip_gain=np.float32(layer.skip_gain),
            target=self._maps[layer.target].ravel(),
        )

    def _share(self, job: Callable[[int, int], None], rows: int) -> None:
        """Share a volume's rows among threads. A plane's layers are too brief to gain from that."""
        if len(self.shape) > 2:
            in_parts(lambda part: job(part.start, part.stop), rows)
        else:
            job(0, rows)


def _blank(shape: Shape) -> Pixels:
    """A map of zeros, and behind it more of them: the kernels read up to a vector of pixels on."""
    size = math.prod(shape)
    return aligned(size + LANES * shape[-1])[:size].reshape(shape)
