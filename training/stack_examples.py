"""Stacks to train on: a scene is observed, and then iterated on by the product's own code.

Usage: python training/stack_examples.py FOLDER
"""

import copy
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from napari_surelet.restore.stack.levels import floor_of
from napari_surelet.restore.stack.window import StackWindow
from numpy.random import Generator
from scipy import ndimage

from napari_surelet import Measured, Noise
from napari_surelet.imaging.blur import Blur
from napari_surelet.noise import Normalization
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, everywhere
from napari_surelet.numerics.gaussian import smoothed
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.output import resolution
from napari_surelet.restore.stack import elements
from napari_surelet.restore.stack.elements import MARGIN
from napari_surelet.restore.stack.iterations import Iterations
from scenes import between
from stack_scenes import Volume, microscope

# Examples are stored in so many files of so many. The first file is held out from training.
SHARDS, SHARD = 100, 32
# The files have stacks of these depths in turn, all of this side, cut from a volume of this shape.
DEPTHS, SIDE, CANVAS = (24, 32, 24, 16, 32, 24, 6, 24, 32, 12), 56, (60, 108, 108)
# Each volume is seen at so many places, each time with other light and noise.
VIEWS = 2
# The most iterations. A sample that is unlike the rest of its image may stop them too soon.
MOST, MOST_ODDS = (5, 10, 20, 50, 120), (0.03, 0.03, 0.03, 0.85, 0.06)


def observed(rng: Generator, light: Floats) -> tuple[Floats, Noise]:
    """What a camera recorded, and what the restorer is told of its noise."""
    read = between(rng, 0.1, 5)
    noise, told = rng.poisson(light) - light + read * rng.normal(size=light.shape), Noise(read, 1)
    if rng.random() < 0.1:
        noise, told = noise.std() * rng.normal(size=light.shape), Noise(noise.std())
    if rng.random() < 0.1:
        noise = ndimage.gaussian_filter(noise, (0, *rng.uniform(0.2, 0.55, 2)))
    error, least = np.exp(rng.normal(0, 0.07)), 0 if rng.random() < 0.1 else -np.inf
    return np.maximum(light + noise, least), Noise(told.sigma * error, told.gain * error**2)


def make(rng: Generator, scene: Floats, image: Floats, psf: Measured, depth: int) -> dict:
    """One example, from a random part of a scene and of its image."""
    corner = [(CANVAS[0] - depth) // 2 + rng.integers(-4, 5), *rng.integers(CANVAS[1], size=2)]
    sides = zip(corner, (depth, SIDE, SIDE), MARGIN, CANVAS, strict=True)
    box = np.ix_(*(np.arange(at - n, at + side + n) % size for at, side, n, size in sides))
    view = tuple(slice(n, -n) for n in MARGIN)
    exposure = between(rng, 0.5, 500) * (8 if Blur(psf).hazy else 1) / image.mean()
    pixels, noise = observed(rng, exposure * image[box][view].clip(0))
    units = Normalization(pixels.mean(), np.sqrt(noise.variance(max(pixels.mean(), 0))))
    holes = (rng.random(pixels.shape) < between(rng, 1e-4, 0.03)) & (rng.random() < 0.1)
    pixels, truth = units.working(pixels, holes), units.working(exposure * scene[box])
    model = ImageModel(Blur(psf), units.working_noise(noise), 0.0 if noise.gain else None)
    floor = floor_of([pixels], model, units.working_level(-between(rng, 1, 200) * rng.integers(2)))
    window = StackWindow(pixels, None, None, everywhere(pixels.shape), (False,) * 3)
    state, states, errors = Iterations(window, model, floor), [], []
    truth -= np.pad(state.floor, [(n, n) for n in MARGIN], "edge")
    shown, most = resolution.automatic(psf, 0.5, True), rng.choice(MOST, p=MOST_ODDS)
    # The risk stops about where the error is least, or a little later.
    late = rng.integers(3)
    while state.count < most and (not errors or np.argmin(errors) + late + 1 > len(errors) - 1):
        state.advance()
        states.append(copy.copy(state))
        errors.append(smoothed(state.light[state.blur.view] - truth[view], shown).var())
    state = states[min(np.argmin(errors) + late, len(states) - 1)]
    seen = elements.elements_of(state, model.blur)
    level = np.pad(np.maximum(state.blur.blurred(state.light), 0), [(n, n) for n in MARGIN], "edge")
    return {
        "features": np.array(seen.features, np.float16),
        "elements": np.array(seen.elements, np.float16),
        "unit": seen.unit,
        "truth": truth,
        "deviation": np.sqrt((level + state.pedestal) * state.photon, dtype=np.float32),
        "context": elements.context_of(model.blur, state.count).astype(np.float32),
        "shown": np.array(shown, np.float32),
    }


def shard(number: int) -> np.ndarray:
    rng, depth, made = np.random.default_rng([4, number]), DEPTHS[number % len(DEPTHS)], []
    for _ in range(SHARD // VIEWS):
        kernel, told, step = microscope(rng, max(depth, 20))
        psf = Measured.from_kernel(told)
        scene = Volume(rng, CANVAS, step, max(psf.fwhm[1], 2)).scene().astype(np.float32)
        image = fourier.filtered(scene, fourier.transfer(kernel, CANVAS))
        made += [make(rng, scene, image, psf, depth) for _ in range(VIEWS)]
    kind = np.dtype([(name, each.dtype, each.shape) for name, each in made[0].items()])
    return np.array([tuple(each.values()) for each in made], kind)


def store(folder: Path, number: int) -> Path:
    """Make one file of examples, unless it is there already."""
    if not (path := folder / f"stacks-{number:03}.npy").exists():
        np.save(draft := path.with_suffix(".draft.npy"), shard(number))
        draft.rename(path)
    return path


def stored(folder: Path) -> list[np.ndarray]:
    """The examples of each file."""
    return [np.load(store(folder, number), mmap_mode="r") for number in range(SHARDS)]


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        list(pool.map(partial(store, Path(sys.argv[1])), range(SHARDS)))
