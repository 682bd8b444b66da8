"""Random numbers and random fields, on a periodic plane or volume."""

import math
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from numpy.random import Generator
from scipy import fft

from napari_surelet.numerics.arrays import Floats, Shape
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA

T = TypeVar("T")


def between(rng: Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def one_of(rng: Generator, odds: Mapping[T, float]) -> T:
    """A key, drawn with these odds."""
    weights = np.array([*odds.values()])
    return [*odds][rng.choice(len(odds), p=weights / weights.sum())]


def turned(y: Floats, x: Floats, angle: float) -> tuple[Floats, Floats]:
    cos, sin = math.cos(angle), math.sin(angle)
    return y * cos + x * sin, x * cos - y * sin


def splat(places: Floats, fluxes: Floats, shape: Shape) -> Floats:
    """Points, each shared among the pixels around it, which keeps its flux and its centroid."""
    corners, fractions = np.divmod(places, 1)
    image = np.zeros(shape)
    for offset in np.ndindex((2,) * len(shape)):
        shares = np.where(offset, fractions, 1 - fractions).prod(axis=1)
        np.add.at(image, tuple(((corners + offset).astype(int) % shape).T), shares * fluxes)
    return image


class Canvas:
    """Lengths are in pixels. `width` is the PSF's FWHM, and a volume's planes are `step` apart.

    Objects are `crowd` times as many as usual. Unless they are `soft`, their edges are sharp.
    """

    def __init__(
        self,
        rng: Generator,
        shape: Shape,
        width: float = 1,
        step: float = 1,
        *,
        crowd: float = 1,
        soft: bool = True,
    ) -> None:
        self.rng, self.shape, self.ndim, self.width = rng, shape, len(shape), width
        self.crowd, self.soft = crowd, soft
        self.voxel = np.array([step, 1, 1])[-self.ndim :]
        self.size = self.voxel * shape
        self.room = 3 if self.ndim == 3 else 1
        """A volume holds so many times more and larger objects."""

    def count(self, low: float, high: float) -> int:
        """A number of objects, within this range in a plane."""
        return round(self.room * self.crowd * between(self.rng, low, high))

    def places(self, count: int) -> Floats:
        return self.rng.random((count, self.ndim)) * self.size

    def drawn(self, places: Floats, fluxes: Floats) -> Floats:
        """Points of light. In a sharp volume each lies in one voxel, as sharing would blur it."""
        places = places / self.voxel
        return splat(places if self.soft or self.ndim < 3 else places.round(), fluxes, self.shape)

    def frequencies(self) -> list[Floats]:
        """In cycles per pixel, along axes that are turned at random within the planes."""
        lines = [*map(fft.fftfreq, self.shape[:-1], self.voxel), fft.rfftfreq(self.shape[-1])]
        *depth, y, x = np.ix_(*lines)
        return [*depth, *turned(y, x, self.rng.uniform(0, np.pi))]

    def noise_with(self, amplitude: Floats) -> Floats:
        """A Gaussian random field with this spectrum, the mean 0 and the standard deviation 1."""
        white = fft.rfftn(self.rng.standard_normal(self.shape, np.float32))
        values = fft.irfftn(white * amplitude.astype(np.float32), self.shape)
        return (values - values.mean()) / max(values.std(), 1e-30)

    def field(self, slope: float | None = None, grain: float = 0) -> Floats:
        """Such a field, often stretched, and smoothed by a Gaussian whose sigma is `grain`.

        Within a plane its amplitude falls as this power of frequency.
        """
        rng, (*others, along) = self.rng, self.frequencies()
        stretch = between(rng, 1, 4) if rng.random() < 0.4 else 1
        radius = np.sqrt(sum(other**2 for other in others) + (stretch * along) ** 2)
        slope = (rng.uniform(0.8, 2.6) if slope is None else slope) + (self.ndim - 2) / 2
        power_law = (radius + between(rng, 0.003, 0.05)) ** -slope
        return self.noise_with(power_law * np.exp(-2 * (np.pi * grain * radius) ** 2))

    def texture(self) -> Floats:
        """A factor around 1, which is often close to 1 everywhere."""
        grain = self.width * between(self.rng, 0.1, 2.5) * (self.rng.random() < 0.5)
        return np.exp(self.rng.uniform(0, 0.85) ** 2 * self.field(self.rng.uniform(0, 2.4), grain))

    def softened(self, image: Floats, fwhm: float) -> Floats:
        """Smoothed by a sampled Gaussian."""
        spectrum = fft.rfftn(image)
        offsets = (fft.fftfreq(n) * size for n, size in zip(self.shape, self.size, strict=True))
        for axis, line in enumerate(offsets):
            taps = np.exp(-0.5 * (line * FWHM_PER_SIGMA / max(fwhm, 1e-3)) ** 2)
            response = fft.fft(taps / taps.sum()).real[: spectrum.shape[axis]]
            spectrum *= response.reshape(-1, *(1,) * (self.ndim - 1 - axis))
        return np.maximum(fft.irfftn(spectrum, self.shape), 0)
