"""Widefield planes to train on: each is restored blind by the product, and its haze is known."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

import napari_surelet as sl
from inspection import frames
from napari_surelet.networks.catalog import ARCHITECTURES
from napari_surelet.numerics import gaussian
from napari_surelet.numerics.arrays import Floats
from napari_surelet.recipe.channel import recipe_of
from napari_surelet.recipe.recipe import shown_as
from napari_surelet.restore.model import variance_at
from napari_surelet.restore.output import haze
from simulator import detectors, focus
from simulator.canvas import Canvas, between, one_of

# Examples are stored in so many files of so many. Each volume is seen so many times.
SHARDS, SHARD, VIEWS = 64, 100, 10
# The volume in which a scene is drawn, and the side of what is stored.
CANVAS, SIDE = (40, 256, 256), 224
# In pixels, the widest PSF that the product is told. The network's bins leave none wider.
WIDEST = 3.55
# The pixels of a batch.
PIXELS = 150_000
# This share of the parts gets the haze of another example too.
MORE_HAZE = 0.3
METHODS = {"adaptive": 85, "multi-wiener": 10, "wiener": 5}


def shard(number: int, count: int = SHARD) -> list[dict[str, np.ndarray]]:
    """The examples of one file."""
    rng, examples = np.random.default_rng([12, number]), []
    while len(examples) < count:
        width = between(rng, 1.7, 3.5) if rng.random() < 0.85 else between(rng, 1.1, 1.7)
        crowd, soft = between(rng, 0.5, 6), rng.random() < 0.5
        canvas = Canvas(rng, CANVAS, width, between(rng, 1.5, 3.5), crowd=crowd, soft=soft)
        spectra = fft.rfft2(focus.layers(canvas, focus.THICK).astype(np.float32))
        objective = focus.Objective.drawn(rng, canvas, width)
        for _ in range(VIEWS):
            sharp, rest = (it[:SIDE, :SIDE] for it in focus.plane(rng, objective, spectra, width))
            examples.append(_example(rng, sharp, rest, width))
    return examples[:count]


def _example(rng: Generator, sharp: Floats, rest: Floats, width: float) -> dict[str, np.ndarray]:
    light = np.maximum(sharp + rest, 0)
    exposure = between(rng, 8, 3e4) / np.quantile(light, 0.995)
    pixels, _ = detectors.detected(rng, exposure * light)
    if rng.random() < 0.1:
        noise = ndimage.gaussian_filter(pixels - exposure * light, rng.uniform(0.3, 0.6))
        pixels = exposure * light + noise
    with warnings.catch_warnings(action="ignore"):
        options = {"method": one_of(rng, METHODS), "varying": False, "lazy": True}
        result = sl.deconvolve(pixels, **options)
        # Soft scenes overstate the blur, and the product would bin them.
        if max(result.psf.fwhm) > WIDEST or rng.random() < 0.15:
            told = sl.Jinc(min(width * np.exp(rng.normal(0, 0.08)), WIDEST))
            result = sl.deconvolve(pixels, told, **options)
        recipe = recipe_of(result.channels[0])
        finder = haze.HazeFinder(recipe.model, (1, 1))
        shown = shown_as(result, {"resolution": finder.resolution}).compute()
    plane = recipe.units.working(shown.image)
    return {
        "plane": plane,
        "deviation": finder.deviation(variance_at(plane, recipe.model.noise)),
        "haze": recipe.units.working(exposure * rest),
        "context": np.array(finder.context, np.float32),
    }


def batch(rng: Generator, shards: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """Parts of one shape, of random examples."""
    cell = ARCHITECTURES[haze.NETWORK].lattice[0]
    side = cell * one_of(rng, {4: 0.3, 8: 2, 11: 4, 14: 4})
    parts = [_part(rng, shards, side, cell) for _ in range(round(PIXELS / side**2))]
    return {name: np.stack([part[name] for part in parts]) for name in parts[0]}


def _part(rng: Generator, shards: Sequence[np.ndarray], side: int, cell: int) -> dict:
    """Mirrored and transposed at random, and off the lattice with zeros around it."""
    example, other = frames.chosen(rng, shards), frames.chosen(rng, shards)
    lacking = rng.integers(cell, size=2) * rng.integers(2, size=2)
    before, corner = rng.integers(lacking + 1), rng.integers(SIDE - side + lacking + 1)
    box = tuple(map(slice, corner, corner + side - lacking))
    signs, order = rng.choice([-1, 1], 2), rng.permutation(2)
    plane, deviation, truth = (
        np.ascontiguousarray(example[name][:: signs[0], :: signs[1]].transpose(order)[box])
        for name in ("plane", "deviation", "haze")
    )
    if rng.random() < MORE_HAZE:
        more = gaussian.smoothed_mirrored(other["haze"], [between(rng, 4, 20)] * 2)[box]
        more *= between(rng, 0.5, 8) * (plane - truth).std() / max(more.std(), 1e-6)
        plane, truth = plane + more, truth + more
    deviation = deviation * np.float32(np.exp(rng.normal(0, 0.3)))
    elements, features = haze.inputs_of(plane, deviation)
    above = {"elements": elements, "plane": plane, "truth": truth}
    maps = {name: it - elements[:1] for name, it in above.items()}
    maps |= {"features": features, "deviation": deviation[None]}
    margins = [(0, 0), *zip(before, lacking - before, strict=True)]
    maps = {name: np.pad(it, margins) for name, it in maps.items()}
    return maps | {"context": example["context"]}
