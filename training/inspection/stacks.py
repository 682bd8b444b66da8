"""Blocks of stacks, as the product shows them to its network, with their true microscope."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

import napari_surelet as sl
from inspection import frames
from napari_surelet.estimate.inspection import summary
from napari_surelet.estimate.inspection.detail import BLOCK, Detail
from napari_surelet.estimate.inspection.stacks import FAMILIES
from napari_surelet.estimate.instrument import sizes_of
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Shape, central
from napari_surelet.psf.parametric import changed
from simulator import detectors, scenes
from simulator.canvas import Canvas, between, one_of

# Examples are stored in so many files of so many. So many scenes and as many PSFs are paired.
SHARDS, SHARD, PAIRED = 44, 400, 5
# The periodic volume in which a scene is drawn, and the part of it that is stored.
CANVAS, STORED = (56, 96, 96), summary.LARGEST[3]
DEPTHS = np.arange(CANVAS[0]) - CANVAS[0] // 2
# The voxels of a batch, and the most blocks.
VOXELS, BATCH = 1_100_000, 32
# The odds of each microscope, and the family of the product that it is taken for.
MICROSCOPES = {
    "widefield": 44,
    "confocal": 30,
    "spinning-disk": 5,
    "light-sheet": 6,
    "gaussian": 15,
}
NEAREST = {"spinning-disk": "confocal", "light-sheet": "gaussian"}
SOFT = 0.45


def shard(number: int, count: int = SHARD) -> list[dict[str, np.ndarray]]:
    """The examples of one file."""
    rng, examples = np.random.default_rng([8, number]), []
    while len(examples) < count:
        lateral = between(rng, 1.5, 6.5) if rng.random() < 0.5 else between(rng, 0.7, 12)
        # Most planes lie from a third of the PSF's lateral width to twice that apart.
        apart = between(rng, 0.3, 2) if rng.random() < 0.9 else between(rng, 2, 9)
        step = max(lateral * apart, 0.7)
        psfs = [_psf(rng, lateral * between(rng, 0.75, 1.33), step) for _ in range(PAIRED)]
        sampling = np.clip(lateral, 1.5, 6), min(step, 7)
        for _ in range(PAIRED):
            canvas = Canvas(rng, CANVAS, *sampling, soft=rng.random() < SOFT)
            spectrum = fourier.forward(scenes.volume(canvas).astype(np.float32))
            for otf, labels in psfs:
                blurred = _shifted(spectrum * otf, np.outer(DEPTHS, labels["shear"]))
                light = fourier.inverse(blurred, CANVAS)[12:44, 16:80, 16:80]
                darkest, span = max(light.min(), 0), max(np.ptp(light), 1e-30)
                fields = {"light": ((light - darkest) / span).clip(0).astype(np.float16)}
                fields |= {"haze": np.float32(darkest / span), **labels}
                examples.append({name: np.asarray(values) for name, values in fields.items()})
    return examples[:count]


def _psf(rng: Generator, lateral: float, step: float) -> tuple[np.ndarray, dict]:
    """The OTF and its labels, for planes that are `step` pixels apart."""
    name, shear = one_of(rng, MICROSCOPES), np.zeros(2)
    axial = float(np.clip(lateral * between(rng, 1.8, 4.5) / step, 0.5, 11))
    # Polarised light and astigmatism make a focus longer than it is wide.
    stretch = between(rng, 1, 1.2) if rng.random() < 0.35 else 1
    fwhm = np.array([axial, lateral * stretch, lateral / stretch])
    if name == "gaussian":
        psf = sl.Gaussian(np.maximum(fwhm, 0.75).tolist())
    else:
        index = rng.choice([1.0, 1.333, 1.518])
        pinhole = 1.0 if rng.random() < 0.5 else between(rng, 0.4, 3)
        spherical = rng.normal(0, 0.07) if rng.random() < 0.45 else 0.0
        family, settings = {
            "widefield": (sl.Widefield, {"reach": rng.choice([27, rng.integers(14, 28)])}),
            "confocal": (sl.Confocal, {"pinhole": pinhole}),
            "spinning-disk": (sl.SpinningDisk, {"pinhole": pinhole}),
            "light-sheet": (sl.LightSheet, {"thickness": between(rng, 0.6, 2.5)}),
        }[name]
        optics = family(index * rng.uniform(0.5, 0.95), 0.5, immersion_index=index, **settings)
        voxel = np.array(changed(optics, pixel_size=(0.1, 0.1, 0.1)).fwhm) / 10 / fwhm
        psf = changed(optics, pixel_size=voxel, spherical=spherical)
    kernel = central(psf.kernel(), (27, 64, 64))
    # The stage of a light sheet moves the sample sideways from plane to plane.
    if NEAREST.get(name, name) == "gaussian" and rng.random() < 0.4:
        shear[rng.integers(2)] = rng.choice([-1, 1]) * between(rng, 0.3, 3)
    # Coma bends a focus like a banana.
    bend = rng.normal(0, 0.2, 2) * lateral * (rng.random() < 0.25)
    bent = np.outer(3 * np.tanh((fft.ifftshift(DEPTHS) / axial) ** 2 / 2), bend)
    otf = _shifted(fourier.transfer(kernel / kernel.sum(), CANVAS), bent)
    labels = {"family": FAMILIES.index(NEAREST.get(name, name)), "size": sizes_of(psf)}
    labels["shear"] = shear
    return otf.astype(np.complex64), {name: np.float32(it) for name, it in labels.items()}


def _shifted(spectrum: np.ndarray, shifts: Floats) -> np.ndarray:
    """That of the volume whose planes are each moved by a row of `shifts`."""
    if not shifts.any():
        return spectrum
    (_, y, x), (down, across) = fourier.frequencies(CANVAS), shifts.T[..., None, None]
    phases = np.exp(-1j * (down * y + across * x)).astype(np.complex64)
    return fft.fft(fft.ifft(spectrum, axis=0) * phases, axis=0)


def batch(rng: Generator, shards: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """Blocks of one shape."""
    depth = one_of(rng, {4: 1, 8: 2, 12: 2, 16: 2, 20: 2, 24: 3, 28: 1, 32: 3})
    shape = (depth, *[BLOCK * one_of(rng, {8: 6, 6: 2, 4: 1, 3: 0.5})] * 2)
    examples: list[dict] = []
    while len(examples) < min(VOXELS // np.prod(shape), BATCH):
        examples += filter(None, [_example(rng, frames.chosen(rng, shards), shape)])
    return {name: np.array([it[name] for it in examples], np.float32) for name in examples[0]}


def _example(rng: Generator, stored: np.ndarray, shape: Shape) -> dict | None:
    corner = (rng.beta(2, 2, 3) * (np.array(STORED) - shape + 1)).astype(int)
    signs, order = rng.choice([-1, 1], 3), rng.permutation(2)
    light = stored["light"][tuple(map(slice, corner, corner + shape))]
    light = light[:: signs[0], :: signs[1], :: signs[2]].transpose(0, *order + 1).astype(float)
    if rng.random() < 0.3:
        # The stage shakes, so that the planes are not quite in register.
        shifts = rng.normal(size=(len(light), 2, 1, 1)) * np.exp(stored["size"][1])
        slopes = np.stack(np.gradient(light, axis=(1, 2)), axis=1)
        light = np.maximum(light + between(rng, 0.005, 0.05) * (shifts * slopes).sum(axis=1), 0)
    light = light + min(stored["haze"], 3) * rng.choice([1, 1, rng.random()]) + 1e-6
    counts = light / np.quantile(light[:, ::3, ::3], 0.995) + between(rng, 0.003, 0.3)
    counts *= between(rng, 3, 1e4) / 1.3 * (3 if stored["family"] == 0 else 1)
    if rng.random() < 0.3:
        # Bleaching or absorption, and a lamp's flicker.
        fading = np.arange(len(light)) * rng.normal(0, 0.015)
        counts *= np.exp(fading + between(rng, 1e-3, 0.02) * rng.normal(size=len(light)))[
            :, None, None
        ]
    pixels, variance = detectors.detected(rng, counts)
    if rng.random() < 0.25:
        # A camera's pattern is the same in every plane.
        pixels += between(rng, 0.1, 0.8) * variance.min() ** 0.5 * rng.normal(size=light.shape[1:])
    if rng.random() < 0.12:
        sigmas = rng.uniform(0.3, 0.55) * np.array([rng.random() < 0.2, rng.random() < 0.6, 1])
        pixels = ndimage.gaussian_filter(pixels, sigmas)
    pixels = _with_gaps(rng, detectors.digitised(rng, pixels, variance.min() ** 0.5))
    if (detail := Detail.of(pixels.astype(np.float32))) is None:
        return None
    return {
        "maps": detail.maps(),
        "summary": summary.of_patch(detail),
        **{name: stored[name] for name in ("family", "size")},
        "shear": (stored["shear"] * signs[1:] * signs[0])[order],
    }


def _with_gaps(rng: Generator, pixels: Floats) -> Floats:
    """At times saturated, with bad pixels, or with a blank plane."""
    if rng.random() < 0.07:
        pixels[pixels > np.quantile(pixels[:, ::3, ::3], 1 - between(rng, 3e-4, 0.1))] = np.nan
    if rng.random() < 0.04:
        pixels[:, rng.random(pixels.shape[1:]) < between(rng, 3e-4, 0.02)] = np.nan
    if rng.random() < 0.06:
        pixels[rng.choice([-1, rng.integers(len(pixels))])] = np.nan
    return pixels
