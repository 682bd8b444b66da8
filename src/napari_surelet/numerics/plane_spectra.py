"""Fourier transforms of many planes, `LANES` lines at once. SciPy's take over twice as long.

A spectrum has the axes (block of frequencies along Y, frequency along X, real or imaginary part,
lane). The frequencies along X are out of order, which a product of two spectra does not notice.
"""

from functools import lru_cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from napari_surelet.numerics.arrays import Indices, Pixels, Shape
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.threads import in_parts
from napari_surelet.numerics.vectors import (
    LANES,
    Vector,
    aligned,
    load,
    load_some,
    prefetch,
    repeat,
    store,
    store_some,
    transpose,
)

Point: TypeAlias = tuple[Vector, Vector]
"""The real and the imaginary parts of one place in `LANES` lines."""

# The numbers in a `Point`, and in a square of lanes.
POINT, SQUARE = 2 * LANES, LANES * LANES


class Plan(NamedTuple):
    """Cooley and Tukey's transform of one length, by decimation in frequency and in place."""

    radices: Indices
    roots: Pixels
    """The real and the imaginary part of each root of unity."""
    places: Indices
    """Where each frequency lies afterwards."""


def shape_of(plane: Shape) -> Shape:
    """That of the spectrum of a periodic plane."""
    return plane[0] // 2 // LANES + 1, plane[1], 2, LANES


def forward(planes: Pixels, plane: Shape, out: Pixels) -> Pixels:
    """Write the spectra of some planes, which zeros pad to the shape `plane`."""
    planes = np.ascontiguousarray(planes, np.float32)
    in_parts(partial(_forward, planes, _plan(plane[0]), _plan(plane[1]), out), len(out))
    return out


def inverse(spectra: Pixels, plane: Shape, out: Pixels) -> Pixels:
    """Write the corner of each periodic `plane` that has one of these spectra."""
    in_parts(partial(_inverse, spectra, _plan(plane[0]), _plan(plane[1]), out), len(out))
    return out


@lru_cache(maxsize=16)
def _plan(length: int) -> Plan:
    radices, places, rest = [], np.zeros(1, np.int64), length
    while rest > 1:
        radices.append(next(n for n in (4, *range(2, rest + 1)) if rest % n == 0))
        rest //= radices[-1]
        places = (rest * POINT * np.arange(radices[-1])[:, None] + places).ravel()
    roots = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
    return Plan(np.array(radices, np.int64), roots.view(np.float32), places)


