"""An image at displaced places, interpolated from four pixels along each axis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_surelet.numerics.arrays import Floats, Pixels, mirrored
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.pixel_bins import local_means
from napari_surelet.numerics.vectors import LANES, Vector, load, load_some, store_some

HALF, ONE = np.float32(0.5), np.float32(1)
# The taps reach two pixels past a border, and rounding may add one.
MARGIN = 3
# In pixels, the FWHM of the mean that stands in for a missing one.
FILL = 2.0
# In place of the offset of a pixel's source, if that lies outside the image.
BEYOND = np.iinfo(np.int32).min


@dataclass(frozen=True)
class Lattice:
    """Evenly spaced places, in the pixels of an image."""

    first: Floats
    spacing: Floats
    shape: tuple[int, ...]

    @property
    def places(self) -> Floats:
        """With a last axis for the coordinates."""
        return np.asarray(self.first + self.spacing * np.moveaxis(np.indices(self.shape), 0, -1))


@dataclass(frozen=True)
class Flow:
    """For each place of one image, how far away another image shows the same thing."""

    nodes: Lattice
    shifts: Pixels
    """In pixels, with a last axis for the directions. They are linear between the nodes."""

    @classmethod
    def of(cls, shifts: Callable[[Floats], Floats], over: Lattice) -> Self:
        """From a function that is linear in the place, and so known from the corners."""
        corners = Lattice(over.first, over.spacing * over.shape, (2,) * len(over.shape))
        return cls(corners, shifts(corners.places).astype(np.float32))

    def at(self, lattice: Lattice) -> Pixels:
        """The shifts at other places."""
        shifts = np.empty((*_in_3d(lattice.shape, 1), 3), np.float32)
        _interpolate(*self._seen_from(lattice, 1), shifts)
        return shifts[..., -len(lattice.shape) :].reshape(*lattice.shape, -1)

    def warped(self, pixels: Pixels, lattice: Lattice, keep_noise: bool = False) -> Pixels:
        """The other image, whose `pixels` lie on the lattice, as it lies on the first one.

        It is NaN where a missing pixel is near, and beyond its borders. Cubic convolution (Keys
        1981) smooths noise. To `keep_noise` as it is, an all-pass filter (Thiran 1971) moves the
        image instead, whose finest detail is then off by up to a tenth of a pixel.
        """
        out = np.empty(_in_3d(pixels.shape, 1), np.float32)
        margins = ((MARGIN * (len(out) > 1),) * 2, (MARGIN, MARGIN), (MARGIN, MARGIN))
        source = mirrored(pixels.reshape(out.shape), margins)
        _warp(*self._seen_from(lattice, lattice.spacing), source, keep_noise, out)
        return out.reshape(pixels.shape)

    def _seen_from(self, lattice: Lattice, unit: Floats | float) -> tuple[Pixels, Pixels, Pixels]:
        """In 3-D: the shifts in a unit, and the lattice's start and step among the nodes."""
        nodes = self.nodes
        shifts = np.zeros((*_in_3d(nodes.shape, 1), 3), np.float32)
        shifts[..., -len(nodes.shape) :] = self.shifts / unit
        lengths = lattice.first - nodes.first, lattice.spacing
        start, step = (np.array(_in_3d(it / nodes.spacing, 0), np.float32) for it in lengths)
        return shifts, start, step


def filled(pixels: Pixels) -> Pixels:
    """Without lone missing pixels, each of which would spoil all that are interpolated from it."""
    if not (missing := np.isnan(pixels)).any():
        return pixels
    return np.where(missing, local_means(pixels, (FILL,) * pixels.ndim), pixels)


def _in_3d(values: Any, missing: int) -> tuple[Any, ...]:
    return (*[missing] * (3 - len(values)), *values)


@compiled
def _between(place: np.float32, size: int) -> tuple[int, int, np.float32]:
    """The nodes to each side of a place, and the share of the second."""
    place = min(max(place, np.float32(0)), np.float32(size - 1))
    return int(place), min(int(place) + 1, size - 1), place - np.float32(int(place))


@compiled
def _row(shifts: Pixels, start: Pixels, step: Pixels, z: int, y: int, out: Pixels) -> None:
    """The shifts along one row of the lattice, with the directions first."""
    low, high, up = _between(start[0] + step[0] * np.float32(z), shifts.shape[0])
    near, far, down = _between(start[1] + step[1] * np.float32(y), shifts.shape[1])
    line = np.empty((3, shifts.shape[2]), np.float32)
    for x in range(shifts.shape[2]):
        for axis in range(3):
            a = (ONE - down) * shifts[low, near, x, axis] + down * shifts[low, far, x, axis]
            b = (ONE - down) * shifts[high, near, x, axis] + down * shifts[high, far, x, axis]
            line[axis, x] = a + up * (b - a)
    for x in range(out.shape[1]):
        left, right, share = _between(start[2] + step[2] * np.float32(x), shifts.shape[2])
        for axis in range(3):
            out[axis, x] = line[axis, left] + share * (line[axis, right] - line[axis, left])


