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

from napari_surelet.arrays import Pixels, Shape
from napari_surelet.compiled import compiled

Indices = NDArray[np.intp]

# Coefficients in one batch, so that it stays in the processor's cache.
BATCH = 2**16


@dataclass(frozen=True)
class Patches:
    """Squares of `side` pixels every `step` pixels, each with its likest within `radius`."""

    side: int
    step: int
    group: int = 1
    radius: int = 0

    @property
    def reach(self) -> int:
        """How far the result at a pixel depends on the data."""
        return self.side + self.radius


def shrunk(
    noisy: Pixels,
    pilot: Pixels,
    variance: Pixels | None,
    noise_power: Pixels,
    origin: Shape,
    patches: Patches,
    factors: Sequence[float],
) -> list[Pixels]:
    """`noisy`, a periodic array, shrunk as if its noise were each of `factors` times stronger.

    The noise has the power spectrum `noise_power`, on a half spectrum, times the local `variance`.
    `origin` is where the array begins in the image.
    """
    shape = (1,) * (3 - pilot.ndim) + pilot.shape
    sides = (patches.side if pilot.ndim > 1 else 1, patches.side)
    radii = (patches.radius if pilot.ndim > 1 else 0, patches.radius)
    margins = [(0, 0), *((side + radius,) * 2 for side, radius in zip(sides, radii, strict=True))]
    images = (noisy, pilot, np.ones_like(pilot) if variance is None else variance)
    data, guide, local = (np.pad(image.reshape(shape), margins, "wrap") for image in images)
    width, steps = data.shape[2], _steps(sides, (0, 0), data.shape[2])

    # Corners lie on one lattice of the whole image, so that every tile takes the same patches.
    starts = [
        np.arange(radius + (side - at) % step, size - radius - side + 1, step)
        for size, side, radius, at in zip(
            data.shape[1:], sides, radii, (0, *origin)[-2:], strict=True
        )
        for step in [min(patches.step, side)]
    ]
    corners = np.arange(data.size).reshape(data.shape)[:, starts[0]][..., starts[1]].reshape(-1, 1)
    if patches.group > 1:
        offsets = _steps((2 * radii[0] + 1, 2 * radii[1] + 1), radii, width)
        corners = _likest(
            guide.ravel(), corners.ravel(), offsets, steps[:: sides[1]], sides[1], patches.group
        )

    bases = [_cosines(size) for size in (*sides, patches.group)]
    spread = _coefficient_noise(noise_power, pilot.shape, bases[0], bases[1])
    sums = np.zeros((len(factors), 2, data.size), np.float32)
    for batch in np.array_split(corners, math.ceil(corners.size * len(steps) / BATCH)):
        values, signal = (
            _transformed(_gathered(a.ravel(), batch.ravel(), steps), bases) for a in (data, guide)
        )
        level = local.ravel()[batch[:, 0] + steps[len(steps) // 2 + sides[1] // 2 * (sides[0] > 1)]]
        level = np.repeat(level, patches.group)
        for factor, (total, weight) in zip(factors, sums, strict=True):
            kept, left = _shrink(values, signal, np.float32(factor) * spread, level, patches.group)
            trust = np.repeat(1 / left.reshape(-1, patches.group).sum(axis=1), patches.group)
            restored = _transformed(kept, [basis.T for basis in bases])
            _scatter(restored, trust, batch.ravel(), steps, total, weight)
    inner = tuple(
        slice(before, before + size) for (before, _), size in zip(margins, shape, strict=True)
    )
    parts = sums.reshape(len(factors), 2, *data.shape)[:, :, *inner]
    return [(total / weight).reshape(pilot.shape) for total, weight in parts]


def _steps(sides: Shape, before: Shape, width: int) -> Indices:
    rows, columns = (np.arange(side) - back for side, back in zip(sides, before, strict=True))
    steps: Indices = np.add.outer(rows * width, columns).ravel()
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
def _likest(
    guide: Pixels, corners: Indices, offsets: Indices, rows: Indices, side: int, count: int
) -> Indices:
    """For each corner, the corners of the `count` likest patches at these offsets, itself first."""
    groups, best = np.empty((len(corners), count), np.intp), np.empty(count, np.float32)
    span = np.sum(offsets - offsets[0] == np.arange(len(offsets)))
    distances = np.empty(span, np.float32)
    for n, corner in enumerate(corners):
        best[:], groups[n] = np.inf, corner
        best[0] = -1
        for first in offsets[::span]:
            distances[:] = 0
            for row in rows:
                for at in range(corner + row, corner + row + side):
                    own, others = guide[at], guide[at + first :]
                    for k in range(span):
                        distances[k] += (others[k] - own) * (others[k] - own)
            for k in range(span):
                if distances[k] < best[-1] and first + k != 0:
                    place = count - 1
                    while best[place - 1] > distances[k]:
                        best[place], groups[n, place] = best[place - 1], groups[n, place - 1]
                        place -= 1
                    best[place], groups[n, place] = distances[k], corner + first + k
    return groups


@compiled
def _gathered(image: Pixels, corners: Indices, steps: Indices) -> Pixels:
    out, places = np.empty((len(steps), len(corners)), np.float32), corners.astype(np.uintp)
    for i, step in enumerate(steps):
        shifted, row = image[step:], out[i]
        for n in range(len(places)):
            row[n] = shifted[places[n]]
    return out


@compiled
def _shrink(
    values: Pixels, signal: Pixels, spread: Pixels, level: Pixels, group: int
) -> tuple[Pixels, Pixels]:
    """The shrunk coefficients, and the noise left in each column. A group's mean is kept."""
    kept, left = np.empty_like(values), np.zeros_like(level)
    for i in range(len(values)):
        given, guide, row = values[i], signal[i], kept[i]
        for n in range(len(level)):
            power, noise = guide[n] * guide[n], spread[i] * level[n]
            gain = power / (power + noise)
            row[n] = gain * given[n]
            left[n] += gain * gain * noise
    for n in range(0, len(level), group):
        kept[0, n] = values[0, n]
        left[n] += spread[0] * level[n]
    return kept, left


@compiled
def _scatter(
    values: Pixels, trust: Pixels, corners: Indices, steps: Indices, total: Pixels, weight: Pixels
) -> None:
    places = corners.astype(np.uintp)
    for i, step in enumerate(steps):
        sums, weights, row = total[step:], weight[step:], values[i]
        for n in range(len(places)):
            sums[places[n]] += trust[n] * row[n]
            weights[places[n]] += trust[n]
