"""Stacks to train on: a scene is observed, and then iterated on by the product's own code."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from napari_surelet import Measured
from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.stack import gaps
from napari_surelet.networks.catalog import ARCHITECTURES
from napari_surelet.noise import Normalization
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats
from napari_surelet.numerics.gaussian import smoothed
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.output import resolution
from napari_surelet.restore.stack.elements import MARGIN, Elements, context_of
from napari_surelet.restore.stack.floor import floor_of
from napari_surelet.restore.stack.iterations import Iterations
from napari_surelet.restore.stack.method import NETWORK
from napari_surelet.restore.stack.stopping import ROUND
from napari_surelet.restore.tile import NormalizedTile
from simulator import camera, optics, scenes
from simulator.canvas import Canvas, between, one_of

# Examples are stored in so many files of so many.
SHARDS, SHARD = 100, 32
# The files have stacks of these depths in turn, all of this side, cut from a volume of this shape.
DEPTHS, SIDE, CANVAS = (24, 32, 24, 16, 32, 24, 6, 24, 32, 12), 56, (60, 108, 108)
# Each volume is seen at so many places, each time with other light and noise.
VIEWS = 2
# Under haze, this share of the scenes is one bright body. Else the network digs a moat around such.
BRIGHT_BODIES = 0.3
# A batch has so many parts of examples, of this side.
BATCH, PART = 4, 40
# The restorer is never told that the noise is correlated.
CAMERAS = camera.Cameras(gaussian=0.1, colours={"white": 9, "resampled": 1}, clipped=0.1)
# The odds of the most iterations. A sample that is unlike the rest of its image may stop too soon.
MOST_ITERATIONS = {3: 2, 6: 3, 12: 3, 27: 84, 60: 8}
MARGINS = [(margin, margin) for margin in MARGIN]


def shard(number: int, count: int = SHARD) -> list[dict[str, np.ndarray]]:
    """The examples of one file."""
    rng, depth, examples = np.random.default_rng([4, number]), DEPTHS[number % len(DEPTHS)], []
    for _ in range(count // VIEWS):
        told, true, step = optics.microscope(rng, max(depth, 20))
        psf = Measured.from_kernel(told)
        lone = Blur(psf).hazy and rng.random() < BRIGHT_BODIES
        drawn = scenes.bright_body if lone else scenes.volume
        scene = drawn(Canvas(rng, CANVAS, max(psf.fwhm[1], 2), step)).astype(np.float32)
        image = fourier.filtered(scene, fourier.transfer(true, CANVAS))
        examples += [_example(rng, scene, image, Blur(psf), depth, lone) for _ in range(VIEWS)]
    return examples


def _example(
    rng: Generator, scene: Floats, image: Floats, blur: Blur, depth: int, lone: bool
) -> dict:
    """From a random part of a scene and of its image. A `lone` body stays in view."""
    across = (
        (CANVAS[1] - SIDE) // 2 + rng.integers(-16, 17, 2)
        if lone
        else rng.integers(CANVAS[1], size=2)
    )
    corner = [(CANVAS[0] - depth) // 2 + rng.integers(-4, 5), *across]
    sides = zip(corner, (depth, SIDE, SIDE), MARGIN, CANVAS, strict=True)
    box = np.ix_(*(np.arange(at - n, at + side + n) % size for at, side, n, size in sides))
    view = tuple(slice(margin, -margin) for margin in MARGIN)
    exposure = between(rng, 0.5, 500) * (8 if blur.hazy else 1) / image.mean()
    counts = exposure * image[box][view].clip(0).astype(float)
    frame = camera.record(rng, CAMERAS, counts, counts.mean(), between(rng, 0.1, 5))
    noise = camera.scaled(frame.noise, camera.misjudgement(rng))
    units = Normalization(frame.pixels.mean(), noise.sigma)
    pixels = units.working(frame.pixels, camera.holes(rng, counts.shape))

    model = ImageModel(blur, units.working_noise(noise), darkest=0.0 if noise.gain else None)
    zero = -between(rng, 1, 200) if rng.random() < 0.5 else 0
    floor = floor_of([pixels], model, units.working_level(zero))
    state = Iterations.above(NormalizedTile.whole(pixels, gaps=gaps(blur)), model, floor)
    truth = units.working(exposure * scene[box]) - np.pad(state.floor, MARGINS, "edge")
    shown = resolution.automatic(blur.psf, 0.5, True, None)
    state = _stopped(rng, state, truth[view], shown)
    seen = Elements(state, blur, state.layout.around(MARGIN))
    unit, *elements = seen.combined(lambda unit, terms: [unit, *terms])
    level = np.pad(np.maximum(state.predicted, 0), MARGINS, "edge")
    return {
        "features": np.array(seen.features(), np.float16),
        "elements": np.array(elements, np.float16),
        "unit": unit[None].copy(),
        "truth": truth[None],
        "deviation": np.sqrt((level[None] + state.pedestal) * state.photon, dtype=np.float32),
        "context": context_of(blur, state.count).astype(np.float32),
        "shown": np.array(shown, np.float32),
    }


def _stopped(rng: Generator, state: Iterations, truth: Floats, shown: tuple) -> Iterations:
    """The state where the error is least, or up to two rounds later, as SURE would stop it."""
    most, late, states, errors = one_of(rng, MOST_ITERATIONS), rng.integers(3), [], []
    while state.count < most and (not errors or len(errors) - np.argmin(errors) <= late + 1):
        state.advance_to(state.count + ROUND)
        states.append(copy.copy(state))
        errors.append(smoothed(state.light[state.layout.view] - truth, shown).var())
    return states[min(np.argmin(errors) + late, len(states) - 1)]


def batch(rng: Generator, shards: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """Parts of random examples of one depth."""
    shape = shards[rng.integers(len(shards))].dtype["unit"].shape
    cell = ARCHITECTURES[NETWORK].lattice[0]
    alike = [stored for stored in shards if stored.dtype["unit"].shape == shape]
    depth = -(-(shape[1] + rng.integers(3)) // cell) * cell
    chosen = (alike[number] for number in rng.integers(len(alike), size=BATCH))
    parts = [_part(rng, stored[rng.integers(len(stored))], depth) for stored in chosen]
    return {name: np.stack([part[name] for part in parts]) for name in parts[0]}


def _part(rng: Generator, example: np.ndarray, depth: int) -> dict[str, np.ndarray]:
    """A random part of an example, mirrored and transposed at random, with zeros around it."""
    maps = {name: example[name] for name in ("features", "elements", "unit", "truth", "deviation")}
    shape = maps["unit"].shape[1:]
    maps["counted"] = np.pad(np.ones(np.subtract(shape, MARGIN) - MARGIN), MARGINS)[None]
    corner = [-rng.integers(depth - shape[0] + 1), *rng.integers(-7, shape[1] - PART + 8, 2)]
    axes = list(zip(corner, (depth, PART, PART), shape, strict=True))
    taken = [slice(max(at, 0), min(at + side, size)) for at, side, size in axes]
    placed = [slice(max(-at, 0), min(side, size - at)) for at, side, size in axes]
    mirrored, transposed = [axis for axis in (1, 2, 3) if rng.random() < 0.5], rng.random() < 0.5
    fields = {name: example[name] for name in ("context", "shown")}
    for name, whole in maps.items():
        part = np.zeros((len(whole), depth, PART, PART), np.float32)
        part[:, *placed] = whole[:, *taken]
        fields[name] = np.flip(part.swapaxes(2, 3) if transposed else part, mirrored)
    return fields
