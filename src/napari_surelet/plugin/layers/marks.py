"""The pixels that a Shapes or Labels layer covers, on an image's grid."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from napari.layers import Image, Labels, Shapes
from scipy import ndimage
from skimage import draw

from napari_surelet.errors import Fault
from napari_surelet.metadata.axes import SPACE
from napari_surelet.numerics.arrays import Floats, Shape
from napari_surelet.plugin.layers.geometry import between, moved
from napari_surelet.plugin.snapshot import LayerSnapshot, full_resolution

# The most pixels that marks are drawn or resampled on, at a byte each.
MOST_PIXELS = 2**30
# In a larger plane a region is the box around its shapes, which needs no array.
MOST_REGION_PIXELS = 2**26
ELLIPSE_CORNERS = 180


@dataclass(frozen=True, eq=False)
class ShapeMarks:
    """A Shapes layer's shapes as polygons in an image's last two axes. They cover every plane."""

    name: str
    polygons: list[Floats]

    def mask(self, source: LayerSnapshot) -> Any:
        plane = _grid(source)[-2:]
        _check_size(self.name, plane)
        covered = np.zeros(plane, bool)
        for polygon in self.polygons:
            covered[draw.polygon(polygon[:, 0], polygon[:, 1], plane)] = True
        return _spread(covered, source)

    def region(self, source: LayerSnapshot) -> Any:
        plane = _grid(source)[-2:]
        if math.prod(plane) <= MOST_REGION_PIXELS or not self.polygons:
            return _not_empty(self.name, self.mask(source), source)
        corners = np.clip(np.round(np.concatenate(self.polygons)), 0, plane).astype(int)
        box = map(slice, corners.min(axis=0).tolist(), corners.max(axis=0).tolist())
        before = [slice(None) for _ in _grid(source)[:-2]]
        colours = [slice(None)] if source.appearance["rgb"] else []
        return (*before, *box, *colours)


@dataclass(frozen=True, eq=False)
class LabelMarks:
    """A Labels layer's pixels, and the matrix that takes them to an image's."""

    name: str
    labels: Any
    matrix: Floats

    def mask(self, source: LayerSnapshot) -> Any:
        ndim = len(self.matrix) - 1
        grid, own = _grid(source)[-ndim:], tuple(self.labels.shape)
        aligned = own[-ndim:] == grid and np.allclose(self.matrix, np.eye(ndim + 1), atol=1e-6)
        if aligned and own == tuple(source.data.shape):
            return self.labels
        _check_size(self.name, max(own, grid, key=math.prod))
        covered = (np.asarray(self.labels) != 0).any(axis=tuple(range(len(own) - ndim)))
        if not aligned:
            covered = ndimage.affine_transform(
                covered, np.linalg.inv(self.matrix), 0, grid, order=0, mode="grid-constant"
            )
        return _spread(covered, source)

    def region(self, source: LayerSnapshot) -> Any:
        """Labels are painted on the plane in view, so they count for every channel, time and Z."""
        covered = self.mask(source)
        _check_size(self.name, covered.shape)
        covered = np.asarray(covered) != 0
        for axis, letter in enumerate(source.axes):
            others = tuple(set(range(covered.ndim)) - {axis})
            if letter not in SPACE or (letter == "Z" and covered.any(axis=others).sum() == 1):
                covered = covered.any(axis=axis, keepdims=True)
        return _not_empty(self.name, covered, source)


Marks: TypeAlias = ShapeMarks | LabelMarks


def snapshot(marks: Any, image: Image) -> Any:
    """An option's value for a worker: `Marks` for Shapes or Labels, and pixels for an image."""
    if isinstance(marks, Image):
        return full_resolution(marks)
    if isinstance(marks, Labels):
        labels = full_resolution(marks)
        # The brush changes the array in place.
        labels = labels != 0 if isinstance(labels, np.ndarray) else labels
        return LabelMarks(marks.name, labels, between(marks, image))
    if isinstance(marks, Shapes):
        shapes = zip(marks.data, marks.shape_type, marks.edge_width, strict=True)
        polygons = itertools.chain.from_iterable(itertools.starmap(_polygons, shapes))
        matrix = between(marks, image)
        return ShapeMarks(marks.name, [moved(polygon, matrix)[:, -2:] for polygon in polygons])
    return marks


def _polygons(vertices: Floats, kind: str, width: float) -> Iterator[Floats]:
    if kind == "ellipse":
        turn = np.linspace(0, 2 * np.pi, ELLIPSE_CORNERS)[:, None]
        radii = np.diff(vertices[:3], axis=0) / 2
        yield vertices.mean(axis=0) + np.cos(turn) * radii[0] + np.sin(turn) * radii[1]
    elif kind in ("line", "path"):
        for start, end in itertools.pairwise(vertices):
            down, across = (end - start)[-2:]
            side = np.zeros_like(start)
            side[-2:] = np.array([across, -down]) * width / 2 / (math.hypot(down, across) or 1)
            yield np.array([start + side, end + side, end - side, start - side])
    else:
        yield vertices


def _grid(source: LayerSnapshot) -> Shape:
    return tuple(source.data.shape[: len(source.placement["scale"])])


def _spread(covered: Any, source: LayerSnapshot) -> Any:
    """With an axis of length one for each of the image's that it lacks."""
    before = (1,) * (len(_grid(source)) - covered.ndim)
    colours = (1,) if source.appearance["rgb"] else ()
    return covered.reshape(before + covered.shape + colours)


def _not_empty(name: str, covered: Any, source: LayerSnapshot) -> Any:
    if not covered.any():
        raise Fault.NO_PIXELS(
            f'"{name}" covers no pixel of "{source.name}"; draw on the part to estimate from'
        )
    return covered


def _check_size(name: str, shape: Shape) -> None:
    if math.prod(shape) > MOST_PIXELS:
        raise Fault.OVER_LIMIT(
            f'"{name}" would have to be drawn on over {MOST_PIXELS:,} pixels; use Shapes for a '
            "region, and a Labels layer of the image's own shape for pixels to ignore"
        )
