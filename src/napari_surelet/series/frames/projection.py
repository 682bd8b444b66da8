"""An image as it lies on another's pixels.

A transform is a homogeneous matrix from the indices of one image to those of another. It is
projective within the planes, and a shift along Z.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Region, extent
from napari_surelet.numerics.compiled import compiled

# A value is interpolated from so many pixels along each axis, at one of so many places in a pixel.
TAPS, PHASES = 8, 256
BEFORE = TAPS // 2 - 1


def affine(linear: ArrayLike, shift: ArrayLike) -> Floats:
    """The transform with this shift. Its linear part is a matrix or a diagonal."""
    matrix = np.eye(np.size(shift) + 1)
    matrix[:-1, :-1] = (
        linear if np.ndim(linear) == 2 else np.diag(np.broadcast_to(linear, np.size(shift)))
    )
    matrix[:-1, -1] = shift
    return matrix


def turned(angle: float, start: ArrayLike = (0, 0), end: ArrayLike = (0, 0)) -> Floats:
    """The rotation of a plane, from X towards Y in radians, that takes `start` to `end`."""
    linear = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    return affine(linear, end - linear @ start)


def in_planes(lateral: Floats, ndim: int) -> Floats:
    """The transform of a plane, for each plane of an image."""
    matrix = np.eye(ndim + 1)
    matrix[-3:, -3:] = lateral
    return matrix


def inverse(matrix: Floats) -> Floats:
    """Of a transform."""
    return normalised(np.linalg.inv(matrix).astype(float))


def normalised(matrix: Floats) -> Floats:
    """The same transform, with 1 as its last entry."""
    matrix = matrix.copy()
    matrix[-3:] /= matrix[-1, -1]
    return matrix


def mapped(matrix: Floats, places: ArrayLike) -> Floats:
    """Places, with their coordinates last, under a transform."""
    moved = np.asarray(places) @ matrix[:, :-1].T + matrix[:, -1]
    moved[..., -3:-1] /= moved[..., -1:]
    return np.asarray(moved[..., :-1])


def resampled(pixels: Pixels, matrix: Floats, region: Region, dip: float = math.inf) -> Pixels:
    """The pixels at the places that `matrix` gives a region. NaN spreads, and lies beyond them.

    Lagrange's polynomials keep the flux, the centroid and the width of a star. Beside one that is
    saturated or undersampled they ring, so no value may `dip` further below its four neighbours.
    """
    if pixels.ndim == 2:
        return np.asarray(_planes(pixels[None], matrix, region, dip)[0])
    whole, phase = divmod(round(matrix[0, -1] * PHASES), PHASES)
    taps, wanted = _taps()[phase], np.arange(region[0].start, region[0].stop)
    sources = (wanted + whole + np.arange(TAPS)[:, None] - BEFORE).clip(0, len(pixels) - 1)
    first = sources.min()
    planes = _planes(pixels[first : sources.max() + 1], matrix, region, dip)
    out: Pixels = np.sum([taps[at] * planes[sources[at] - first] for at in taps.nonzero()[0]], 0)
    out[~_covered(wanted + matrix[0, -1], len(pixels))] = np.nan
    return out


class Footprint:
    """Where the pixels of a region fall on an image of some shape."""

    def __init__(self, matrix: Floats, region: Region, shape: tuple[int, ...]) -> None:
        self._indices = np.empty(extent(region)[-2:], np.int64)
        self.noise_left: Pixels = np.empty(self._indices.shape, np.float32)
        """The variance that `resampled` gives white noise of variance 1, in a plane."""
        squares = np.square(_taps()).sum(axis=1)
        height, width = shape[-2:]
        _locate(_lateral(matrix, region), height, width, squares, self._indices, self.noise_left)
        self.inside = self._indices >= 0
        if len(shape) == 3:
            depths = np.arange(region[0].start, region[0].stop)[:, None, None] + matrix[0, -1]
            self.inside = self.inside & _covered(depths, shape[0])
            self._indices = self._indices + np.rint(depths).astype(int) * math.prod(shape[1:])
            self.noise_left *= squares[round(matrix[0, -1] * PHASES) % PHASES]

    def nearest(self, values: NDArray[Any]) -> NDArray[Any]:
        """The image's value at each. Where it is not `inside`, it is any."""
        return values.take(self._indices, mode="clip")


@cache
def _taps() -> Pixels:
    """A row for each phase."""
    nodes, places = np.arange(TAPS) - BEFORE, np.arange(PHASES)[:, None] / PHASES
    pairs = ((node, nodes[nodes != node]) for node in nodes)
    columns = [np.prod((places - others) / (node - others), axis=1) for node, others in pairs]
    return np.stack(columns, axis=1, dtype=np.float32)


