"""From a stored blurred plane to a frame as people bring it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from napari_surelet.numerics.arrays import Floats
from simulator import detectors
from simulator.processing import Shot


def chosen(rng: Generator, shards: Sequence[np.ndarray]) -> np.ndarray:
    """A random example."""
    stored = shards[rng.integers(len(shards))]
    return stored[rng.integers(len(stored))]


def exposed(rng: Generator, example: np.ndarray) -> tuple[Shot, Floats]:
    """Shifted and exposed at random, with the variance of each pixel."""
    light = np.roll(example["light"], rng.integers(len(example["light"]), size=2), (0, 1))
    # A frame that shows next to nothing teaches little, so the clearest of a few is taken.
    tries = (detectors.exposure(rng, light.astype(float)) for _ in range(rng.choice([1, 2, 3])))
    counts = max(tries, key=lambda it: it[::4, ::4].var() / (it[::4, ::4].mean() + 1))
    pixels, variance = detectors.detected(rng, counts)
    return Shot(pixels, counts, example["outline"].astype(float)), variance


def turned(rng: Generator, shot: Shot) -> Shot:
    """Mirrored and transposed at random."""
    signs, order = rng.choice([-1, 1], 2), rng.permutation(2)
    pixels, mean = (
        it[:: signs[0], :: signs[1]].transpose(order) for it in (shot.pixels, shot.mean)
    )
    outline = (shot.outline * np.outer(signs, signs))[np.ix_(order, order)]
    return replace(shot, pixels=pixels, mean=mean, outline=outline)
