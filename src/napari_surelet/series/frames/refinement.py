"""From a rough transform between two frames to an exact one, on ever finer bins."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from napari_surelet.numerics.arrays import Floats
from napari_surelet.series.detail import (
    BLOCK,
    LEAST_SPREAD,
    NOISE_AREA,
    BlockEquations,
    detail,
    without_trails,
)
from napari_surelet.series.frames.projection import affine, mapped, normalised
from napari_surelet.series.frames.pyramid import Pyramid
from napari_surelet.series.frames.seeing import equally_blurred
from napari_surelet.series.registration import Level

# What a transform may have beyond its shift, in the order in which it is granted: a rotation, a
# change of scale, a shear, and the perspective of a wide field. Each is the entries of generators.
MOTIONS = (
    [{(0, 1): 1, (1, 0): -1}],
    [{(0, 0): 1, (1, 1): 1}],
    [{(0, 0): 1, (1, 1): -1}, {(0, 1): 1, (1, 0): 1}],
    [{(2, 0): 1}, {(2, 1): 1}],
)
# Each further parameter must lower the chi-squared by so much.
SIGNIFICANT = 9.0
# The most steps on a level, and in bins the shift at which they end there and on the finest.
STEPS, NEAR, SETTLED = 10, 0.2, 0.02


class Registration(NamedTuple):
    """How a frame lies on the reference."""

    transform: Floats
    """From the reference's indices to the frame's."""
    level: int
    """The finest on which they are alike."""
    significance: float
    """Of their correlation there."""
    parameters: int
    """How many were fitted."""


@dataclass(frozen=True, eq=False)
class Refinement:
    """Of the transform from one pyramid to another."""

    own: Pyramid
    other: Pyramid
    finest: int
    """The level whose bins suit the blur of the first."""

    def from_guess(self, transform: Floats, start: int) -> Registration | None:
        """From one that is right to about a bin of this level. None if they are not alike."""
        ndim, found, start = len(transform) - 1, None, max(start, self.finest)
        # An angle that was guessed is no likelier than its neighbours, so it is always fitted.
        turned = not np.isclose(transform[-3, -2], 0)
        fit = Registration(self._with_depth(transform, start), start, 0, ndim + turned)
        for index in range(start, self.finest - 1, -1):
            fit, alike = self.on_level(fit._replace(level=index), NEAR)
            if found and not alike:
                break
            found = fit if alike else None
        return found

    def on_level(
        self, fit: Registration, settled: float = SETTLED, blur: float = 0
    ) -> tuple[Registration, bool]:
        """The fit after some steps on its level, and whether the frames are alike there.

        A `blur` that only one has would shift its edges, so the other is given it too.
        """
        level, alike = self.own.levels[fit.level], False
        bins, ndim = level.lattice, level.values.ndim
        radius = max(bins.spacing * bins.shape) / 2
        centring = affine(1 / radius, -(bins.first + bins.spacing * bins.shape / 2) / radius)
        to_centred, generators = centring @ self.own.placement, _generators(ndim)
        slopes = partial(_slopes, generators, centring)
        for _ in range(STEPS):
            pairs = self.own.pairs(self.other, fit.transform, fit.level)
            if not (details := [self._details(*pair, blur) for pair in pairs]):
                return fit, False
            blocks = BlockEquations.of(details, slopes).by_detail()
            if not blocks.correlation:
                return fit, False
            granted = _granted(blocks, ndim, LEAST_SPREAD * level.steps[-1] / radius)
            count, alike = max(fit.parameters, granted), blocks.significant
            step = blocks.inverse(count) @ blocks.scores.sum(axis=0)
            change = linalg.expm(np.tensordot(step / radius, generators, 1))
            transform = fit.transform @ np.linalg.solve(to_centred, change @ to_centred)
            fit = Registration(normalised(transform), fit.level, blocks.significance, count)
            # The mean square of the shift where there is detail.
            normal = blocks.normals.sum(axis=0)
            if step @ normal @ step < (settled * level.steps[-1]) ** 2 * normal[ndim - 1, ndim - 1]:
                break
        return fit, alike

    def _with_depth(self, transform: Floats, index: int) -> Floats:
        """With the whole shift along Z at which two stacks correlate best."""
        if len(transform) == 3:
            return transform
        planes = len(self.own.levels[index].values)
        boxes = [(slice(0, planes), *box[1:]) for box in self.own.patches[index]]
        total = np.zeros(2 * planes)
        for pair in self.own.pairs(self.other, transform, index, boxes):
            a, b = (fft.rfft(np.nan_to_num(detail(it).values), 2 * planes, 0) for it in pair)
            total += fft.irfft(np.sum(a.conj() * b, axis=(1, 2)), 2 * planes)
        return affine(1, ((int(total.argmax()) + planes) % (2 * planes) - planes, 0, 0)) @ transform

    def _details(self, own: Level, other: Level, blur: float) -> tuple[Level, Level]:
        a, b = equally_blurred(own.values, other.values, blur)
        first = detail(replace(own, values=a), self.own.gain)
        return without_trails(first, detail(replace(other, values=b), self.other.gain))


def _motions(ndim: int) -> Iterator[list[dict[tuple[int, int], int]]]:
    """A stack has no perspective, which would bend its planes."""
    yield from MOTIONS[: 4 if ndim == 2 else 3]


def _generators(ndim: int) -> Floats:
    """The change of a transform with each parameter."""
    entries = [{(axis - ndim + 2, 2): 1} for axis in range(ndim)]
    entries += [it for motion in _motions(ndim) for it in motion]
    generators = np.zeros((len(entries), ndim + 1, ndim + 1))
    for generator, own in zip(generators, entries, strict=True):
        for (row, column), value in own.items():
            generator[row + ndim - 2, column + ndim - 2] = value
    return generators


def _slopes(generators: Floats, centring: Floats, places: Floats) -> Floats:
    centred = mapped(centring, places)
    moved = np.tensordot(centred, generators.T[:-1], 1) + generators.T[-1]
    return np.asarray(moved[..., :-1, :] - centred[..., None] * moved[..., -1:, :], np.float32)


def _granted(blocks: BlockEquations, ndim: int, least_spread: float) -> int:
    """How many parameters the step needs. Any more would only follow the noise, or the seeing."""
    normal, score = blocks.normals.sum(axis=0), blocks.scores.sum(axis=0)
    energy = blocks.products[:, 1:].sum(axis=1)
    power = energy @ energy / energy.sum() / BLOCK**ndim
    variance = (1 - blocks.correlation) * power * NOISE_AREA[ndim]

    def explained(count: int) -> float:
        return float(score[:count] @ np.linalg.pinv(normal[:count, :count]) @ score[:count])

    counts = np.cumsum([ndim, *map(len, _motions(ndim))]).tolist()
    if blocks.spread(ndim, ndim + 1) < least_spread:
        counts = counts[:2]
    return int(max(counts, key=lambda it: explained(it) - SIGNIFICANT * it * variance))
