"""Pixels that are no measurement of the scene, each with its kind."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from napari_surelet.noise.outliers import Outlier
from napari_surelet.numerics.arrays import Floats
from simulator.canvas import between, one_of, splat

# In standard deviations of the noise: a pixel that changes by less counts as good.
HARMLESS = 2.5


class Spoilt:
    """A plane whose noise has this standard `deviation` in each pixel, and what was done to it."""

    def __init__(self, rng: Generator, pixels: Floats, deviation: Floats) -> None:
        self.rng, self.pixels, self.deviation = rng, pixels.astype(float), deviation
        self.kinds = np.zeros(pixels.shape, np.uint8)
        self.usual = float(np.median(deviation[::4, ::4]))
        dark = float(np.quantile(pixels[::4, ::4], 0.05))
        self.zero = dark - self.usual * between(rng, 0.5, 300)
        """What a dead pixel reads."""

    def hot_pixels(self) -> None:
        """Hot and dead, alone or in clusters. A detector's crosstalk may spread them a little."""
        rng, change = self.rng, np.zeros(self.pixels.shape)
        cluster = one_of(rng, {1: 6, 3: 3, 12: 1})
        for start in self._places(between(rng, 1, 150 / cluster)):
            steps = np.cumsum(rng.integers(-1, 2, (rng.integers(1, cluster + 1), 2)), axis=0)
            at = tuple(((start + steps).astype(int) % change.shape).T)
            dead = (self.zero - self.pixels[at]) * rng.choice([1, rng.uniform(0.2, 1)])
            hot = self._height() * rng.uniform(rng.choice([0.3, 1]), 1, len(steps))
            change[at] = dead if rng.random() < 0.2 else hot
        if rng.random() < 0.15:
            spread = between(rng, 0.003, 0.02)
            change = ndimage.convolve(change, [[0, spread, 0], [spread, 1, spread], [0, spread, 0]])
        self._change(change, Outlier.HOT)

    def rays(self) -> None:
        """Straight or curled tracks, whose charge may have diffused."""
        rng, change = self.rng, np.zeros(self.pixels.shape)
        for start in self._places(between(rng, 1, 25)):
            length = round(between(rng, 2, 7 if rng.random() < 0.7 else 50))
            angles = rng.uniform(0, 7) + np.cumsum(
                rng.choice([0, 0, 0.4]) * rng.normal(size=length)
            )
            track = start + np.cumsum(np.c_[np.sin(angles), np.cos(angles)], axis=0)
            heights = self._height() * np.exp(rng.uniform(0.1, 0.7) * rng.normal(size=length))
            change += splat(track.round() if rng.random() < 0.6 else track, heights, change.shape)
        if rng.random() < 0.25:
            change = ndimage.gaussian_filter(change, rng.uniform(0.25, 0.45))
        self._change(change, Outlier.RAY)

    def lines(self) -> None:
        """Columns or rows, whole or from some pixel on, that are dead, hot or of another gain."""
        rng, upright = self.rng, self.rng.random() < 0.65
        views = (self.pixels, self.kinds, self.deviation)
        pixels, kinds, deviation = views if upright else (each.T for each in views)
        for _ in range(round(between(rng, 1, 4))):
            first, width = rng.integers(pixels.shape[1]), one_of(rng, {1: 8, 2: 2, 3: 1})
            start = 0 if rng.random() < 0.7 else rng.integers(len(pixels) - 12)
            at = np.s_[start:, first : first + width]
            offset = rng.choice([-1, 1, 1]) * self.usual * between(rng, 1.5, 300)
            gained = self.zero + (pixels[at] - self.zero) * rng.uniform(0.3, 0.95)
            new = (np.full_like(gained, self.zero), pixels[at] + offset, gained)[rng.integers(3)]
            if np.mean(abs(new - pixels[at]) / deviation[at]) > 1.2:
                pixels[at], kinds[at] = new, Outlier.LINE

    def saturation(self) -> None:
        """Clipped before a flat field or a dark frame was applied, or set to zero."""
        rng, shape = self.rng, self.pixels.shape
        level = np.quantile(self.pixels, 1 - between(rng, 3e-4, 0.25))
        if level - np.quantile(self.pixels, 0.05) < 30 * self.usual:
            return
        y, x = (np.indices(shape) / shape[0] - rng.uniform(-0.5, 1.5, (2, 1, 1))) ** 2
        flat = 1 + between(rng, 1e-4, 0.015) * rng.normal(size=shape)
        level = self.zero + (level - self.zero) / (flat - between(rng, 1e-3, 0.1) * (y + x))
        where, zeroed = self.pixels > level, rng.random() < 0.25
        self.pixels[where] = self.zero if zeroed else level[where]
        self.kinds[where] = Outlier.ZEROED if zeroed else Outlier.CLIPPED

    def gaps(self) -> None:
        """Pixels that are known to be missing: scattered, the brightest, in a blot or a margin."""
        rng, (y, x) = self.rng, np.indices(self.pixels.shape)
        match rng.integers(5):
            case 0:
                missing = rng.random(y.shape) < between(rng, 3e-4, 0.08)
            case 1 | 2:
                missing = self.pixels > np.quantile(self.pixels, 1 - between(rng, 3e-4, 0.2))
            case 3:
                (down, across), radius = self._places(1)[0], between(rng, 2, 40)
                missing = np.hypot(y - down, (x - across) * between(rng, 0.2, 5)) < radius
            case _:
                slope = rng.choice([0, rng.normal()])
                missing = abs(x - self._places(1)[0, 1] - slope * y) < between(rng, 0.6, 30)
        self.pixels[missing] = np.nan

    def _places(self, count: float) -> Floats:
        return self.rng.random((round(count), 2)) * self.pixels.shape

    def _height(self) -> float:
        return self.usual * between(self.rng, 4, self.rng.choice([300, 300, 2e4]))

    def _change(self, change: Floats, kind: Outlier) -> None:
        self.pixels += change
        self.kinds[abs(change) > HARMLESS * self.deviation] = kind


def spoilt(rng: Generator, pixels: Floats, deviation: Floats, odds: float) -> Spoilt:
    """With each kind of defect at these odds."""
    plane = Spoilt(rng, pixels, deviation)
    for spoil in (plane.saturation, plane.hot_pixels, plane.rays, plane.lines):
        if rng.random() < odds:
            spoil()
    if rng.random() < 0.12:
        plane.gaps()
    return plane
