"""From one iterate to the next: Richardson-Lucy's factor, momentum, and a step of diffusion.

The diffusion's weight at each voxel follows the gradient of the square root of the light, in which
photon noise is the same at every level. Where that is no more than the noise, light moves freely
between neighbours, and speckle cannot grow. Across an edge or a spot little moves (Perona and Malik
1990).
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_surelet.numerics.arrays import Floats, Indices, Pixels
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.devices import CPU, Array, Device
from napari_surelet.numerics.vectors import (
    LANES,
    Vector,
    aligned,
    larger,
    load,
    load_some,
    prefetch,
    root,
    store,
    store_some,
)
from napari_surelet.numerics.volumes import STRIP, in_strips

# A PSF is at least this many times as long as it is wide, while a scene is the same all ways.
ELONGATION = 2.0
# No step leaves a voxel less than this share of its light, or less light than this.
LEAST_FACTOR, LEAST_LIGHT = 0.1, 1e-6


class Step(NamedTuple):
    """The settings of one iteration."""

    length: float
    """The multiple of Richardson-Lucy's change that is taken."""
    momentum: float
    """The power to which the last iteration's factor is applied again."""
    rate: float
    """The share of a checkerboard that the diffusion takes away, where it is free."""
    knee: float
    """The squared gradient of the root at which the diffusion is halved."""
    coupling: Floats
    """For each axis, how closely neighbours agree."""
    wraps: bool
    """Whether the scene is periodic along Z, as it is along Y and X."""


def couplings(fwhm: tuple[float, ...]) -> Floats:
    """One over the squared distance between neighbours along each axis, up to 1."""
    density = np.divide(fwhm, (ELONGATION, 1, 1))
    return np.asarray((density / density.max()) ** 2)


def updated(
    light: Array, last: Array, change: Array, shares: Array, step: Step, device: Device
) -> Array:
    """The iterate after `last` and `light`, for a relative change of ``shares * change``.

    `change` is used up. Both factors saturate, so that a large error cannot grow by overshooting.
    """
    scales = step.coupling / (2 * step.knee)
    rates = step.coupling * step.rate / (8 * step.coupling.sum())
    if device is CPU:
        planes = np.arange(depth := len(light))
        planes = planes.take(np.arange(-2, depth + 2), mode="wrap" if step.wraps else "clip")
        numbers = np.r_[step.length, step.momentum, scales, rates].astype(np.float32)
        job = partial(_updated, light, last, shares, change, numbers, planes)
        in_strips(job, light.shape[1])
        return change
    xp, pairs = device.xp, list(_neighbours(step.wraps))
    roots, contrast = xp.sqrt(light), xp.ones_like(light)
    for axis, first, second in pairs:
        square = float(scales[axis]) * (roots[second] - roots[first]) ** 2
        contrast[first] += square
        contrast[second] += square
    free, ratio = xp.reciprocal(contrast), (1 - step.momentum) / (1 + step.momentum)
    new = light * xp.exp(xp.asinh(step.length * shares * change))
    new *= (light + ratio * last) / (last + ratio * light)
    for axis, first, second in pairs:
        flow = float(rates[axis]) * (free[first] + free[second]) * (light[second] - light[first])
        new[first] += flow
        new[second] -= flow
    return xp.clip(xp.maximum(new, LEAST_FACTOR * light), min=LEAST_LIGHT)


def _neighbours(wraps: bool) -> Iterator[tuple[int, Any, Any]]:
    """An axis, some voxels, and the next ones along it. `wraps` is as for a `Step`."""
    for axis in range(3):
        before = (slice(None),) * axis
        yield axis, (*before, slice(-1), ...), (*before, slice(1, None), ...)
        if axis or wraps:
            yield axis, (*before, -1, ...), (*before, 0, ...)


@compiled
def _updated(
    light: Pixels,
    last: Pixels,
    shares: Pixels,
    change: Pixels,
    numbers: Pixels,
    planes: Indices,
    edges: Indices,
) -> None:
    """Sweep along Z, with a strip and two voxels around it in rings of four planes.

    The rings hold the light, its root and the diffusion's weight. The result replaces `change`.
    """
    (_, height, width), one = light.shape, np.float32(1)
    length, momentum, deep, down, across, to_planes, to_rows, to_columns = numbers
    pitch, more, less = -(-width // LANES) * LANES + LANES, one + momentum, one - momentum
    size = pitch * (STRIP + 4) + LANES
    lights, roots, free = aligned(4 * size), aligned(4 * size), aligned(4 * size)
    beside = np.arange(-2, 2) % width
    for strip in range(len(edges) - 1):
        top, count = edges[strip], edges[strip + 1] - edges[strip]
        rows = np.arange(top - 2, top + count + 2) % height
        for step, z in enumerate(planes):
            newest, newer = step % 4 * size, (step + 3) % 4 * size
            older, oldest = (step + 2) % 4 * size, (step + 1) % 4 * size
            for y in range(count + 4):
                start, row = newest + y * pitch + LANES, (z * height + rows[y]) * width
                for x in range(0, width, LANES):
                    store(lights, start + x, load_some(light, row + x, width - x))
                    prefetch(light, row + x + height * width)
                for x in range(4):
                    lights[start + x - 2 + (width if x > 1 else 0)] = light[z, rows[y], beside[x]]
            for at in range(newest, newest + (count + 4) * pitch + LANES, LANES):
                store(roots, at, root(load(lights, at)))
            for at in range(pitch, (count + 3) * pitch + LANES if step > 1 else 0, LANES):
                own, here = load(roots, newer + at), newer + at
                contrast = one + deep * _squares(roots, own, newest + at, older + at)
                contrast += down * _squares(roots, own, here - pitch, here + pitch)
                contrast += across * _squares(roots, own, here - 1, here + 1)
                store(free, here, one / contrast)
            for y in range(count if step > 3 else 0):
                row = ((step - 4) * height + top + y) * width
                for x in range(0, width, LANES):
                    at, left = (y + 2) * pitch + LANES + x, width - x
                    here, before = older + at, load_some(last, row + x, left)
                    pull = load_some(shares, row + x, left) * load_some(change, row + x, left)
                    prefetch(last, row + x + height * width)
                    prefetch(shares, row + x + height * width)
                    prefetch(change, row + x + height * width)
                    own, pull = load(lights, here), pull * length
                    new = own * (pull + root(one + pull * pull))
                    new *= (more * own + less * before) / (less * own + more * before)
                    new += to_planes * _inflow(lights, free, here, newer + at, oldest + at)
                    new += to_rows * _inflow(lights, free, here, here - pitch, here + pitch)
                    new += to_columns * _inflow(lights, free, here, here - 1, here + 1)
                    least = larger(own * LEAST_FACTOR, LEAST_LIGHT)
                    store_some(change, row + x, left, larger(new, least))


@compiled
def _squares(values: Pixels, own: Vector, first: int, second: int) -> Vector:
    a, b = load(values, first) - own, load(values, second) - own
    return a * a + b * b


@compiled
def _inflow(lights: Pixels, free: Pixels, here: int, first: int, second: int) -> Vector:
    own, weight = load(lights, here), load(free, here)
    flow = (weight + load(free, first)) * (load(lights, first) - own)
    return flow + (weight + load(free, second)) * (load(lights, second) - own)
