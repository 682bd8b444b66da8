"""What real detectors make of light. Values are in photons, and have the light as their mean."""

import numpy as np
from numpy.random import Generator

from napari_surelet.numerics.arrays import Floats
from simulator.canvas import between, one_of


def exposure(rng: Generator, light: Floats) -> Floats:
    """The expected photons of a scene: on a sky as a telescope has it, or in a microscope."""
    light = light - light.min() * (rng.random() < 0.7)
    light = light / max(
        light.max() if rng.random() < 0.5 else _bright(light), 1e-3 * light.max(), 1e-30
    )
    if rng.random() < 0.4:
        sky = between(rng, 2, 3000)
        return sky + light * between(rng, 3, 2e4 if light.mean() < 0.1 else 2e3) * np.sqrt(sky)
    peak = between(rng, 0.3, 5) if rng.random() < 0.1 else between(rng, 4, 3e4)
    return peak * (light + between(rng, 0.003, 1))


def detected(rng: Generator, counts: Floats) -> tuple[Floats, Floats]:
    """A frame from a random detector, and the variance of each of its pixels."""
    dark = float(np.quantile(counts[..., ::3, ::3], 0.2))
    read = min(between(rng, 0.3, 5), between(rng, 0.3, 10) * np.sqrt(counts.mean()))
    kind = one_of(rng, {"gaussian": 20, "ccd": 42, "counter": 8, "amplifier": 15, "scmos": 15})
    normal = rng.standard_normal(counts.shape, np.float32)
    if kind == "gaussian":
        # Some images were averaged or computed, and have next to no noise.
        variance = (dark + read**2) * (between(rng, 1e-5, 1) if rng.random() < 0.15 else 1)
        return counts + normal * variance**0.5, np.full(counts.shape, variance)
    photons, variance = _photons(rng, counts), counts
    match kind:
        case "counter":
            return photons, variance
        case "amplifier":
            # An EMCCD doubles the variance, and a photomultiplier adds less.
            excess, read = rng.choice([1, rng.uniform(0.1, 1)]), read * between(rng, 0.03, 0.5)
            photons, variance = excess * rng.gamma(photons / excess), (1 + excess) * variance
        case "scmos":
            response, spread = between(rng, 0.001, 0.015), rng.uniform(0.1, 0.45)
            photons *= 1 + response * rng.standard_normal(counts.shape, np.float32)
            normal *= np.exp(spread * rng.standard_normal(counts.shape, np.float32) - spread**2)
            normal += rng.uniform(0, 0.1) * rng.normal(size=(*counts.shape[:-1], 1))
            variance = variance + (response * counts) ** 2
    return photons + read * normal, variance + read**2


def _bright(light: Floats) -> float:
    """The level that one pixel in 200 exceeds."""
    return float(np.partition(light[::2, ::2], at := -light.size // 800, None)[at])


def _photons(rng: Generator, counts: Floats) -> Floats:
    """Many photons are as good as normal, which is far quicker to draw."""
    photons = np.rint(counts + np.sqrt(counts) * rng.standard_normal(counts.shape, np.float32))
    photons[counts < 25] = rng.poisson(counts[counts < 25])
    return np.maximum(photons, 0)


def digitised(rng: Generator, pixels: Floats, deviation: float) -> Floats:
    """Often rounded, mostly in steps about as large as the noise, and at times cut at zero."""
    if rng.random() < 0.3:
        step = deviation * between(rng, 0.2, 2.2 if rng.random() < 0.85 else 8)
        pixels = step * np.round(pixels / step)
    return np.maximum(pixels, 0) if rng.random() < 0.1 else pixels
