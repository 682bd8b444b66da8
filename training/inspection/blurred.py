"""Blurred planes without noise, with their true PSFs. Each is exposed anew whenever it is used."""

import math

import numpy as np
from numpy.random import Generator
from scipy import fft

from napari_surelet.estimate.inspection.planes import FAMILIES, SIDE
from napari_surelet.numerics.arrays import Floats
from simulator import scenes
from simulator.canvas import Canvas, between, one_of, splat
from simulator.optics import SHARP, PlanePSF

# Examples are stored in so many files of so many, and each scene is seen through so many PSFs.
SHARDS, SHARD, VIEWS = 60, 1000, 4
# The odds of each range of widths, and the samples to a pixel that draw a scene under it.
WIDTHS = {(0.5, 1.5, 3): 11, (1.5, 2.6, 2): 17, (2.6, 4.5, 2): 30, (4.5, 9, 1): 32, (9, 18, 1): 10}
# The odds of each profile, where a scene has points or a planet, and where it has not.
SEEING = {"gaussian": 32, "moffat": 40, "halo": 5, "airy": 17, "disc": 0.3, "trail": 3}
LENSES = {"gaussian": 42, "moffat": 6, "halo": 2, "airy": 34, "disc": 5, "trail": 4, "box": 2}
# The family of the product that each is taken for.
NEAREST = {"halo": "moffat", "airy": "jinc", "disc": "defocus", "box": "defocus", "trail": "motion"}
# The share of scenes whose objects may be soft, so that their images overstate the blur.
SOFT = 0.4


def shard(number: int, count: int = SHARD) -> list[dict[str, np.ndarray]]:
    """The examples of one file."""
    rng, examples = np.random.default_rng([7, number]), []
    for _ in range(count // VIEWS):
        low, high, fine = one_of(rng, WIDTHS)
        width, crowd = fine * min(between(rng, low, high), 10), between(rng, 0.7, 5 * fine**0.5)
        shape, soft = (fine * SIDE,) * 2, rng.random() < SOFT
        scene = scenes.plane(Canvas(rng, shape, width, crowd=crowd, soft=soft))
        sharp = scene.diffuse + splat(scene.places.round(), scene.fluxes, shape)
        on_the_sky = scene.fluxes.size or np.mean(sharp < 1e-3 * sharp.max()) > 0.8
        odds, spectrum = SEEING if on_the_sky else LENSES, fft.rfft2(sharp.astype(np.float32))
        for _ in range(VIEWS):
            psf = _psf(rng, one_of(rng, odds), between(rng, low, high))
            examples.append(_example(rng, spectrum, psf, fine))
    return examples


def _psf(rng: Generator, family: str, fwhm: float) -> PlanePSF:
    stretch = one_of(rng, {1.0: 72, between(rng, 1, 1.3): 17, between(rng, 1.2, 3): 11})
    if family in SHARP:
        fwhm, stretch = 2 * max(fwhm, 1.5) if fwhm < 9 else fwhm, 1.0
    ghost = (rng.uniform(0, 0.3), *rng.normal(0, 0.35, 2)) if rng.random() < 0.1 else (0, 0, 0)
    angle = one_of(rng, {0.0: 1, np.pi / 2: 1, rng.uniform(0, np.pi): 4})
    wings = rng.uniform(0.3, 1.2) if family != "airy" or rng.random() < 0.15 else 0.0
    return PlanePSF(family, fwhm, wings, stretch, angle, tuple(map(float, ghost)))


def _example(rng: Generator, spectrum: Floats, psf: PlanePSF, fine: int) -> dict[str, np.ndarray]:
    """Pixels collect the light of all their samples, or take one if the PSF allows for that."""
    kernel = psf.sampled(SIDE, fine, tuple(rng.uniform(-0.5, 0.5, 2).tolist()))
    light = fft.irfft2(spectrum * fft.rfft2(kernel.astype(np.float32)))
    box = fine if psf.fwhm < 1.5 or rng.random() < 0.5 else 1
    light = np.maximum(light.reshape(SIDE, fine, SIDE, fine)[:, :box, :, :box].mean((1, 3)), 0)
    fields = {
        "light": light / max(light.max(), 1e-30),
        "family": FAMILIES.index(NEAREST.get(psf.family, psf.family)),
        "outline": _outline(psf) + np.eye(2) * math.log(256) / 12 * (1 - box**-2),
        "wings": 0.3 + 0.5 * psf.wings if psf.family == "halo" else psf.wings,
    }
    return {name: np.asarray(values, np.float32) for name, values in fields.items()}


def _outline(psf: PlanePSF) -> Floats:
    """The matrix whose quadratic form is the squared FWHM in each direction, in YX order."""
    along, across = psf.fwhm**2 * psf.stretch, psf.fwhm**2 / psf.stretch
    if psf.family == "trail":
        across = (1.2 + 2 * psf.wings) ** 2
    axis = np.array([math.cos(psf.angle), math.sin(psf.angle)])
    share, *offset = psf.ghost
    ghost = math.log(256) * share * (1 - share) * psf.fwhm**2 * np.outer(offset, offset)
    return across * np.eye(2) + (along - across) * np.outer(axis, axis) + ghost
