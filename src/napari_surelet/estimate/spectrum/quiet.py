"""The blocks of an image in which the scene is faintest, and their mean spectrum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_surelet.estimate.spectrum.periodogram import LOWEST_POWER, squared_otf
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels, Shape
from napari_surelet.numerics.compiled import compiled

# An axis shorter than this has too few frequencies to show a spectrum.
SHORTEST = 8
# The fewest blocks to choose among, and the most pixels in all of them.
FEWEST_BLOCKS, MOST_PIXELS = 12, 2**19
# This share of the blocks counts as quiet, and so do those within so many σ of them.
QUIET_SHARE, CHANCE = 0.25, 3.0
# Brighter ones are added, as the streaks of a scan grow with the light, if they hold no
# spikes, and no band of rad/px has this many times the power that is usual in the last.
BANDS, NEARLY_WHITE = ((0.55, 1.2), (1.2, 6.0)), 2.0
# Noise is Gaussian, but for the few photons of a dark block. Edges and points have 4 to 100.
MOST_KURTOSIS = 2.0
# Where the window is below this, dividing by it would magnify what a filter spread there.
LEAST_WINDOW = 0.25


@dataclass(frozen=True, eq=False)
class QuietBlocks:
    """Their tables run from 0 to Nyquist along each axis, with both signs of a frequency pooled."""

    transforms: Pixels
    """The half spectrum of each block, through a Hann window."""
    shape: Shape
    level: float
    """Their mean level."""

    @cached_property
    def power(self) -> Floats:
        """The mean spectrum, in which white noise reads its variance."""
        power = np.asarray(np.mean(abs(self.transforms) ** 2, axis=0, dtype=np.float64))
        power = _folded(power) / np.sum(fourier.hann(self.shape) ** 2)
        return np.asarray(power + LOWEST_POWER * power.max())

    @cached_property
    def steps(self) -> Floats:
        """The index of each value of a table, with shape (ndim, n)."""
        return np.indices(self.power.shape).reshape(len(self.shape), -1).astype(float)

    @property
    def frequencies(self) -> Floats:
        """The same in rad/px."""
        return np.asarray(2 * np.pi * self.steps / np.array(self.shape)[:, None])

    @property
    def counts(self) -> Floats:
        """How many independent values each is worth. The blocks overlap by half."""
        signs = 2.0 ** (np.sin(self.frequencies) > 1e-9).sum(axis=0)
        return np.asarray(len(self.transforms) / 2 * np.maximum(signs / 2, 1))

    def transfer(self, kernel: Floats) -> Floats:
        """The squared OTF as the window shows it."""
        wide = tuple(2 * size for size in self.shape)
        overlap = fft.irfftn(abs(fft.rfftn(fourier.hann(self.shape), wide)) ** 2, wide)
        covariance = fft.irfftn(squared_otf(kernel, wide).astype(float), wide) * overlap
        seen = abs(fft.rfftn(covariance))[(slice(None, None, 2),) * len(wide)]
        return np.asarray(_folded(seen) / seen.max())

    def kurtosis(self, response: Floats) -> float:
        """The excess kurtosis of what a table of gains passes: 0 for Gaussian noise."""
        for axis, size in enumerate(self.shape[:-1]):
            response = response.take(np.minimum(np.arange(size), size - np.arange(size)), axis)
        passed = fft.irfftn(self.transforms * response, self.shape)
        window = fourier.hann(self.shape)
        squares = (passed[:, window > LEAST_WINDOW] / window[window > LEAST_WINDOW]) ** 2
        squares /= squares.mean(axis=1, keepdims=True) + 1e-300
        return float(np.mean(squares**2)) - 3


def quiet_blocks(patches: Sequence[Pixels], side: int) -> QuietBlocks | None:
    """Of the blocks that are whole and not flat. None if there are too few."""
    shape = tuple(min(side, size // 2 * 2) if size >= SHORTEST else 1 for size in patches[0].shape)
    most = MOST_PIXELS // math.prod(shape) // len(patches) + 1
    blocks = np.concatenate([_blocks(patch, shape, most) for patch in patches])
    window, axis = fourier.hann(shape), int(np.argmax(shape))
    measures = np.empty((3, len(blocks)), np.float32)
    lines = blocks.reshape(len(blocks), math.prod(shape[:axis]), -1)
    _measure(lines, math.prod(shape[axis + 1 :]), window.ravel(), measures)
    usable = np.flatnonzero(np.isfinite(measures[2]))
    if len(usable) < FEWEST_BLOCKS:
        return None
    levels, energies, kurtoses = measures[:, usable]
    # Blocks of noise alone differ by chance, and to take only the lower ones would understate it.
    chance = CHANCE * math.sqrt(2 * np.sum(window**4)) / np.sum(window**2)
    quiet = energies <= (1 + chance) * np.quantile(energies, QUIET_SHARE)
    tried = np.flatnonzero(quiet | (kurtoses < MOST_KURTOSIS))
    transforms = fft.rfftn(blocks[usable[tried]], shape)
    kept = quiet[tried] | _nearly_white(transforms, shape)
    return QuietBlocks(transforms[kept], shape, float(levels[tried[kept]].mean()))


@compiled
def _measure(blocks: Pixels, stride: int, window: Pixels, out: Pixels) -> None:
    """Take each block's level off, and apply the window.

    `out` gets that level, the energy that is left, and the excess kurtosis of the differences of
    pixels `stride` apart in a line. The last is NaN for a block that is flat or has a gap.
    """
    weight = window.sum()
    for n in range(len(blocks)):
        block, pixels = blocks[n], blocks[n].reshape(-1)
        level = energy = spread = np.float32(0)
        second = fourth = 0.0
        for y in range(len(block)):
            line, ahead = block[y], block[y, stride:]
            for x in range(len(ahead)):
                square = np.float64(ahead[x] - line[x]) ** 2
                second, fourth = second + square, fourth + square * square
        for i in range(len(pixels)):
            level, spread = level + pixels[i] * window[i], spread + abs(pixels[i] - pixels[0])
        level /= weight
        for i in range(len(pixels)):
            pixels[i] = (pixels[i] - level) * window[i]
            energy += pixels[i] * pixels[i]
        count = len(block) * (block.shape[1] - stride)
        kurtosis = count * fourth / (second * second + 1e-300) - 3
        out[0, n], out[1, n], out[2, n] = level, energy, kurtosis if spread > 0 else np.nan


def _nearly_white(transforms: Pixels, shape: Shape) -> NDArray[np.bool_]:
    """Whether each block is. A grating raises the mean of a band, and hardly its logarithm's."""
    radius = np.sqrt(sum(omega**2 for omega in fourier.frequencies(shape))).ravel()
    power = abs(transforms.reshape(len(transforms), -1)) ** 2 + np.float32(1e-30)
    bands = np.array([(low < radius) & (radius <= high) for low, high in BANDS], np.float32)
    bands /= np.maximum(bands.sum(axis=1, keepdims=True), 1)
    usual = np.exp(np.log(power) @ bands[-1] + np.euler_gamma)
    return np.asarray((power @ bands.T).max(axis=1) < NEARLY_WHITE * usual)


def _blocks(patch: Pixels, shape: Shape, most: int) -> Pixels:
    views = np.lib.stride_tricks.sliding_window_view(patch, shape)
    views = views[tuple(slice(None, None, max(size // 2, 1)) for size in shape)]
    counts = views.shape[: patch.ndim]
    chosen = np.unique(np.linspace(0, math.prod(counts) - 1, most, dtype=int))
    return np.asarray(views[np.unravel_index(chosen, counts)])


def _folded(power: Floats) -> Floats:
    for axis, size in enumerate(power.shape[:-1]):
        steps = np.arange(size // 2 + 1)
        power = (power.take(steps, axis) + power.take(-steps, axis)) / 2
    return power
