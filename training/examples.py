"""Examples to train on: a scene is observed, and then prepared by the product's own code.

Usage: python training/examples.py FOLDER
"""

import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.random import Generator
from scipy import fft

import optics
import scenes
from napari_surelet import Measured, Noise
from napari_surelet.estimate.spectrum import fit_prior, measure_spectrum
from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.borders import Padding
from napari_surelet.noise import Normalization
from napari_surelet.numerics.arrays import Floats, Mask, everywhere
from napari_surelet.restore.filters import fading
from napari_surelet.restore.method import FitContext
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.papers.multi_wiener import MultiWiener
from napari_surelet.restore.plane.guides import Guides, guides_of, scale_of
from napari_surelet.restore.tile import NormalizedTile, PaddedTile
from scenes import SIDE, between

T = TypeVar("T")
MAPS = ("pixels", "paper", *Guides._fields)
TARGETS = ("truth", "deviation", "counted")
EXAMPLE = np.dtype(
    [(name, np.float32, (SIDE, SIDE)) for name in (*MAPS, *TARGETS, "kernel", "colour")]
    + [("scale", np.float32, 2), ("fwhm", np.float32, 2), ("line", np.float32)]
)
# Examples are stored in so many files of so many. The first file is held out from training.
SHARDS, SHARD = 48, 1000
# The shares of examples that are lines and not planes, and that have correlated noise.
LINES, COLOURED = 0.04, 0.25
# The share of axes that have borders.
BORDERS = 0.12
# The weight of errors in holes, where they would else outweigh all others.
IN_HOLES = 0.05


@dataclass(frozen=True)
class Frame:
    """What a camera recorded, and what the restorer is told of its noise."""

    pixels: Floats
    variance: Floats
    noise: Noise
    mapped: bool
    """Whether it is told the variance of each pixel."""
    colour: Floats
    """The spectrum of the noise that it is told, with the mean 1."""
    white: bool


def expose(rng: Generator, light: Floats, peak: float) -> tuple[Frame, float, float]:
    """A frame whose peak is about `peak` deviations of the noise; then its exposure and its sky."""
    photons = rng.random() < 0.72
    sky, read = between(rng, 0.05, 3000), between(rng, 0.3, 5)
    exposure = peak * np.sqrt(sky + read**2)
    counts = exposure * light + sky
    noise = Noise(np.sqrt(sky + read**2), float(photons), sky)
    variance = noise.variance(counts)
    errors = rng.poisson(counts) - counts + read * rng.normal(size=light.shape)
    errors = errors if photons else noise.sigma * rng.normal(size=light.shape)
    if mapped := light.ndim == 2 and rng.random() < 0.08:
        uneven = np.exp(rng.uniform(0.1, 0.6) * scenes.field(rng, 2.5).round(rng.choice([0, 9])))
        errors, variance = errors * uneven, variance * uneven**2
    colour, white = np.ones(light.shape), True
    if rng.random() < COLOURED:
        true = _colour(rng, light.shape)
        errors = fft.ifftn(fft.fftn(errors) * np.sqrt(true)).real
        colour, white = true, False
    return Frame(counts + errors, variance, noise, mapped, colour, white), exposure, sky


def _colour(rng: Generator, shape: tuple[int, ...]) -> Floats:
    """The spectrum of noise that was resampled, enlarged, sharpened, or read out in stripes."""
    cycles = np.meshgrid(*map(fft.fftfreq, shape), indexing="ij")
    radius, power = np.sqrt(sum(each**2 for each in cycles)), np.ones(shape)
    match rng.choice(5, p=[0.35, 0.25, 0.15, 0.1, 0.15]):
        case 0:
            depth = rng.uniform(0.2, 1)
            for each in cycles:
                power *= 1 - depth * rng.uniform(0.8, 1) * np.sin(np.pi * each) ** rng.choice(
                    [2, 4]
                )
        case 1:
            power = 1 / (1 + (radius / between(rng, 0.12, 0.45)) ** rng.uniform(3, 12))
        case 2:
            power = 1 + (between(rng, 0.03, 0.4) / (radius + 0.02)) ** rng.uniform(0.5, 2)
        case 3:
            power = 1 + between(rng, 1, 20) * radius**2
        case 4:
            across = rng.choice(cycles)
            power = 1 + between(rng, 1, 30) * np.exp(-((across / between(rng, 0.005, 0.2)) ** 2))
    return power / power.mean()


def holes(rng: Generator, shape: tuple[int, ...]) -> Mask:
    """Bad pixels, columns and blots."""
    missing = np.zeros(shape, bool)
    if rng.random() < 0.06:
        missing |= rng.random(shape) < between(rng, 0.001, 0.1)
    if rng.random() < 0.02:
        missing[..., rng.integers(SIDE)] = True
    if len(shape) == 2 and rng.random() < 0.04:
        missing |= scenes.field(rng, 2) > rng.uniform(1.2, 2.5)
    return missing


def in_turn(jobs: Iterable[Callable[[], T]]) -> list[T]:
    return [job() for job in jobs]


