"""A convolutional network as plain data, in two or three dimensions.

Each layer reads one named map of channels and writes another::

    target = relu(convolution(source) * (1 + gain) + bias) + skip_gain * skip

The gain and the bias of each channel are affine in a code, ``tanh(encoder @ [*context, 1])``, for a
few numbers of context such as the width of a PSF (Perez and others 2018, "FiLM").
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from napari_surelet.numerics.arrays import Shape

# The maps that the caller gives and gets.
INPUT, OUTPUT = "input", "output"


@dataclass(frozen=True)
class Layer:
    """A convolution without mirroring, as in torch, that makes `channels` channels.

    Its taps are centred on the box of `stride` pixels that each result stands for.
    """

    source: str
    target: str
    channels: int
    taps: Shape
    _: KW_ONLY
    stride: Shape | int = 1
    dilation: int = 1
    transposed: bool = False
    """It makes a box of pixels from each one, so its taps equal its stride."""
    pooled: bool = False
    """It reads the mean of the source over all pixels, and so makes a map of one pixel."""
    relu: bool = True
    skip: str = ""
    """A map to add. One that no layer has written yet counts as zero."""
    skip_gain: float = 1.0

    @property
    def strides(self) -> Shape:
        """The stride along each axis."""
        return (self.stride,) * len(self.taps) if isinstance(self.stride, int) else self.stride

    @property
    def spans(self) -> Shape:
        """The pixels from the first tap to the last, along each axis."""
        return tuple((taps - 1) * self.dilation + 1 for taps in self.taps)

    @property
    def padding(self) -> Shape:
        """How far the first tap lies before the box of its result."""
        pairs = zip(self.spans, self.strides, strict=True)
        return tuple(max(span - stride, 0) // 2 for span, stride in pairs)


@dataclass(frozen=True)
class Architecture:
    """Named layers, in the order in which they run. The first one reads the `INPUT`.

    A last layer that writes the `OUTPUT` is linear, and is transposed or has a single tap. It
    brings the maps back to the input's sampling.
    """

    inputs: int
    layers: Mapping[str, Layer]
    _: KW_ONLY
    periodic: bool = False
    """Whether the maps wrap around. If not, they are zero beyond whole cells of the `lattice`."""
    stages: int = 1
    """How often the layers run, each time with other weights. The maps last from run to run."""
    context: int = 0
    code: int = 0
    gains: bool = False
    """Whether the code sets gains as well as biases."""

    def __post_init__(self) -> None:
        written: set[str] = set()
        for name, layer in self.layers.items():
            if fault := _fault(layer, written):
                raise ValueError(f"layer {name!r} {fault}")
            written.add(layer.target)

    @cached_property
    def source_channels(self) -> dict[str, int]:
        """The channels that each layer reads."""
        maps, channels = {INPUT: self.inputs}, {}
        for name, layer in self.layers.items():
            channels[name] = maps[layer.source]
            maps[layer.target] = layer.channels
        return channels

    @cached_property
    def lattice(self) -> Shape:
        """The period, in pixels of the input, of the shifts that the network commutes with."""
        lattice = np.ones(len(next(iter(self.layers.values())).taps), int)
        scales = {INPUT: lattice}
        for layer in self.layers.values():
            scale = scales[layer.source]
            scale = scale // layer.strides if layer.transposed else scale * layer.strides
            scales[layer.target], lattice = scale, np.lcm(lattice, scale)
        return tuple(lattice.tolist())


def _fault(layer: Layer, written: set[str]) -> str:
    """Why the runtime, whose kernels check no bounds, cannot run a layer after these maps."""
    if layer.source not in (written or {INPUT}) - {OUTPUT}:
        return f"cannot read the map {layer.source!r}"
    if layer.target in (layer.source, INPUT):
        return f"cannot write the map {layer.target!r}"
    if layer.source == INPUT and (layer.transposed or layer.pooled or layer.target == OUTPUT):
        return "reads the input, so it must be a plain convolution to a hidden map"
    if layer.transposed and not layer.taps == layer.strides == layer.spans:
        return "is transposed, so its taps must equal its stride, without dilation"
    if layer.target == OUTPUT:
        pointwise = max(*layer.taps, *layer.strides) == 1
        if layer.relu or layer.skip or layer.pooled or not (layer.transposed or pointwise):
            return "writes the output, so it must be linear, and pointwise or transposed"
        if layer.strides[-1] > 2:
            return "writes the output, so its last stride must be 1 or 2"
    return ""