@compiled
def _interpolate(shifts: Pixels, start: Pixels, step: Pixels, out: Pixels) -> None:
    row = np.empty((3, out.shape[2]), np.float32)
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            _row(shifts, start, step, z, y, row)
            for x in range(out.shape[2]):
                for axis in range(3):
                    out[z, y, x, axis] = row[axis, x]


@compiled
def _taps(shifts: Pixels, all_pass: bool, whole: NDArray[np.int32], taps: Pixels) -> None:
    """Along one axis: how far away the second of four pixels lies, and the weights of the four."""
    if all_pass:
        for x in range(len(shifts)):
            nearest = np.floor(shifts[x] + HALF)
            pole = (nearest - shifts[x]) / (ONE + ONE + shifts[x] - nearest)
            whole[x], rest = np.int32(nearest), ONE - pole * pole
            taps[0, x], taps[1, x] = pole, rest
            taps[2, x], taps[3, x] = -pole * rest, pole * pole * (ONE - pole)
        return
    for x in range(len(shifts)):
        below = np.floor(shifts[x])
        whole[x], t = np.int32(below), shifts[x] - below
        first, last = HALF * t * (t - ONE) * (ONE - t), HALF * t * (t - ONE) * t
        taps[0, x], taps[1, x] = first, ONE - t - first - first + last
        taps[2, x], taps[3, x] = t + first - last - last, last


@compiled
def _warp(
    shifts: Pixels, start: Pixels, step: Pixels, source: Pixels, all_pass: bool, out: Pixels
) -> None:
    """Each row in runs of pixels whose shifts have the same whole parts, and so share their loads.

    The `source` has a `MARGIN` along each axis but that of a single plane.
    """
    (depth, height, width), (_, rows, pitch) = out.shape, source.shape
    size, deep = width + LANES, len(source) > 1
    row, whole = np.empty((3, width), np.float32), np.zeros((3, size), np.int32)
    taps, origins = np.zeros((3, 4, size), np.float32), np.full(size, BEYOND, np.int32)
    taps[0, 1] = 1
    for z in range(depth):
        for y in range(height):
            _row(shifts, start, step, z, y, row)
            for axis in range(0 if deep else 1, 3):
                _taps(row[axis], all_pass, whole[axis], taps[axis])
            for x in range(width):
                up, down = np.float32(z) + row[0, x], np.float32(y) + row[1, x]
                across = np.float32(x) + row[2, x]
                inside = (up > -HALF) & (down > -HALF) & (across > -HALF) & (up + HALF < depth)
                inside &= (down + HALF < height) & (across + HALF < width)
                origin = (whole[0, x] * rows + whole[1, x]) * pitch + whole[2, x]
                origins[x] = origin if inside else BEYOND
            x, corner = 0, (z * rows + y + MARGIN - 1) * pitch + MARGIN - 1
            while x < width:
                count = 1
                while count < min(LANES, width - x) and origins[x + count] == origins[x]:
                    count += 1
                if origins[x] == BEYOND:
                    out[z, y, x : x + count] = np.nan
                else:
                    first = corner + origins[x] + x + (MARGIN - 1) * rows * pitch * deep
                    moved = _run(source, first, count, taps, x)
                    store_some(out, (z * height + y) * width + x, count, moved)
                x += count


@compiled
def _run(source: Pixels, first: int, count: int, taps: Pixels, x: int) -> Vector:
    """From the pixels that begin at `first`, with the weights that begin at `x`."""
    (depth, rows, pitch), size = source.shape, taps.shape[2]
    a, b = load(taps, 8 * size + x), load(taps, 9 * size + x)
    c, d = load(taps, 10 * size + x), load(taps, 11 * size + x)
    total = zero = a - a
    for plane in range(4 if depth > 1 else 1):
        part = zero
        for line in range(4):
            at = first + (plane * rows + line) * pitch
            value = a * load_some(source, at, count) + b * load_some(source, at + 1, count)
            value += c * load_some(source, at + 2, count) + d * load_some(source, at + 3, count)
            part += load(taps, (4 + line) * size + x) * value
        total += load(taps, (plane + (depth == 1)) * size + x) * part
    return total