def _covered(places: Floats, size: int) -> NDArray[np.bool_]:
    return (places > -0.5) & (places < size - 0.5)


def _lateral(matrix: Floats, region: Region) -> Floats:
    """Within the planes, from the region's corner and in phases."""
    corner = affine(1, [part.start for part in region[-2:]])
    return affine(PHASES, (0.5, 0.5)) @ matrix[-3:, -3:] @ corner


def _planes(planes: Pixels, matrix: Floats, region: Region, dip: float) -> Pixels:
    out = np.empty((len(planes), *extent(region)[-2:]), np.float32)
    _interpolate(
        np.ascontiguousarray(planes), _lateral(matrix, region), _taps(), np.float32(dip), out
    )
    return out


@compiled
def _phases(matrix: Floats, y: int, height: int, width: int, out: NDArray[np.int32]) -> None:
    """The places of a row of pixels. Those beyond the image get the least number along Y."""
    down, across = matrix[0, 0] * y + matrix[0, 2], matrix[1, 0] * y + matrix[1, 2]
    depth, a, b, c = matrix[2, 0] * y + matrix[2, 2], matrix[0, 1], matrix[1, 1], matrix[2, 1]
    low, bottom, right = -PHASES / 2, (height - 0.5) * PHASES + 1, (width - 0.5) * PHASES + 1
    for x in range(out.shape[1]):
        scale = 1 / (depth + c * x)
        row, column = (down + a * x) * scale, (across + b * x) * scale
        inside = (row >= low) & (row < bottom) & (column >= low) & (column < right)
        out[0, x] = np.int32(np.floor(row if inside else -PHASES))
        out[1, x] = np.int32(np.floor(column if inside else -PHASES))


@compiled
def _locate(
    matrix: Floats, height: int, width: int, squares: Pixels, indices: Indices, left: Pixels
) -> None:
    places = np.empty((2, indices.shape[1]), np.int32)
    for y in range(len(indices)):
        _phases(matrix, y, height, width, places)
        for x in range(indices.shape[1]):
            row, column = places[0, x], places[1, x]
            down, across = (row + PHASES // 2) // PHASES, (column + PHASES // 2) // PHASES
            indices[y, x] = min(down, height - 1) * width + min(across, width - 1)
            left[y, x] = squares[row & (PHASES - 1)] * squares[column & (PHASES - 1)]


@compiled
def _interpolate(
    planes: Pixels, matrix: Floats, taps: Pixels, dip: np.float32, out: Pixels
) -> None:
    (_, height, width), weights = planes.shape, taps.ravel()
    places, border = np.empty((2, out.shape[2]), np.int32), np.empty(TAPS * TAPS, np.float32)
    for z in range(len(planes)):
        flat = planes[z].ravel()
        for y in range(out.shape[1]):
            _phases(matrix, y, height, width, places)
            for x in range(out.shape[2]):
                row, column = places[0, x], places[1, x]
                top, left = row // PHASES - BEFORE, column // PHASES - BEFORE
                down, across = TAPS * (row & (PHASES - 1)), TAPS * (column & (PHASES - 1))
                if 0 <= top <= height - TAPS and 0 <= left <= width - TAPS:
                    start = top * width + left
                    value = _weighted(flat, start, width, weights, down, across)
                    least = _least(flat, start, width) - dip
                    out[z, y, x] = least if value < least else value
                elif row == -PHASES:
                    out[z, y, x] = np.nan
                else:
                    for i in range(TAPS):
                        start = min(max(top + i, 0), height - 1) * width
                        for j in range(TAPS):
                            border[TAPS * i + j] = flat[start + min(max(left + j, 0), width - 1)]
                    value = _weighted(border, 0, TAPS, weights, down, across)
                    least = _least(border, 0, TAPS) - dip
                    out[z, y, x] = least if value < least else value


@compiled
def _weighted(flat: Pixels, start: int, pitch: int, taps: Pixels, down: int, across: int) -> Any:
    """Unsigned indices need no check for a negative one, so each row becomes one vector."""
    total = np.float32(0)
    for j in range(TAPS):
        column = np.float32(0)
        for i in range(TAPS):
            column += taps[np.uint64(down + i)] * flat[np.uint64(start + i * pitch + j)]
        total += taps[np.uint64(across + j)] * column
    return total


@compiled
def _least(flat: Pixels, start: int, pitch: int) -> Any:
    """Of the four pixels in the middle of the taps."""
    above = np.uint64(start + BEFORE * (pitch + 1))
    below, one = above + np.uint64(pitch), np.uint64(1)
    return min(flat[above], flat[above + one], flat[below], flat[below + one])
