"""Stored examples as tensors, and Gaussian smoothing of them."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from napari_surelet.numerics.gaussian import FWHM_PER_SIGMA

Batch = dict[str, Tensor]
"""Examples by field. A map has the axes (example, 1, y, x)."""

# These are functions of displacement or of frequency, which a shift of the scene leaves alone.
UNSHIFTED = ("kernel", "colour")


def as_batch(examples: np.ndarray) -> Batch:
    fields = {name: torch.from_numpy(examples[name].copy()) for name in examples.dtype.names}
    return {name: each[:, None] if each.ndim == 3 else each for name, each in fields.items()}


def drawn(rng: Generator, shards: Sequence[np.ndarray], size: int) -> Batch:
    """Random examples, mirrored at random, and shifted against the network's lattice."""
    picks = zip(
        rng.integers(len(shards), size=size), rng.integers(len(shards[0]), size=size), strict=True
    )
    batch = as_batch(np.stack([shards[shard][row] for shard, row in picks]))
    mirrored = [axis for axis in (2, 3) if rng.random() < 0.5]
    shift = rng.integers(4, size=2).tolist()
    for name, maps in batch.items():
        if maps.ndim == 4:
            maps = maps.flip(mirrored).roll([1] * len(mirrored), mirrored) if mirrored else maps
            batch[name] = maps if name in UNSHIFTED else maps.roll(shift, (2, 3))
    return batch


def gaussian(fwhm: Tensor, side: int) -> Tensor:
    """The matrices that smooth each example along y and along x."""
    steps = torch.arange(side)
    deviations = torch.minimum(steps, side - steps) * FWHM_PER_SIGMA / fwhm[..., None]
    taps = torch.exp(-0.5 * deviations.clamp(max=6) ** 2) * (deviations < 6)
    return (taps / taps.sum(-1, keepdim=True))[..., (steps[:, None] - steps) % side]


def smoothed(maps: Tensor, matrices: Tensor) -> Tensor:
    return matrices[:, :1] @ maps @ matrices[:, 1:]
