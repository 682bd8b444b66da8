"""Planes to train on: a scene is observed, and then prepared by the product's own code."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import fft

from napari_surelet import Measured
from napari_surelet.estimate.spectrum import fit_prior, measure_spectrum
from napari_surelet.imaging.blur import Blur
from napari_surelet.noise import Normalization
from napari_surelet.numerics.arrays import Floats, everywhere
from napari_surelet.restore.method import FitContext
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.papers.multi_wiener import MultiWiener
from napari_surelet.restore.plane.guides import guides_of, scale_of
from napari_surelet.restore.plane.stage import LATTICE
from napari_surelet.restore.tile import NormalizedTile, PaddedTile
from simulator import camera, optics, scenes
from simulator.canvas import Canvas, between

SIDE, BATCH = 64, 16
# Examples are stored in so many files of so many.
SHARDS, SHARD = 48, 1000
COLOURS = {"white": 60, "resampled": 7, "enlarged": 5, "mottled": 3, "striped": 3, "sharpened": 2}
CAMERAS = camera.Cameras(gaussian=0.28, colours=COLOURS, uneven=0.08)
# The share of examples that are lines and not planes, and the share of axes that have borders.
LINES, BORDERS = 0.04, 0.12
# The weight of errors in holes, where they would else outweigh all others.
IN_HOLES = 0.05


def shard(number: int, count: int = SHARD) -> list[dict[str, np.ndarray]]:
    """The examples of one file."""
    return [_example(np.random.default_rng([number, seed])) for seed in range(count)]


def _example(rng: Generator) -> dict[str, np.ndarray]:
    """A line is repeated down the plane, as the product repeats it."""
    told, true = optics.misjudged(rng, optics.plane_psf(rng))
    scene = scenes.plane(Canvas(rng, (SIDE, SIDE), min(true.fwhm, 8)))
    kernel = fft.fftshift(told.sampled(SIDE))[1:, 1:].astype(float)
    truth, light = scene.on_pixels(), true.observe(scene)
    if line := rng.random() < LINES:
        truth, kernel = truth[: rng.choice([1, 1, 4, SIDE])].sum(axis=0), kernel.sum(axis=0)
        repeated = replace(scene, diffuse=np.tile(truth, (SIDE, 1)), fluxes=np.zeros(0))
        light = true.observe(repeated)[0]
        truth, light = (values / max(light.max(), 1e-9) for values in (truth, light))

    # In standard deviations of the sky's noise.
    peak = between(rng, 2, 60000 if light.max() > 8 * light.mean() else 3000)
    peak = between(rng, 0.05, 3) if rng.random() < 0.06 else peak
    sky, read = between(rng, 0.05, 3000), between(rng, 0.3, 5)
    exposure = peak * np.sqrt(sky + read**2)
    frame = camera.record(rng, CAMERAS, exposure * light + sky, sky, read)

    psf = Measured.from_kernel(kernel / kernel.sum())
    maps = _prepared(rng, frame, psf, exposure * truth + sky)
    maps["kernel"] = np.zeros((SIDE, SIDE))
    maps["kernel"][0 if line else slice(None)] = fft.ifftshift(np.pad(psf.kernel(), (1, 0)))
    fields = {name: np.broadcast_to(values, (1, SIDE, SIDE)) for name, values in maps.items()}
    fields |= {"scale": np.resize(scale_of(psf), 2), "fwhm": np.resize(psf.fwhm, 2), "line": line}
    return {name: np.asarray(values, np.float32) for name, values in fields.items()}


def _prepared(rng: Generator, frame: camera.Frame, psf: Measured, truth: Floats) -> dict:
    """The maps that the network is given, and those that it is judged by, in working units."""
    shape, factor, white = truth.shape, camera.misjudgement(rng), frame.colour is None
    colour = np.ones(shape) if white else frame.colour
    if not white and colour.max() < 4 and rng.random() < 0.5:
        # Mild correlation often goes unmodelled, and is taken for white noise of its power.
        passed = abs(fft.fftn(psf.kernel(), shape))
        factor, colour = factor * np.average(colour, weights=passed), np.ones(shape)
    units = Normalization(frame.pixels.mean(), np.sqrt(factor * frame.variance.mean()))
    noise = units.working_noise(camera.scaled(frame.noise, factor))
    pixels, variance = units.working(frame.pixels), units.working_variance(factor * frame.variance)
    tile, counted = _seen(rng, NormalizedTile.whole(pixels, variance if frame.uneven else None))

    prior = fit_prior(measure_spectrum([pixels]), psf.kernel(), 1.0)
    model = ImageModel(Blur(psf), noise, restrained=True)
    # A whole image has one strength, which suits no part of it exactly.
    snr = prior.amplitude * 10 ** rng.normal(0.3, 0.9)
    cutoff, strength = model.cutoff(snr, prior.exponent)
    most = rng.choice([np.inf, np.inf, 20, 20, 20, 5, 1]) * max(0.6 / model.blur.core_share, 1)
    model = replace(model, strength=strength).limited(min(most, 300))
    padded = PaddedTile.around(tile, model)

    inpainted = NormalizedTile.whole(padded.pixels, padded.variance)
    options = {"quality": "standard"}
    context = FitContext(
        model, options, lambda *_: [inpainted], shape, prior.exponent, cutoff, most
    )
    multi_wiener = MultiWiener(model, MultiWiener.fit_stages(context)[0])
    # It is told of white noise here, so its fit would mislead on any other.
    weights = multi_wiener.weights if white else multi_wiener.fallback
    whole = replace(padded, window=tile.with_core(everywhere(shape)))
    return {
        "pixels": padded.pixels,
        "pilot": multi_wiener.restored(whole, weights),
        **guides_of(padded.pixels, padded.variance, tile.missing, noise, scale_of(psf))._asdict(),
        "truth": units.working(truth),
        "deviation": np.sqrt(variance / factor),
        "counted": counted,
        "colour": colour,
    }


def _seen(rng: Generator, whole: NormalizedTile) -> tuple[NormalizedTile, Floats]:
    """A periodic tile with any borders, holes and saturation; and the weight of each pixel."""
    pixels, shape = whole.pixels, whole.pixels.shape
    # What lies before the view is beyond the borders.
    view = tuple(slice(rng.integers(14, 26) if rng.random() < BORDERS else 0, SIDE) for _ in shape)
    missing, counted, bound = camera.holes(rng, shape), np.zeros(shape), None
    counted[view] = np.where(missing[view], IN_HOLES, 1)
    if rng.random() < 0.05 and (clip := between(rng, 0.2, 0.9) * pixels[view].max()) > 10:
        bound = np.where(pixels > clip, np.float32(clip), np.float32(np.nan))
        missing |= pixels > clip
    damaged = replace(
        whole, pixels=np.where(missing, np.float32(np.nan), pixels), lower_bound=bound
    )
    padding = replace(whole.padding, place=view, core=view)
    return damaged.cut(lambda array: array[view], padding), counted


def batch(rng: Generator, shards: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """Random examples, mirrored at random, and shifted against the network's lattice."""
    chosen = (shards[number] for number in rng.integers(len(shards), size=BATCH))
    examples = np.stack([stored[rng.integers(len(stored))] for stored in chosen])
    mirrored, shift = [axis for axis in (2, 3) if rng.random() < 0.5], rng.integers(LATTICE, size=2)
    fields = {name: examples[name] for name in examples.dtype.names}
    for name, maps in fields.items():
        if maps.ndim == 4:
            for axis in mirrored:
                maps = np.roll(np.flip(maps, axis), 1, axis)
            # A shift of the scene leaves functions of displacement or of frequency alone.
            fields[name] = maps if name in ("kernel", "colour") else np.roll(maps, shift, (2, 3))
    return fields
