"""Random noise and defects, with a description of the noise that is a little wrong."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import fft

from napari_surelet import Noise
from napari_surelet.numerics.arrays import Floats, Mask, Shape
from simulator.canvas import Canvas, between, one_of

# The standard deviation of the logarithm of the factor by which the variance is misjudged.
MISJUDGED = 0.18


@dataclass(frozen=True)
class Cameras:
    """The odds of each sort of noise."""

    gaussian: float
    """Of noise that does not depend on the light."""
    colours: Mapping[str, float]
    uneven: float = 0.0
    """Of noise that varies over the field, and comes with a map of its variance."""
    clipped: float = 0.0
    """Of negative values being set to zero."""


@dataclass(frozen=True)
class Frame:
    """What a camera recorded, and its true noise."""

    pixels: Floats
    noise: Noise
    variance: Floats
    uneven: bool
    colour: Floats | None
    """The power spectrum of the noise within a plane, with the mean 1. None if it is white."""


def record(rng: Generator, cameras: Cameras, counts: Floats, sky: float, read: float) -> Frame:
    """A frame of so many expected photons. Gaussian noise is as strong as that of the `sky`."""
    gaussian, shape = rng.random() < cameras.gaussian, counts.shape
    noise = Noise(np.sqrt(sky + read**2), 0 if gaussian else 1, sky)
    variance, errors = noise.variance(counts), rng.normal(size=shape)
    errors = noise.sigma * errors if gaussian else rng.poisson(counts) - counts + read * errors
    if uneven := len(shape) > 1 and rng.random() < cameras.uneven:
        # Rounded to whole numbers, the field has steps, as a mosaic does.
        field = Canvas(rng, shape).field(2.5).round(rng.choice([0, 9]))
        factor = np.exp(rng.uniform(0.1, 0.6) * field)
        errors, variance = errors * factor, variance * factor**2
    colour = None
    if (kind := one_of(rng, cameras.colours)) != "white":
        colour = _colour(rng, kind, shape[-2:])
        errors = fft.ifftn(fft.fftn(errors) * np.sqrt(colour)).real
    least = 0 if rng.random() < cameras.clipped else -np.inf
    return Frame(np.maximum(counts + errors, least), noise, variance, uneven, colour)


def _colour(rng: Generator, kind: str, shape: Shape) -> Floats:
    cycles = np.meshgrid(*map(fft.fftfreq, shape), indexing="ij")
    radius, power = np.linalg.norm(cycles, axis=0), np.ones(shape)
    match kind:
        case "resampled":
            depth = rng.uniform(0.2, 1)
            for along in cycles:
                loss = depth * rng.uniform(0.8, 1)
                power *= 1 - loss * np.sin(np.pi * along) ** rng.choice([2, 4])
        case "enlarged":
            power = 1 / (1 + (radius / between(rng, 0.12, 0.45)) ** rng.uniform(3, 12))
        case "mottled":
            power = 1 + (between(rng, 0.03, 0.4) / (radius + 0.02)) ** rng.uniform(0.5, 2)
        case "sharpened":
            power = 1 + between(rng, 1, 20) * radius**2
        case "striped":
            across = rng.choice(cycles)
            power = 1 + between(rng, 1, 30) * np.exp(-((across / between(rng, 0.005, 0.2)) ** 2))
    return power / power.mean()


def misjudgement(rng: Generator) -> float:
    """The factor by which the restorer takes the variance to be larger than it is."""
    return float(np.exp(rng.normal(0, MISJUDGED)))


def scaled(noise: Noise, factor: float) -> Noise:
    """The noise with so many times the variance."""
    return Noise(noise.sigma * np.sqrt(factor), noise.gain * factor, noise.offset)


def holes(rng: Generator, shape: Shape) -> Mask:
    """Bad pixels, columns and blots."""
    missing = np.zeros(shape, bool)
    if rng.random() < 0.07:
        missing |= rng.random(shape) < between(rng, 3e-4, 0.1)
    if rng.random() < 0.02:
        missing[..., rng.integers(shape[-1])] = True
    if len(shape) > 1 and rng.random() < 0.04:
        missing |= Canvas(rng, shape[-2:]).field(2) > rng.uniform(1.2, 2.5)
    return missing
