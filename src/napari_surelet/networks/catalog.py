"""The networks that ship. The arrays of each are in ``trained/NAME.npz``."""

from functools import cache, partial
from importlib import resources

import numpy as np
from numpy.typing import NDArray

from napari_surelet.networks.architecture import INPUT, OUTPUT, Architecture, Layer

# The last map of a trunk, and the groups of its channels. See `classifiers.pooled`.
POOLED, ATTENTIONS = "pooled", 4


def plane_u_net(stages: int, fine: int, coarse: int) -> Architecture:
    """A U-Net with so many channels at a half and at a quarter of the sampling.

    Each stage starts from half of the last one's final map, the "memory".
    """
    same = partial(Layer, taps=(3, 3))
    down = partial(Layer, taps=(2, 2), stride=2)
    up = partial(down, transposed=True, relu=False)
    layers = {
        "enter": down(INPUT, "memory", fine, skip="memory", skip_gain=0.5),
        "before": same("memory", "fine", fine, skip="memory"),
        "down": down("fine", "coarse", coarse),
        "first": same("coarse", "hidden", coarse),
        "second": same("hidden", "coarse", coarse, dilation=2, relu=False, skip="coarse"),
        "up": up("coarse", "fine", fine, skip="fine"),
        "after": same("fine", "memory", fine, skip="fine"),
        "leave": up("memory", OUTPUT, 10),
    }
    return Architecture(16, layers, periodic=True, stages=stages, context=7, code=64, gains=True)


def stack_u_net(fine: int, coarse: int) -> Architecture:
    """A U-Net of three levels, whose first keeps the sampling along Z."""
    down = partial(Layer, taps=(2, 2, 2), stride=2)
    up = partial(down, transposed=True, relu=False)
    layers = {
        "enter": Layer(INPUT, "fine", fine, (3, 2, 2), stride=(1, 2, 2)),
        **_stack_block("fine", "fine", fine),
        "down": down("fine", "middle", coarse),
        **_stack_block("middle", "middle", coarse),
        "bottom": down("middle", "coarse", coarse),
        **_stack_block("coarse", "coarse", coarse),
        **_stack_block("again", "coarse", coarse),
        "rise": up("coarse", "middle", coarse, skip="middle"),
        **_stack_block("later", "middle", coarse),
        "up": up("middle", "fine", fine, skip="fine"),
        **_stack_block("last", "fine", fine),
        "leave": up("fine", OUTPUT, 5, taps=(1, 2, 2), stride=(1, 2, 2)),
    }
    return Architecture(6, layers, context=4, code=16)


def haze_u_net() -> Architecture:
    """A U-Net down to a sixteenth of the sampling, which sees across a nucleus."""
    down = partial(Layer, taps=(2, 2), stride=2)
    up = partial(down, transposed=True, relu=False)
    layers = {
        "enter": Layer(INPUT, "half", 16, (4, 4), stride=2),
        "before": Layer("half", "fine", 16, (3, 3), skip="half"),
        "down": down("fine", "middle", 32),
        **_plane_block("middle", "middle", 32),
        "lower": down("middle", "coarse", 48),
        **_plane_block("coarse", "coarse", 48),
        "bottom": down("coarse", "far", 48),
        **_plane_block("far", "far", 48, dilation=2),
        **_plane_block("again", "far", 48, dilation=2),
        "rise": up("far", "coarse", 48, skip="coarse"),
        **_plane_block("later", "coarse", 48),
        "higher": up("coarse", "middle", 32, skip="middle"),
        **_plane_block("last", "middle", 32),
        "up": up("middle", "fine", 16, skip="fine"),
        "after": Layer("fine", "half", 16, (3, 3), skip="fine"),
        "leave": up("half", OUTPUT, 7),
    }
    return Architecture(11, layers, context=1, code=8)


def plane_trunk() -> Architecture:
    """Features of a plane at an eighth of its sampling."""
    layers = {
        "enter": Layer(INPUT, "fine", 32, (4, 4), stride=2),
        "down": Layer("fine", "middle", 48, (2, 2), stride=2),
        **_plane_block("middle", "middle", 48),
        "bottom": Layer("middle", "coarse", 64, (2, 2), stride=2),
        **_plane_block("coarse", "coarse", 64),
        "mix": Layer("coarse", "hidden", 128, (1, 1)),
        "leave": Layer("hidden", POOLED, 128, (1, 1), relu=False),
    }
    return Architecture(8, layers)


def stack_trunk() -> Architecture:
    """Features of a stack at a quarter of its axial sampling, and an eighth of its lateral one."""
    down = partial(Layer, taps=(2, 2, 2), stride=2)
    layers = {
        "enter": Layer(INPUT, "fine", 32, (3, 2, 2), stride=(1, 2, 2)),
        "down": down("fine", "middle", 48),
        **_stack_block("middle", "middle", 48),
        "bottom": down("middle", "coarse", 64),
        **_stack_block("coarse", "coarse", 64),
        "leave": Layer("coarse", POOLED, 96, (1, 1, 1), relu=False),
    }
    return Architecture(8, layers)


def perceptron(inputs: int, hidden: int, outputs: int) -> Architecture:
    """With one residual block. Its cases lie side by side, as the pixels of a row."""
    dense = partial(Layer, taps=(1, 1))
    layers = {
        "enter": dense(INPUT, "state", hidden),
        "first": dense("state", "hidden", hidden),
        "second": dense("hidden", "state", hidden, skip="state"),
        "leave": dense("state", OUTPUT, outputs, relu=False),
    }
    return Architecture(inputs, layers)


def _plane_block(name: str, level: str, channels: int, dilation: int = 1) -> dict[str, Layer]:
    """A residual block, whose second convolution may be dilated."""
    same = partial(Layer, channels=channels, taps=(3, 3))
    return {
        f"{name}_first": same(level, "hidden"),
        f"{name}_second": same("hidden", level, dilation=dilation, relu=False, skip=level),
    }


def _stack_block(name: str, level: str, channels: int) -> dict[str, Layer]:
    """A residual block: a convolution within the planes, and one across them."""
    return {
        f"{name}_flat": Layer(level, "hidden", channels, (1, 3, 3)),
        f"{name}_deep": Layer("hidden", level, channels, (3, 1, 1), relu=False, skip=level),
    }


ARCHITECTURES = {
    "small-1": plane_u_net(stages=3, fine=16, coarse=32),
    "large-1": plane_u_net(stages=5, fine=32, coarse=48),
    "stack-2": stack_u_net(fine=32, coarse=48),
    "haze-1": haze_u_net(),
    "outliers-1": perceptron(219, 112, 6),
    "plane-trunk-1": plane_trunk(),
    "plane-head-1": perceptron(128 + 187, 224, 114),
    "stack-trunk-1": stack_trunk(),
    "stack-head-1": perceptron(96 + 383, 128, 18),
}


@cache
def stored(name: str) -> dict[str, NDArray[np.float16]]:
    """The arrays that `training` wrote for a network. `weights` describes them."""
    file = resources.files(__package__) / "trained" / f"{name}.npz"
    with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
        return {key: arrays[key] for key in arrays}
