"""Networks that give numbers: for each row of features, or for a whole patch."""

from functools import cache

import numpy as np

from napari_surelet.networks.catalog import ARCHITECTURES, ATTENTIONS, POOLED, stored
from napari_surelet.networks.run import NetworkRun
from napari_surelet.networks.weights import StageWeights, conditioned
from napari_surelet.numerics.arrays import Pixels


def scores(name: str, features: Pixels) -> Pixels:
    """The outputs of a perceptron. Both arrays have a column for each case."""
    run = _run(name, features[:, None])
    return run.outputs(_weights(name))[:, 0]


def pooled(name: str, maps: Pixels) -> Pixels:
    """What a trunk sees in maps with the axes (channel, *space), as one row of features.

    In each group of its last channels, the first weighs the places over which the others are
    averaged, so that one star on an empty sky counts in full (Ilse and others 2018).
    """
    last = _run(name, maps).map(POOLED)
    groups = last.reshape(-1, ATTENTIONS, last.shape[-1] // ATTENTIONS)
    weights = np.exp(groups[..., :1] - (most := groups[..., :1].max(axis=0)))
    total = weights.sum(axis=0)
    evidence, means = most + np.log(total / len(groups)), (weights * groups[..., 1:]).sum(0) / total
    return np.concatenate([evidence, means], 1, dtype="f").ravel()


def _run(name: str, inputs: Pixels) -> NetworkRun:
    run = NetworkRun(ARCHITECTURES[name], inputs.shape[1:], (0,) * (inputs.ndim - 1))
    run.feed(_weights(name), inputs)
    run.hidden_layers(_weights(name))
    return run


@cache
def _weights(name: str) -> StageWeights:
    return conditioned(ARCHITECTURES[name], stored(name))[0]
