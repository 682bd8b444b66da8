"""Empirical Wiener shrinkage in overlapping patches, alone or in groups of similar ones.

A pilot estimate tells how much signal each coefficient of a cosine transform holds. Patches lie in
the YX plane. Arrays are handled flat, and a patch is its corner plus a list of steps.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_surelet.numerics import separable
from napari_surelet.numerics.arrays import Indices, Pixels, Shape
from napari_surelet.numerics.compiled import compiled

Places = NDArray[np.uintp]

# Coefficients in one batch, so that it stays in the processor's cache.
BATCH = 2**16
# Each patch is shrunk lightly and strongly, as if its noise were these many times stronger.
FACTORS = (0.7, 3.0)
_LIGHT, _STRONG = map(np.float32, FACTORS)
# How far similar patches are sought.
RADIUS = 10


@dataclass(frozen=True)
class PatchGrid:
    """Squares of `side` pixels every `step` pixels, each in a `group` of similar ones nearby."""

    side: int
    step: int
    group: int = 1

    @property
    def radius(self) -> int:
        """How far the group is sought."""
        return RADIUS if self.group > 1 else 0

    @property
    def reach(self) -> int:
        """How far the result at a pixel depends on the data."""
        return self.side + self.radius


@dataclass(frozen=True)
class PilotedImage:
    """A periodic array to be shrunk, with what is known of it."""

    noisy: Pixels
    pilot: Pixels
    noise_power: Pixels
    variance: Pixels | None
    """The noise has the half spectrum `noise_power`, times this local variance if there is one."""
    origin: Shape
    """Where the array begins in the image."""


def changes(image: PilotedImage, patches: PatchGrid, mixes: Pixels) -> list[Pixels]:
    """For each row of `mixes`, that mix of what the shrinkages by `FACTORS` add to the pilot."""
    pilot, flat = image.pilot, image.pilot.ndim == 1
    shape = (1,) * (3 - pilot.ndim) + pilot.shape
    sides = 1 if flat else patches.side, patches.side
    radii = 0 if flat else patches.radius, patches.radius
    margins = [(0, 0), *((side + radius,) * 2 for side, radius in zip(sides, radii, strict=True))]
    arrays = (image.noisy, pilot, np.ones_like(pilot) if image.variance is None else image.variance)
    data, guide, local = (np.pad(array.reshape(shape), margins, "wrap") for array in arrays)
    width, steps = data.shape[2], _steps(sides, data.shape[2])
    corners = _lattice(data.shape, sides, radii, (0, *image.origin)[-2:], patches.step)
    if patches.group > 1:
        down, across = np.mgrid[-radii[0] : radii[0] + 1, -RADIUS : RADIUS + 1].reshape(2, -1)
        # The nearest are the likeliest to be kept, so with them first few others are inserted.
        offsets = (down * width + across)[np.argsort(np.hypot(down, across), stable=True)[1:]]
        rows = steps[:: sides[1]].copy()
        corners = _most_similar(guide.ravel(), corners, offsets, rows, sides[1], patches.group)
    corners = corners.reshape(-1, patches.group)

    bases = [_cosines(size) for size in (*sides, patches.group)]
    spread = _coefficient_noise(image.noise_power, pilot.shape, bases[0], bases[1])
    middle = sides[0] // 2 * width + sides[1] // 2
    totals, weight = np.zeros((len(mixes), data.size), np.float32), np.zeros(data.size, np.float32)
    for batch in np.array_split(corners, math.ceil(corners.size * len(steps) / BATCH)):
        places = batch.ravel().astype(np.uintp)
        values, signal = (
            _transformed(_gathered(a.ravel(), places, steps), bases) for a in (data, guide)
        )
        level = np.repeat(local.ravel()[batch[:, 0] + middle], patches.group)
        for mix, total in zip(mixes, totals, strict=True):
            kept, left = _shrink(values, signal, spread, level, mix, patches.group)
            trust = np.repeat(1 / left.reshape(-1, patches.group).sum(axis=1), patches.group)
            _scatter(_transformed(kept, [basis.T for basis in bases]), trust, places, steps, total)
        np.add.at(weight, places, trust)
    # So far each patch has left its weight at its corner only.
    ones = [np.r_[np.ones(side), np.zeros(side - 1)].astype(np.float32) for side in (1, *sides)]
    inner = tuple(slice(at, at + size) for (at, _), size in zip(margins, shape, strict=True))
    weight = separable.correlated(weight.reshape(data.shape), ones)[inner]
    return [
        (total.reshape(data.shape)[inner] / weight).reshape(pilot.shape) - mix.sum() * pilot
        for mix, total in zip(mixes, totals, strict=True)
    ]


def _lattice(shape: Shape, sides: Shape, radii: Shape, origin: Shape, step: int) -> Indices:
    """Corners on one lattice of the whole image, so that every tile takes the same patches."""
    rows, columns = (
        np.arange(radius + (side - at) % min(step, side), size - radius - side + 1, min(step, side))
        for size, side, radius, at in zip(shape[1:], sides, radii, origin, strict=True)
    )
    lines = np.add.outer(np.arange(shape[0]) * shape[1], rows)
    corners: Indices = np.add.outer(lines * shape[2], columns).reshape(-1, len(columns))
    return corners


def _steps(sides: Shape, width: int) -> Indices:
    steps: Indices = np.add.outer(np.arange(sides[0]) * width, np.arange(sides[1])).ravel()
    return steps


def _cosines(size: int) -> Pixels:
    basis: Pixels = fft.dct(np.eye(size, dtype=np.float32), norm="ortho", axis=0)
    return basis


def _coefficient_noise(power: Pixels, shape: Shape, down: Pixels, across: Pixels) -> Pixels:
    """The noise variance of each coefficient of a patch, from the noise's covariance."""
    covariance = fft.irfftn(power, shape).reshape((1,) * (3 - len(shape)) + shape)[0]
    for basis in (down, across):
        lags = np.arange(1 - len(basis), len(basis)) % len(covariance)
        overlaps = np.array([np.correlate(row, row, "full") for row in basis])
        covariance = (overlaps @ covariance[lags]).T
    spread: Pixels = np.maximum(covariance, 1e-6 * covariance.max()).astype(np.float32).ravel()
    return spread