def make(seed: int) -> np.ndarray:
    """One example. A line is repeated down the plane, as the product repeats it."""
    rng = np.random.default_rng(seed)
    told, true = optics.misjudged(rng, optics.draw(rng))
    scene = scenes.draw(rng, min(true.fwhm, 8))
    kernel = fft.fftshift(told.sampled(optics.FINE_OFFSETS[:: scenes.FINE]))[1:, 1:]
    truth, light = scene.on_pixels(), true.observe(scene)
    if line := rng.random() < LINES:
        rows = slice(rng.choice([1, 1, 4, SIDE]))
        truth, kernel = truth[rows].sum(axis=0), kernel.sum(axis=0)
        light = true.observe(replace(scene, diffuse=np.tile(truth, (SIDE, 1)), fluxes=np.zeros(0)))[
            0
        ]
        truth, light = (each / max(light.max(), 1e-9) for each in (truth, light))
    peak = between(rng, 2, 60000 if light.max() > 8 * light.mean() else 3000)
    peak = between(rng, 0.05, 3) if rng.random() < 0.06 else peak
    frame, exposure, sky = expose(rng, light, peak)
    psf = Measured.from_kernel(kernel.astype(float) / kernel.sum(dtype=float))
    arrays = prepared(rng, frame, psf, exposure * truth + sky)
    example = np.zeros((), EXAMPLE)
    for name, array in arrays.items():
        example[name] = array
    wrapped = fft.ifftshift(np.pad(psf.kernel(), (1, 0)))
    example["kernel"][0 if line else slice(None)] = wrapped
    example["scale"], example["fwhm"], example["line"] = scale_of(psf), psf.fwhm, line
    return example


def prepared(rng: Generator, frame: Frame, psf: Measured, truth: Floats) -> dict[str, Floats]:
    """The maps that the network is given, and those that it is judged by, in working units."""
    shape, level = truth.shape, frame.pixels.mean()
    doubt, colour = np.exp(rng.normal(0, 0.18)), frame.colour
    if not frame.white and colour.max() < 4 and rng.random() < 0.5:
        # Mild correlation often goes unmodelled, and is taken for white noise of its power.
        passed = abs(fft.fftn(psf.kernel(), shape))
        doubt, colour = doubt * np.average(colour, weights=passed), np.ones(shape)
    units = Normalization(level, np.sqrt(doubt * frame.variance.mean()))
    gain = frame.noise.gain * doubt
    noise = units.working_noise(
        replace(frame.noise, sigma=frame.noise.sigma * doubt**0.5, gain=gain)
    )
    variance = (doubt * frame.variance / units.scale**2).astype(np.float32)
    pixels = units.working(frame.pixels)

    prior = fit_prior(measure_spectrum([pixels]), psf.kernel(), 1.0)
    # A whole image has one strength, which suits no part of it exactly.
    cutoff, strength = fading(psf, prior.amplitude * 10 ** rng.normal(0.3, 0.9), prior.exponent, ())
    most = rng.choice([np.inf, np.inf, 20, 20, 20, 5, 1]) * max(0.6 / Blur(psf).core_share, 1)
    model = ImageModel(Blur(psf, strength, restrained=True).limited(min(most, 300)), noise, None)

    missing, least = holes(rng, shape), None
    # What lies before the view is beyond the borders.
    view = tuple(slice(rng.integers(14, 26) * (rng.random() < BORDERS), SIDE) for _ in shape)
    counted = np.zeros(shape)
    counted[view] = np.where(missing[view], IN_HOLES, 1)
    if rng.random() < 0.05 and (clip := between(rng, 0.2, 0.9) * pixels[view].max()) > 10:
        least = np.where(pixels > clip, np.float32(clip), np.float32(np.nan))[view]
        missing |= pixels > clip
    padding = Padding(shape, ((0, 0),) * len(shape), view, view, (0,) * len(shape))
    observed = np.where(missing, np.float32(np.nan), pixels)[view]
    tile = NormalizedTile(observed, variance[view] if frame.mapped else None, padding, least)
    padded, whole = PaddedTile.around(tile, model.blur), everywhere(shape)

    options = {"quality": "standard"}
    complete = [
        NormalizedTile(padded.pixels, padded.variance, replace(padding, place=whole, core=whole))
    ]
    scene = prior.exponent, cutoff
    context = FitContext(model, options, shape, *scene, most, lambda *_: complete, in_turn)
    paper = MultiWiener(model, MultiWiener.fit(context).parameters)
    # The paper's method is told of white noise here, so its fit would mislead on any other.
    weights = paper.weights if frame.white else paper.fallback
    return {
        "pixels": padded.pixels,
        "paper": paper.restored(replace(padded, core=whole), weights),
        **guides_of(padded.pixels, padded.variance, tile.missing, noise, scale_of(psf))._asdict(),
        "truth": units.working(truth),
        "deviation": np.sqrt(variance / doubt),
        "counted": counted,
        "colour": colour,
    }


def store(folder: Path, number: int) -> Path:
    """Make one file of examples, unless it is there already."""
    if not (path := folder / f"examples-{number:03}.npy").exists():
        seeds = range(number * SHARD, (number + 1) * SHARD)
        np.save(draft := path.with_suffix(".draft.npy"), np.stack([make(seed) for seed in seeds]))
        draft.rename(path)
    return path


def stored(folder: Path) -> list[np.ndarray]:
    """The examples of each file."""
    return [np.load(store(folder, number), mmap_mode="r") for number in range(SHARDS)]


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        list(pool.map(partial(store, Path(sys.argv[1])), range(SHARDS)))
