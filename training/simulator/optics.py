"""Random PSFs, each with a description of it that is a little wrong, as real ones are."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import fft, special

import napari_surelet as sl
from napari_surelet.numerics.arrays import Floats, central
from napari_surelet.psf.parametric import changed
from simulator.canvas import between, one_of, splat, turned
from simulator.scenes import PlaneScene

FAMILIES = {"gaussian": 30, "moffat": 36, "airy": 14, "halo": 7, "disc": 5, "box": 4, "trail": 4}
MICROSCOPES = {sl.Widefield: 55, sl.Confocal: 24, sl.Gaussian: 15, sl.SpinningDisk: 6}
SHARP = ("disc", "box", "trail")
# The share of PSFs that are described exactly, and the share that are said to be far too wide.
EXACT, TOO_WIDE = 0.4, 0.16
# Points lie on a grid this many times finer, so that they fall between pixels.
FINE = 4


@dataclass(frozen=True)
class PlanePSF:
    """A round profile that is stretched, turned, and overlaid with a displaced copy."""

    family: str
    fwhm: float
    wings: float
    """From 0 to 1: a Moffat's 2 / beta, the strength of a halo, or an aperture's obscuration."""
    stretch: float
    angle: float
    ghost: tuple[float, float, float]
    """The copy's share of the light, and its displacement in FWHM."""

    def sampled(self, side: int, fine: int = 1, centre: tuple[float, float] = (0, 0)) -> Floats:
        """On a periodic square, with so many samples to a pixel, about the first one."""
        offsets = fft.fftfreq(fine * side).astype(np.float32) * side
        y, x = np.ix_(offsets - centre[0], offsets - centre[1])
        share, dy, dx = self.ghost
        image = self._profile(y, x)
        if share:
            ghost = self._profile(y - dy * self.fwhm, x - dx * self.fwhm)
            image = (1 - share) * image + share * ghost
        return image / image.sum()

    def observe(self, scene: PlaneScene) -> Floats:
        """The scene, blurred. Its points are blurred before the pixels sample them."""
        side = len(scene.diffuse)
        image = fft.irfft2(fft.rfft2(scene.diffuse) * fft.rfft2(self.sampled(side)))
        if scene.fluxes.size:
            points = splat(FINE * scene.places, scene.fluxes, (FINE * side,) * 2)
            spectrum = fft.rfft2(points) * fft.rfft2(self.sampled(side, FINE))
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


def plane_psf(rng: Generator) -> PlanePSF:
    family = one_of(rng, FAMILIES)
    fwhm = between(rng, 1, 2.2) if rng.random() < 0.13 else between(rng, 2, 8.3)
    stretch = rng.choice([1, between(rng, 1, 1.3), between(rng, 1, 6)], p=[0.58, 0.26, 0.16])
    ghost = (rng.uniform(0.05, 0.4), *rng.normal(0, 0.6, 2)) if rng.random() < 0.14 else (0, 0, 0)
    angle = 0 if rng.random() < 0.3 else rng.uniform(0, np.pi)
    fwhm = between(rng, 3, 16) if family in SHARP else min(fwhm, 13 / stretch**0.5)
    return PlanePSF(family, fwhm, rng.uniform(0.15, 1), float(stretch), angle, ghost)


def misjudged(rng: Generator, true: PlanePSF) -> tuple[PlanePSF, PlanePSF]:
    """What the restorer is told, and the truth, which may have a flaw that it is not told of."""
    if rng.random() < (0.7 if true.family in SHARP else EXACT):
        return true, true
    too_wide = rng.random() < TOO_WIDE / (1 - EXACT)
    error = rng.uniform(0.06, 0.16) if too_wide else rng.normal(0, 0.05)
    told = replace(
        true,
        fwhm=true.fwhm * np.exp(error / (3 if true.family in SHARP else 1)),
        wings=float(np.clip(true.wings + rng.choice([0, 0.15]) * rng.normal(), 0.05, 1.1)),
        stretch=true.stretch * np.exp(rng.choice([0, 0.06]) * rng.normal()),
    )
    if not true.ghost[0] and true.family not in SHARP and rng.random() < 0.3:
        true = replace(true, ghost=(rng.uniform(0, 0.08), *rng.normal(0, 0.4, 2)))
    return told, true


def microscope(rng: Generator, depth: int) -> tuple[Floats, Floats, float]:
    """The kernel that the restorer is told, the true one, and the step between planes in pixels."""
    lateral = between(rng, 1.6, 3.6) if rng.random() < 0.65 else between(rng, 1.1, 7)
    axial = float(np.clip(lateral * between(rng, 0.55, 2), 1.3, 8))
    fwhm, errors = np.array([axial, lateral, lateral]), np.ones(3)
    if wrong := rng.random() < 0.55:
        errors = np.exp(rng.normal(0, 0.04) + rng.normal(0, [0.07, 0.02]))[[0, 1, 1]]
    errors *= rng.uniform(1.1, 1.3) if rng.random() < 0.1 else 1
    family = one_of(rng, MICROSCOPES)
    told, true = sl.Gaussian(tuple(fwhm * errors)), sl.Gaussian(tuple(fwhm))
    if family is not sl.Gaussian:
        index, settings = rng.choice([1.0, 1.333, 1.518]), {"pinhole": between(rng, 0.6, 2)}
        if family is sl.Widefield:
            settings = {"reach": rng.integers(depth // 3, depth)}
        optics = family(index * rng.uniform(0.6, 0.95), 0.5, immersion_index=index, **settings)
        voxel = np.array(changed(optics, pixel_size=(0.1, 0.1, 0.1)).fwhm) / 10 / fwhm
        aberration = rng.normal(0, 0.05) if rng.random() < 0.4 else 0
        told_aberration = aberration + (rng.normal(0, 0.02) if wrong else 0)
        told = changed(optics, pixel_size=voxel / errors, spherical=told_aberration)
        # Some stacks that are said to be confocal keep the Gaussian.
        if family is not sl.Confocal or rng.random() > 0.1:
            true = changed(optics, pixel_size=voxel, spherical=aberration)
    radius = max(rng.integers(24, 45), round(6 * lateral))
    kernels = [psf.kernel() for psf in (told, true)]
    told, true = (central(kernel, (len(kernel), radius, radius)) for kernel in kernels)
    step = float(np.clip(between(rng, 1.7, 3.6) * lateral / axial, 1, 6))
    return told / told.sum(), true / true.sum(), step
