"""What electronics and software do to a plane after its noise was made."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import fft

from napari_surelet.numerics.arrays import Floats
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from simulator.canvas import Canvas, between, one_of

# Kernels of interpolation, by the distance in pixels, and the FWHM that each adds to the blur.
INTERPOLATIONS: dict[str, tuple[Callable[[Floats], Floats], float]] = {
    "nearest": (lambda x: 1.0 * (abs(x + 1e-6) < 0.5), 0.68),
    "linear": (lambda x: np.maximum(1 - abs(x), 0), 0.96),
    "cubic": (lambda x: np.sinc(x) * np.sinc(x / 2) * (abs(x) < 2), 0.0),
    "lanczos": (lambda x: np.sinc(x) * np.sinc(x / 4) * (abs(x) < 4), 0.0),
}


@dataclass(frozen=True)
class Shot:
    """A periodic, square plane."""

    pixels: Floats
    mean: Floats
    """The same without noise."""
    outline: Floats
    """The matrix whose quadratic form is the PSF's squared FWHM in each direction."""
    white: bool = True
    treatment: str = "linear"

    def filtered(self, down: Floats, across: Floats, added: Floats, zoom: float = 1) -> "Shot":
        """With a matrix applied along each axis, which adds these FWHMs in quadrature."""
        pixels, mean = (down @ each @ across.T for each in (self.pixels, self.mean))
        outline = zoom**2 * (self.outline + np.diag(np.square(added)))
        return replace(self, pixels=pixels, mean=mean, outline=outline, white=False)


def _matrix(kernel: Callable[[Floats], Floats], places: Floats) -> Floats:
    side = len(places)
    weights = kernel((places[:, None] - np.arange(side) + side / 2) % side - side / 2)
    return weights / weights.sum(axis=1, keepdims=True)


def _gaussian(sigma: float, side: int) -> Floats:
    return _matrix(lambda x: np.exp(-0.5 * np.minimum((x / sigma) ** 2, 60)), np.arange(side))


def enlarged(rng: Generator, shot: Shot) -> Shot:
    zoom = one_of(rng, {2.0: 4, between(rng, 1.2, 4): 4, 3.0: 1, between(rng, 4, 8): 1})
    zoom = min(zoom, max(22 / np.linalg.det(shot.outline) ** 0.25, 1))
    kernel, added = INTERPOLATIONS[one_of(rng, dict.fromkeys(INTERPOLATIONS, 1))]
    matrix = _matrix(kernel, (np.arange(len(shot.pixels)) + 0.5) / zoom - 0.5 + rng.integers(99))
    return shot.filtered(matrix, matrix, np.full(2, added), zoom)


def registered(rng: Generator, shot: Shot) -> Shot:
    """Shifted by a part of a pixel, or the mean of several frames that were."""
    name, side = one_of(rng, {"linear": 2, "cubic": 1, "lanczos": 2}), len(shot.pixels)
    kernel, added = INTERPOLATIONS[name]
    matrices = [_matrix(kernel, np.arange(side) + shift) for shift in rng.uniform(0.1, 0.5, 2)]
    return shot.filtered(*matrices, np.full(2, added))


def smoothed(rng: Generator, shot: Shot) -> Shot:
    sigma = between(rng, 0.4, 1.6)
    matrix, added = _gaussian(sigma, len(shot.pixels)), sigma * min(sigma / 0.55, 1)
    return shot.filtered(matrix, matrix, np.full(2, FWHM_PER_SIGMA * added))


def scanned(rng: Generator, shot: Shot) -> Shot:
    """Each pixel keeps a share of the one before it, as after a slow amplifier."""
    share, side = rng.uniform(0.1, 0.65), len(shot.pixels)
    matrix = _matrix(lambda x: share ** np.minimum(abs(x), 40) * (x >= 0), np.arange(side))
    return shot.filtered(np.eye(side), matrix, np.array([0, 2 * math.sqrt(share) / (1 - share)]))


