"""Random PSFs, each with a description of it that is a little wrong, as real ones are."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import fft, special

from napari_surelet.numerics.arrays import Floats
from scenes import FINE, SIDE, Scene, between, splat, turned

FAMILIES = {"gaussian": 30, "moffat": 36, "airy": 14, "halo": 7, "disc": 5, "box": 4, "trail": 4}
SHARP = ("disc", "box", "trail")
# The share of PSFs that are described exactly, and the share that are said to be far too wide.
EXACT, TOO_WIDE = 0.4, 0.16
FINE_OFFSETS = fft.fftfreq(FINE * SIDE).astype(np.float32) * SIDE


@dataclass(frozen=True)
class Optics:
    """A round profile that is stretched, turned, and overlaid with a displaced copy."""

    family: str
    fwhm: float
    wings: float
    """From 0 to 1: a Moffat's 2 / beta, the strength of a halo, or an aperture's obscuration."""
    stretch: float
    angle: float
    ghost: tuple[float, float, float]
    """The copy's share of the light, and its displacement in FWHM."""

    def sampled(self, offsets: Floats) -> Floats:
        """The PSF at these offsets along both axes, with the sum 1."""
        y, x = np.ix_(offsets, offsets)
        share, dy, dx = self.ghost
        image = self._profile(y, x)
        if share:
            image = (1 - share) * image + share * self._profile(
                y - dy * self.fwhm, x - dx * self.fwhm
            )
        return image / image.sum()

    def observe(self, scene: Scene) -> Floats:
        """The scene, blurred. Its points are blurred before the pixels sample them."""
        spectrum = fft.rfft2(scene.diffuse) * fft.rfft2(self.sampled(FINE_OFFSETS[::FINE]))
        image = fft.irfft2(spectrum)
        if scene.fluxes.size:
            points = splat(FINE * scene.places, scene.fluxes, FINE * SIDE).astype(np.float32)
            spectrum = fft.rfft2(points.astype(float)) * fft.rfft2(self.sampled(FINE_OFFSETS))
            image += FINE**2 * fft.irfft2(spectrum)[::FINE, ::FINE]
        return np.maximum(image, 0)

    def _profile(self, y: Floats, x: Floats) -> Floats:
        u, v = turned(y, x, self.angle)
        u, v = u / self.stretch**0.5, v * self.stretch**0.5
        radius = np.sqrt(u**2 + v**2) / self.fwhm + 1e-6
        match self.family:
            case "gaussian":
                return 16.0 ** -(radius**2)
            case "moffat":
                return (1 + 4 * (2 ** (self.wings / 2) - 1) * radius**2) ** (-2 / self.wings)
            case "halo":
                return 16.0 ** -(radius**2) + 0.1 * self.wings * 16.0 ** -((radius / 3) ** 2)
            case "airy":
                phase, hole = 3.233 * radius, 0.4 * self.wings**2
                return ((special.j1(phase) - hole * special.j1(hole * phase)) / phase) ** 2
            case "disc":
                return _edge((0.5 - radius) * self.fwhm)
            case "box":
                return _edge(self.fwhm / 2 - abs(u)) * _edge(self.fwhm / 2 - abs(v))
        return _edge(self.fwhm / 2 - abs(u)) * 16.0 ** -((v / (1.2 + 2 * self.wings)) ** 2)


def _edge(depth: Floats) -> Floats:
    return np.clip(depth + 0.5, 0, 1)


def draw(rng: Generator) -> Optics:
    odds = np.array([*FAMILIES.values()])
    family = str(rng.choice([*FAMILIES], p=odds / odds.sum()))
    fwhm = between(rng, 1, 2.2) if rng.random() < 0.13 else between(rng, 2, 8.3)
    stretch = rng.choice([1, between(rng, 1, 1.3), between(rng, 1, 6)], p=[0.58, 0.26, 0.16])
    ghost = (rng.uniform(0.05, 0.4), *rng.normal(0, 0.6, 2)) if rng.random() < 0.14 else (0, 0, 0)
    angle = 0 if rng.random() < 0.3 else rng.uniform(0, np.pi)
    fwhm = between(rng, 3, 16) if family in SHARP else min(fwhm, 13 / stretch**0.5)
    return Optics(family, fwhm, rng.uniform(0.15, 1), float(stretch), angle, ghost)


def misjudged(rng: Generator, true: Optics) -> tuple[Optics, Optics]:
    """What the restorer is told, and the truth, which may have a flaw that it is not told of."""
    if rng.random() < (0.7 if true.family in SHARP else EXACT):
        return true, true
    error = (
        rng.uniform(0.06, 0.16) if rng.random() < TOO_WIDE / (1 - EXACT) else rng.normal(0, 0.05)
    )
    told = replace(
        true,
        fwhm=true.fwhm * np.exp(error / (3 if true.family in SHARP else 1)),
        wings=float(np.clip(true.wings + rng.choice([0, 0.15]) * rng.normal(), 0.05, 1.1)),
        stretch=true.stretch * np.exp(rng.choice([0, 0.06]) * rng.normal()),
    )
    if not true.ghost[0] and true.family not in SHARP and rng.random() < 0.3:
        true = replace(true, ghost=(rng.uniform(0, 0.08), *rng.normal(0, 0.4, 2)))
    return told, true