@compiled
def _forward(planes: Pixels, down: Plan, across: Plan, out: Pixels, part: slice) -> None:
    """Two vectors of real columns pass as one complex line, and are told apart by symmetry."""
    (_, rows, columns), height, width = planes.shape, len(down.places), len(across.places)
    line, squares = aligned(height * POINT), aligned(4 * SQUARE)
    spare, zero = aligned(max(height, width) * POINT), load(line, 0)
    for z in range(part.start, part.stop):
        for x in range(0, width, POINT):
            for y in range(height):
                at, count = (z * rows + y) * columns + x, columns - x if y < rows else 0
                prefetch(planes, at + POINT)
                prefetch(planes, at + POINT + LANES)
                store(line, y * POINT, load_some(planes, at, count))
                store(line, y * POINT + LANES, load_some(planes, at + LANES, count - LANES))
            if x < columns:
                _transform(line, 0, down, spare)
            for block in range(out.shape[1]):
                for lane in range(LANES):
                    a, b, c, d, k = zero, zero, zero, zero, block * LANES + lane
                    if k <= height // 2:
                        (a, b), (c, d) = _point(line, down.places[k]), _point(line, down.places[-k])
                    for n, vector in enumerate((a + c, b - d, b + d, c - a)):
                        store(squares, n * SQUARE + lane * LANES, vector * 0.5)
                start = ((z * out.shape[1] + block) * width + x) * POINT
                for n in range(4):
                    transpose(squares, n * SQUARE)
                    at = start + n // 2 * LANES * POINT + n % 2 * LANES
                    for lane in range(min(LANES, width - x - n // 2 * LANES)):
                        prefetch(out, at + (lane + POINT) * POINT)
                        store(out, at + lane * POINT, load(squares, n * SQUARE + lane * LANES))
        for block in range(out.shape[1]):
            _transform(out, (z * out.shape[1] + block) * width * POINT, across, spare)


@compiled
def _inverse(spectra: Pixels, down: Plan, across: Plan, out: Pixels, part: slice) -> None:
    """The inverse is the transform itself, between swaps of the real and the imaginary parts."""
    (_, rows, columns), height, width = out.shape, len(down.places), len(across.places)
    blocks, scale = spectra.shape[1], np.float32(1 / (height * width))
    line, squares = aligned(height * POINT), aligned(4 * SQUARE)
    spare, lines = aligned(max(height, width) * POINT), aligned(blocks * width * POINT)
    for z in range(part.start, part.stop):
        for block in range(blocks):
            for k in range(width):
                a, b = _point(spectra, (z * blocks + block) * width * POINT + across.places[k])
                prefetch(spectra, ((z * blocks + block + 1) * width + k) * POINT)
                prefetch(spectra, ((z * blocks + block + 1) * width + k) * POINT + LANES)
                store(lines, (block * width + k) * POINT, b)
                store(lines, (block * width + k) * POINT + LANES, a)
            _transform(lines, block * width * POINT, across, spare)
        for x in range(0, columns, POINT):
            for block in range(blocks):
                for n in range(4):
                    start = block * width * POINT + (1 - n % 2) * LANES
                    for lane in range(LANES):
                        at = start + across.places[min(x + n // 2 * LANES + lane, width - 1)]
                        store(squares, n * SQUARE + lane * LANES, load(lines, at))
                    transpose(squares, n * SQUARE)
                for k in range(block * LANES, min((block + 1) * LANES, height // 2 + 1)):
                    at = k % LANES * LANES
                    a, b = load(squares, at), load(squares, SQUARE + at)
                    c, d = load(squares, 2 * SQUARE + at), load(squares, 3 * SQUARE + at)
                    opposite = (height - k if k else 0) * POINT
                    store(line, opposite, c - b)
                    store(line, opposite + LANES, a + d)
                    store(line, k * POINT, c + b)
                    store(line, k * POINT + LANES, a - d)
            _transform(line, 0, down, spare)
            for y in range(rows):
                (b, a), at = _point(line, down.places[y]), (z * rows + y) * columns + x
                prefetch(out, at + POINT)
                prefetch(out, at + POINT + LANES)
                store_some(out, at, columns - x, a * scale)
                store_some(out, at + LANES, columns - x - LANES, b * scale)


@compiled
def _transform(line: Pixels, first: int, plan: Plan, spare: Pixels) -> None:
    """Transform the points from `first` on."""
    roots, length, repeats = plan.roots, len(plan.places), 1
    for radix in plan.radices:
        step = length // (repeats * radix) * POINT
        for j in range(step // POINT):
            turn = 2 * j * repeats
            for n in range(repeats):
                at = first + j * POINT + n * radix * step
                if radix == 4:
                    (a, b), (c, d) = _point(line, at), _point(line, at + step)
                    (e, f), (g, h) = _point(line, at + 2 * step), _point(line, at + 3 * step)
                    a, b, e, f, c, d, g, h = a + e, b + f, a - e, b - f, c + g, d + h, c - g, d - h
                    store(line, at, a + c)
                    store(line, at + LANES, b + d)
                    _put(line, at + step, e + h, f - g, roots, turn)
                    _put(line, at + 2 * step, a - c, b - d, roots, 2 * turn)
                    _put(line, at + 3 * step, e - h, f + g, roots, 3 * turn)
                elif radix == 2:
                    (a, b), (c, d) = _point(line, at), _point(line, at + step)
                    store(line, at, a + c)
                    store(line, at + LANES, b + d)
                    _put(line, at + step, a - c, b - d, roots, turn)
                else:
                    _odd(line, at, step, radix, roots, turn, spare)
        repeats *= radix


@compiled
def _odd(
    line: Pixels, at: int, step: int, radix: int, roots: Pixels, turn: int, spare: Pixels
) -> None:
    """Opposite points have conjugate roots, so their sum needs a cosine and their gap a sine."""
    real, imaginary = total_real, total_imaginary = _point(line, at)
    unit, zero = len(roots) // radix, repeat(roots, 1)
    for n in range(1, radix // 2 + 1):
        (a, b), (c, d) = _point(line, at + n * step), _point(line, at + (radix - n) * step)
        total_real, total_imaginary = total_real + (a + c), total_imaginary + (b + d)
        for k, vector in enumerate((a + c, b + d, a - c, b - d)):
            store(spare, (4 * n - 4 + k) * LANES, vector)
    store(line, at, total_real)
    store(line, at + LANES, total_imaginary)
    for k in range(1, radix // 2 + 1):
        a, b, c, d, root = real, imaginary, zero, zero, 0
        for n in range(0, radix // 2 * 4 * LANES, 4 * LANES):
            root += k * unit - (len(roots) if root + k * unit >= len(roots) else 0)
            cosine, sine = repeat(roots, root), repeat(roots, root + 1)
            a, b = a + cosine * load(spare, n), b + cosine * load(spare, n + LANES)
            c, d = c + sine * load(spare, n + 2 * LANES), d + sine * load(spare, n + 3 * LANES)
        _put(line, at + k * step, a - d, b + c, roots, k * turn)
        _put(line, at + (radix - k) * step, a + d, b - c, roots, (radix - k) * turn)


@compiled
def _point(line: Pixels, at: int) -> Point:
    return load(line, at), load(line, at + LANES)


@compiled
def _put(line: Pixels, at: int, real: Vector, imaginary: Vector, roots: Pixels, root: int) -> None:
    """Write a point times a root of unity."""
    cosine, sine = repeat(roots, root), repeat(roots, root + 1)
    store(line, at, real * cosine - imaginary * sine)
    store(line, at + LANES, real * sine + imaginary * cosine)