def patterned(rng: Generator, shot: Shot) -> Shot:
    """With noise that rows or columns share over some length, or that is mottled."""
    noise, side = shot.pixels - shot.mean, len(shot.pixels)
    lengths = [between(rng, 1.5, 60), 0.1] if rng.random() < 0.7 else [between(rng, 0.6, 2)] * 2
    down, across = (_gaussian(length, side) for length in rng.permutation(lengths))
    pattern = down @ rng.standard_normal(noise.shape) @ across.T
    pattern *= between(rng, 0.2, 0.9) * abs(noise).mean() / pattern.std()
    return replace(shot, pixels=shot.pixels + pattern, white=False)


def uneven(rng: Generator, shot: Shot) -> Shot:
    """With noise that varies over the field, smoothly or in steps, as in a mosaic of frames."""
    field = Canvas(rng, shot.pixels.shape).field(2.5).round(rng.choice([0, 9]))
    factor = np.exp(rng.uniform(0.05, 0.4) * field)
    return replace(shot, pixels=shot.mean + factor * (shot.pixels - shot.mean))


def sharpened(rng: Generator, shot: Shot) -> Shot:
    """By an unsharp mask of about the PSF's size."""
    sigma = max(np.linalg.det(shot.outline) ** 0.25 * between(rng, 0.2, 1), 0.7)
    matrix, amount = _gaussian(sigma, len(shot.pixels)), between(rng, 0.6, 4)
    pixels, mean = (it + amount * (it - matrix @ it @ matrix.T) for it in (shot.pixels, shot.mean))
    return replace(shot, pixels=pixels, mean=mean, white=False, treatment="sharpened")


def stretched(rng: Generator, shot: Shot) -> Shot:
    """By an arcsinh, a power or the midtones transfer function, as for a display."""
    noise, top = abs(shot.pixels - shot.mean).mean(), shot.mean.max()
    black = np.quantile(shot.mean, 0.02) - noise * between(rng, 2, 10)
    knee = between(rng, 0.003, 0.15)
    curves = (lambda x: np.arcsinh(x / knee), lambda x: x / (x + knee), lambda x: (x + 1e-3) ** 0.4)
    curve = curves[rng.integers(len(curves))]
    pixels, mean = (
        curve(np.maximum((it - black) / (top - black), 0)) for it in (shot.pixels, shot.mean)
    )
    return replace(shot, pixels=pixels, mean=mean, treatment="stretched")


def compressed(rng: Generator, shot: Shot) -> Shot:
    """As by JPEG, which rounds the cosine transform of blocks, more coarsely for finer detail."""
    side, noise = len(shot.pixels), abs(shot.pixels - shot.mean).mean()
    cosines = np.kron(np.eye(side // 8), fft.dct(np.eye(8), axis=0, norm="ortho"))
    steps = np.add.outer(*[np.arange(side) % 8] * 2) + 2.0
    steps *= max(noise * between(rng, 0.4, 3), np.ptp(shot.mean) * between(rng, 1e-3, 2e-2))
    pixels = cosines.T @ (steps * np.round(cosines @ shot.pixels @ cosines.T / steps)) @ cosines
    return replace(shot, pixels=pixels, white=False, treatment="compressed")


def mosaic(rng: Generator, shot: Shot) -> Shot:
    """Under a colour filter that nobody stated."""
    gains = np.exp(rng.uniform(0.05, 0.5) * rng.normal(size=(2, 2)))
    gains = np.tile(gains, np.floor_divide(shot.pixels.shape, 2))
    return replace(shot, pixels=shot.pixels * gains, mean=shot.mean * gains)


# The odds of each step. None leaves the plane as the detector gave it.
STEPS = {
    None: 66, enlarged: 7, registered: 6, smoothed: 3, scanned: 4, patterned: 3.5, sharpened: 3,
    stretched: 4.5, compressed: 2, uneven: 2, mosaic: 1,
}  # fmt: skip


def processed(rng: Generator, shot: Shot) -> Shot:
    """After none of the steps, or one, or seldom two."""
    for _ in range(1 + (rng.random() < 0.12)):
        if step := one_of(rng, STEPS):
            shot = step(rng, shot)
    return shot