def _transformed(values: Pixels, bases: Sequence[Pixels]) -> Pixels:
    """Transform columns, each of them a flat patch, along both sides and across their groups."""
    down, across, group = bases
    out = across @ (down @ values.reshape(len(down), -1)).reshape(len(down), len(across), -1)
    if len(group) > 1:
        out = out.reshape(-1, len(group)) @ group.T
    return np.asarray(out.reshape(values.shape))


@compiled
def _most_similar(
    guide: Pixels, corners: Indices, offsets: Indices, rows: Indices, side: int, count: int
) -> Indices:
    """For each corner of a lattice, those of the `count` most similar patches, itself first.

    A whole line of the lattice is compared at each offset, so that the loops are long.
    """
    lines, length = corners.shape
    groups, best = np.empty((lines, length, count), np.intp), np.empty((length, count), np.float32)
    places = (corners[0] - corners[0, 0]).astype(np.uint64)
    squares = np.empty(corners[0, -1] - corners[0, 0] + side, np.float32)
    boxes = np.empty(squares.size - side + 1, np.float32)
    for line in range(lines):
        best[:], found, start = np.inf, groups[line], corners[line, 0]
        for n in range(length):
            best[n, 0], found[n] = -1, corners[line, n]
        for offset in offsets:
            squares[:], boxes[:] = 0, 0
            for row in rows:
                own, other = np.uint64(start + row), np.uint64(start + row + offset)
                for x in range(np.uint64(squares.size)):
                    difference = guide[own + x] - guide[other + x]
                    squares[x] += difference * difference
            for shift in range(np.uint64(side)):
                for x in range(np.uint64(boxes.size)):
                    boxes[x] += squares[shift + x]
            for n in range(length):
                distance, place = boxes[places[n]], count - 1
                if distance < best[n, place]:
                    while best[n, place - 1] > distance:
                        best[n, place], found[n, place] = best[n, place - 1], found[n, place - 1]
                        place -= 1
                    best[n, place], found[n, place] = distance, corners[line, n] + offset
    return groups


@compiled
def _gathered(image: Pixels, places: Places, steps: Indices) -> Pixels:
    out = np.empty((len(steps), len(places)), np.float32)
    for i, step in enumerate(steps):
        shifted, row = image[step:], out[i]
        for n in range(len(places)):
            row[n] = shifted[places[n]]
    return out


@compiled
def _shrink(
    values: Pixels, signal: Pixels, spread: Pixels, level: Pixels, mix: Pixels, group: int
) -> tuple[Pixels, Pixels]:
    """A mix of the two shrinkages, and the noise that plain shrinkage leaves in each column.

    A group's mean is kept.
    """
    kept, left, (first, second) = np.empty_like(values), np.zeros_like(level), mix
    for i in range(len(values)):
        given, guide, row, share = values[i], signal[i], kept[i], spread[i]
        for n in range(len(level)):
            power, noise = guide[n] * guide[n], share * level[n]
            light, strong = power / (power + _LIGHT * noise), power / (power + _STRONG * noise)
            row[n] = (first * light + second * strong) * given[n]
            left[n] += light * strong * noise
    for n in range(0, len(level), group):
        kept[0, n] = (first + second) * values[0, n]
        left[n] += spread[0] * level[n]
    return kept, left


@compiled
def _scatter(values: Pixels, trust: Pixels, places: Places, steps: Indices, total: Pixels) -> None:
    for i, step in enumerate(steps):
        sums, row = total[step:], values[i]
        for n in range(len(places)):
            sums[places[n]] += trust[n] * row[n]
