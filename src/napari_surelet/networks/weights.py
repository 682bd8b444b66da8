"""The stored networks, and the layers that they give for one PSF and noise."""

from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np

from napari_surelet.networks.convolution import packed_taps
from napari_surelet.networks.layers import packed, packed_rows
from napari_surelet.numerics.arrays import Floats, Pixels


class StageLayers(NamedTuple):
    """The U-Net of one stage, in the order in which it runs."""

    enter: Pixels
    before: Pixels
    down: Pixels
    first: Pixels
    second: Pixels
    up: Pixels
    after: Pixels
    leave: Pixels


def successor(name: str, *shipped: str) -> str:
    """Today's network for one that a recipe names: that of the same kind, or else the first.

    A name is a kind and a number, as in "small-1".
    """
    kind = name.rpartition("-")[0]
    return next((it for it in shipped if it.rpartition("-")[0] == kind), shipped[0])


@cache
def stored(name: str) -> dict[str, Floats]:
    """The arrays that `training` wrote for a network."""
    file = resources.files(__package__) / "trained" / f"{name}.npz"
    with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
        return {key: arrays[key].astype(float) for key in arrays}


def layers_for(name: str, context: Floats) -> list[StageLayers]:
    """Each stage's layers. `context` has a row for the image and one for its transpose.

    All arrays but the encoder have the stages on their first axis.
    """
    arrays = stored(name)
    code = np.tanh(_affine(arrays["encoder"], context))

    def layer(kind: str, stage: int) -> Pixels:
        kernel = arrays[kind][stage]
        film = _affine(arrays[f"{kind}_film"][stage], code).reshape(2, 2, -1)
        # Transposition swaps the halves of hidden channels, and leaves the outputs in their places.
        gain, bias = film.mean(axis=0) if kind == "leave" else np.concatenate(film, axis=1)
        kernel = kernel * (1 + gain[:, None, None, None])
        if kernel.shape[-1] == 3:
            return packed_taps(kernel, bias)
        if kind == "leave":
            lines = kernel.transpose(2, 0, 3, 1).reshape(4 * len(bias), -1)
            return packed_rows(lines, np.tile(np.repeat(bias, 2), 2))
        if kind == "up":
            kernel, bias = kernel.transpose(2, 3, 0, 1), np.tile(bias, 4)
        return packed(kernel.reshape(len(bias), -1), bias)

    stages = range(len(arrays["enter"]))
    return [StageLayers(*(layer(kind, n) for kind in StageLayers._fields)) for n in stages]


def _affine(matrix: Floats, rows: Floats) -> Floats:
    return np.asarray(rows @ matrix[:, :-1].T + matrix[:, -1])
