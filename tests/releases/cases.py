"""The simulated images that each release fits its stored recipes to, with their true scenes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import ndimage, signal

import napari_surelet as sl

PLANE, STACK, VOXEL = (56, 64), (14, 28, 32), (0.3, 0.1, 0.1)
GAUSSIAN = sl.Gaussian(3)


def texture(shape):
    smooth = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), 2.5)
    return 300 + 150.0 * (smooth > 0) + 20 * smooth / smooth.std()


def spots(shape, flux=3e3, count=30):
    rng, scene = np.random.default_rng(2), np.full(shape, 20.0)
    scene[tuple(rng.integers(0, shape, (count, len(shape))).T)] += flux * rng.uniform(0.1, 1, count)
    return scene


@dataclass(frozen=True)
class Case:
    scene: Any
    blur: Any = GAUSSIAN
    photons: bool = False
    sky: float = 0
    """What the camera saw besides the scene, and was subtracted."""
    options: dict = field(default_factory=dict)

    @property
    def axes(self):
        return "ZYX"[-self.scene.ndim :]

    @property
    def image(self):
        rng, kernel = np.random.default_rng(3), self.blur.resolve(self.scene.ndim, None).kernel()
        level = np.median(self.scene)
        light = self.sky + level + signal.fftconvolve(self.scene - level, kernel, "same")
        seen = rng.poisson(light) if self.photons else rng.normal(light, 4)
        return (seen - self.sky).astype(np.float32)

    def recipe(self):
        return sl.deconvolve(
            self.image, **{"psf": self.blur, **self.options}, axes=self.axes
        ).recipe


LOPSIDED = sl.Gaussian(2).kernel() + np.roll(sl.Gaussian(2).kernel(), (1, 2), (0, 1)) / 3
TILTED = sl.VaryingPSF([GAUSSIAN, sl.Gaussian(4)], [(0, 0), (0, 399)])
CASES = {
    **{
        f"{method}-plane": Case(texture(PLANE), options={"method": method})
        for method in ("wiener", "frame-sure", "stein-block")
    },
    "multi-wiener-best": Case(
        texture(PLANE), options={"method": "multi-wiener", "quality": "best"}
    ),
    "adaptive-best-plane": Case(texture(PLANE), options={"quality": "best"}),
    "blind": Case(spots(PLANE), photons=True, options={"psf": "auto"}),
    "nonnegative": Case(spots(PLANE) - 20, photons=True, sky=20, options={"nonnegative": True}),
    "psf-measured": Case(texture(PLANE), sl.Measured.from_kernel(LOPSIDED / LOPSIDED.sum())),
    "haze": Case(spots(STACK, 3e4, 200), sl.Widefield(1.2, 0.52, pixel_size=VOXEL), photons=True),
    "varying": Case(texture((40, 400)), options={"psf": TILTED}),
}
