"""Patches of planes, as the product shows them to its network, with their true PSF and noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import fft

from inspection import frames
from napari_surelet.estimate.inspection import summary
from napari_surelet.estimate.inspection.detail import BLOCK, Detail
from napari_surelet.estimate.inspection.planes import SIDE, TREATMENTS
from napari_surelet.numerics import fourier, gaussian
from napari_surelet.numerics.arrays import Floats, Shape
from simulator import defects, detectors, processing
from simulator.canvas import between

# The patches of a batch, all of one shape.
BATCH = 32
# The odds of each kind of defect. The product looks before it knows them, and again without them.
ODDS = 0.1
# Noise counts as white while the logarithm of its spectrum varies by less than this.
WHITE = 0.15


def batch(rng: Generator, shards: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """Mostly of the largest patches."""
    shape = (SIDE, SIDE)
    if rng.random() < 0.5:
        sides = rng.uniform(3, 16) * np.exp(rng.choice([0, 0.5]) * rng.normal(size=2))
        shape = tuple((BLOCK * sides.round().clip(2, SIDE // BLOCK).astype(int)).tolist())
    examples: list[dict] = []
    while len(examples) < BATCH:
        examples += filter(None, [_example(rng, frames.chosen(rng, shards), shape)])
    return {name: np.array([it[name] for it in examples], np.float32) for name in examples[0]}


def _example(rng: Generator, stored: np.ndarray, shape: Shape) -> dict | None:
    shot = frames.turned(rng, processing.processed(rng, frames.exposed(rng, stored)[0]))
    deviation = np.sqrt(gaussian.smoothed((shot.pixels - shot.mean) ** 2, (9, 9)).clip(1e-30))
    shot = replace(shot, pixels=detectors.digitised(rng, shot.pixels, deviation.min()))
    noise = shot.pixels - shot.mean
    pixels = defects.spoilt(rng, shot.pixels, deviation, ODDS).pixels
    # Of two places, the one with more contrast is taken, as the product would.
    corners = rng.integers(SIDE + 1 - np.array(shape), size=(2, 2))
    views = [tuple(map(slice, corner, corner + shape)) for corner in corners]
    view = max(views, key=lambda it: shot.mean[it].var())
    slopes = rng.normal(size=2) * shot.mean.std() * between(rng, 1e-3, 0.03) * (rng.random() < 0.15)
    ramp = np.add.outer(
        *(slope * np.arange(size) for slope, size in zip(slopes, shape, strict=True))
    )
    detail = Detail.of((pixels[view] + ramp - shot.mean.mean()).astype(np.float32))
    if detail is None:
        return None
    levels, squares = summary.Levels.of(detail), (noise[view].ravel() / detail.unit) ** 2
    colour = np.zeros((9, 9)) if shot.white else _log_spectrum(noise / deviation)
    powers, axes = np.linalg.eigh(shot.outline)
    (down, mixed), (_, across) = (axes * np.log(powers) / 2) @ axes.T
    return {
        "maps": detail.maps(),
        "summary": summary.of_plane(detail, levels),
        "family": stored["family"],
        "size": [(down + across) / 2],
        "shear": [(across - down) / 2, mixed],
        "wings": [stored["wings"]],
        "variance": np.log([squares[group].mean() + 1e-3 for group in levels.groups]) - levels.fine,
        "correlated": colour.std() > WHITE,
        "colour": colour.ravel(),
        "treatment": TREATMENTS.index(shot.treatment),
    }


def _log_spectrum(noise: Floats) -> Floats:
    """Of the mean 1, at 9 frequencies from 0 to Nyquist along each axis."""
    power = abs(fft.fft2((noise - noise.mean()) * fourier.hann(noise.shape))) ** 2
    shares = np.maximum(1 - abs(abs(fft.fftfreq(SIDE)) * 16 - np.arange(9)[:, None]), 0) ** 2
    shares /= shares.sum(axis=1, keepdims=True)
    return np.log(shares @ power @ shares.T / power.mean() + 1e-3)
