"""The spectrum of an image's noise, fitted to the blocks in which the scene is faintest.

Resampling, smoothing and a scan's electronics each act along an axis, so they leave a spectrum that
is a product of one factor for each. A blurred scene is round instead, and fades out. The factor of
one axis therefore shows at the high frequencies of the others, and tells the noise under the scene.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from napari_surelet.estimate.spectrum import fitting
from napari_surelet.estimate.spectrum.periodogram import FAINTEST_NOISE
from napari_surelet.estimate.spectrum.quiet import MOST_KURTOSIS, QuietBlocks, quiet_blocks
from napari_surelet.noise import Noise, colour
from napari_surelet.numerics.arrays import Floats, Pixels

# The sides of the blocks, by number of dimensions. Smaller ones fit between crowded objects.
SIDES = {1: (64, 32), 2: (32, 16, 8), 3: (16, 8)}
# In steps of frequency: the main lobe of the window, which holds the block's own slope.
MAIN_LOBE = 1.9
# How far, as a share, the spectrum of real blocks strays from any smooth model.
SCATTER = 0.05
# The usual change of a factor's logarithm from one frequency to the next, and of that change.
USUAL_SLOPE, USUAL_BEND = 0.5, 0.15
# White noise that leaves a mean squared residual below this needs no other explanation.
GOOD_FIT = 0.75
# The share of the misfit that a product must leave, and then a product with a white floor.
BETTER_FIT, STILL_BETTER = 0.6, 0.8
# The most that a band of real noise stands out by.
HIGHEST_PEAK = 2.5
# Power below this share of the median lies in a zero of an interpolation, whose depth is ignored.
DEEPEST = 0.03
# Where each part of the model is among its numbers. The logarithms of the factors follow.
FLOOR, SCENE = 0, slice(1, 3)
# A logarithm of power that stands for none.
NONE = -28.0


def correlated_noise(patches: Sequence[Pixels], kernel: Floats | None = None) -> Noise | None:
    """The noise of the quiet blocks, with their level as its offset. None if it is white.

    A PSF that is certain tells a plate's grain from detail.
    """
    for side in SIDES[patches[0].ndim]:
        blocks = quiet_blocks(patches, side)
        if blocks is None:
            continue
        if (blocks.steps.max(axis=1) <= MAIN_LOBE).all() or not np.median(blocks.power) > 0:
            break
        model = BlockModel(blocks, kernel)
        if (least := BETTER_FIT * model.misfit(model.white())) < BETTER_FIT * GOOD_FIT:
            break
        found: Floats | None = None
        explained = False
        for numbers in map(model.product, (False, True)):
            if (misfit := model.misfit(numbers)) < least:
                explained, power = True, model.table(numbers)
                if _has_peak(power) or model.kurtosis(numbers) < MOST_KURTOSIS:
                    found, least = power, STILL_BETTER * misfit
        if found is not None:
            table, variance = colour.rounded(model.unit * found)
            return None if _has_peak(found) else Noise(math.sqrt(variance), 0, blocks.level, table)
        if not explained:
            break
    return None


def _has_peak(table: Floats) -> bool:
    """Whether a band stands out from both its sides, as stripes make it and no smoothing does."""
    for axis, size in enumerate(table.shape):
        power = table.swapaxes(0, axis).reshape(size, -1).mean(axis=1)
        # Interpolation leaves faint side lobes, where no fit looks.
        power = np.maximum(power, FAINTEST_NOISE * power.mean())
        below, above = np.minimum.accumulate(power), np.minimum.accumulate(power[::-1])[::-1]
        if (power > HIGHEST_PEAK * np.maximum(below, above)).any():
            return True
    return False


def _stiffness(knots: Floats) -> Floats:
    """Rows that measure the slopes and bends of a factor, which is even about 0 and Nyquist."""
    bends = np.diff(np.pad(knots, ((1, 1), (0, 0)), "reflect"), 2, 0)
    return np.vstack([np.diff(knots, 1, 0) / USUAL_SLOPE, bends / USUAL_BEND])


class BlockModel:
    """The power of quiet blocks as a white floor, a blurred scene and a product of factors."""

    def __init__(self, blocks: QuietBlocks, kernel: Floats | None) -> None:
        self.blocks, self.used = blocks, np.hypot.reduce(blocks.steps) > MAIN_LOBE
        power, omega = blocks.power.ravel()[self.used], blocks.frequencies[:, self.used]
        self.unit = float(np.median(power))
        self.power, self.radius = power / self.unit, np.hypot.reduce(omega)
        self.weights = (1 / blocks.counts[self.used] + SCATTER**2) ** -0.5
        self.transfer = 1.0 if kernel is None else blocks.transfer(kernel).ravel()[self.used]
        grain = (omega[:1] / self.radius) ** 2
        self.terms = np.vstack([np.ones_like(power), -np.log(self.radius), -(omega**2), grain])
        self.scene = slice(SCENE.start, SCENE.start + len(self.terms))
        self.factors, knots = slice(self.scene.stop, None), list(map(np.eye, blocks.power.shape))
        self.knots = np.vstack(
            [it[:, at.astype(int)] for it, at in zip(knots, blocks.steps, strict=True)]
        )
        self.stiffness = linalg.block_diag(*map(_stiffness, knots))
        widths, logs = np.ones(len(omega)), np.ones(len(self.knots))
        # A flat spectrum that falls away is a field of points only if the PSF is known to fall so.
        self.lower = np.r_[NONE - 1, -15, kernel is None, 0 * widths, -3, NONE * logs]
        self.upper = np.r_[10, 25, 7, 20 * widths, 3, 15 * logs]
        self.lowest = self.power[self.radius < 1.3 * self.radius.min()].mean()
        self.highest = np.median(self.power[self.radius > 0.75 * self.radius.max()])

    def white(self) -> Floats:
        """The likeliest numbers without the product."""
        start = self._start(max(self.lowest - self.highest, 0.1 * self.highest), 2, 0.5)
        start[FLOOR] = np.log(self.highest)
        return self._solved(start, slice(self.scene.stop))

    def product(self, floor: bool) -> Floats:
        """The likeliest numbers with it, and with or without the floor."""
        start = self._start(0.7 * self.lowest, 3, 1)
        power, weights = self.power, self.weights * (self.radius > 1.2)
        if floor:
            start[FLOOR] = np.log(0.7 * self.highest)
            weights = self.weights * ((self.radius > 0.6) * (power > 2 * self.highest) + 0.05)
            power = np.maximum(power - self.highest, 0.1 * self.highest)
        rows = np.vstack([(self.knots[:, self.used] * weights).T, self.stiffness])
        logs = np.r_[np.log(power) * weights, np.zeros(len(self.stiffness))]
        start[self.factors] = np.linalg.lstsq(rows, logs, rcond=1e-8)[0]
        return self._solved(start, slice(not floor, None))

    def misfit(self, numbers: Floats) -> float:
        """The mean squared residual."""
        return fitting.cost(self._residuals(numbers)) / len(self.power)

    def table(self, numbers: Floats) -> Floats:
        """The noise's power at every frequency."""
        power = np.exp(numbers[FLOOR]) + np.exp(numbers[self.factors] @ self.knots)
        return np.asarray(power.reshape(self.blocks.power.shape))

    def kurtosis(self, numbers: Floats) -> float:
        """That of the frequencies where these numbers claim more noise than white noise has."""
        (floor, scene, product), table = self._parts(numbers), self.table(numbers)
        noise, gains = floor + product, np.zeros(table.size)
        claimed = (1 - table.min() / noise) * (noise / (noise + scene)) ** 2
        # The faint side lobes of an interpolation beat with its main band, and so look like spikes.
        claimed *= noise / (noise + FAINTEST_NOISE * table.mean())
        gains[self.used] = claimed / np.sqrt(noise + 0.05 * noise.max())
        return self.blocks.kurtosis(gains.reshape(table.shape))

    def _start(self, power: float, exponent: float, variance: float) -> Floats:
        """A scene of this power at the lowest frequencies, under a Gaussian, and no noise."""
        numbers = np.full(len(self.lower), NONE / 2)
        numbers[FLOOR], numbers[self.scene] = NONE, variance * np.isscalar(self.transfer)
        numbers[SCENE] = np.log(power) + exponent * np.log(self.radius.min()), exponent
        numbers[self.scene.stop - 1] = 0
        return numbers

    def _parts(self, numbers: Floats) -> tuple[Floats, Floats, Floats]:
        scene = np.exp(numbers[self.scene] @ self.terms) * self.transfer
        product = np.exp(numbers[self.factors] @ self.knots)[self.used]
        return np.full_like(scene, np.exp(numbers[FLOOR])), scene, product

    def _residuals(self, numbers: Floats) -> Floats:
        expected = np.sum(self._parts(numbers), axis=0)
        misfits = fitting.whittle_residuals(self.power + DEEPEST, expected + DEEPEST, self.weights)
        return np.concatenate([misfits, self.stiffness @ numbers[self.factors]])

    def _solved(self, start: Floats, free: slice) -> Floats:
        bends = np.pad(self.stiffness.T, ((self.scene.stop, 0), (0, 0)))

        def slopes(numbers: Floats) -> Floats:
            floor, scene, product = self._parts(numbers)
            rows = np.vstack([floor, scene * self.terms, product * self.knots[:, self.used]])
            expected = floor + scene + product + DEEPEST
            rows *= fitting.whittle_slopes(self.power + DEEPEST, expected, self.weights)
            return np.hstack([rows, bends])[free]

        return fitting.solve(self._residuals, start, self.lower, self.upper, free, slopes, 1e-3)
