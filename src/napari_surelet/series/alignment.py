"""Where a channel lies against another, and how it is moved there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from annotated_types import Ge, Interval
from scipy import sparse

from napari_surelet.numerics import gaussian
from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Shape
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.restore.output.components import in_place

# In pixels, the largest shift, and the most by which a magnification differs from 1.
MOST_SHIFT, MOST_MAGNIFIED = 256.0, 0.05
# From this FWHM on, a Gaussian's samples have its width and centre wherever it lies among them.
SAMPLED = 1.25
# In pixels, how far the windowed sinc reaches that interpolates otherwise.
LANCZOS = 5


@dataclass(frozen=True)
class Alignment:
    """What the first channel shows at ``x``, this one shows at ``x + shifts(x)``."""

    shift: tuple[Annotated[float, Interval(ge=-MOST_SHIFT, le=MOST_SHIFT)], ...]
    """In pixels along each axis, at the centre of the field."""
    magnification: Annotated[float, Interval(ge=1 - MOST_MAGNIFIED, le=1 + MOST_MAGNIFIED)]
    """Along the last two axes, about that centre."""
    extent: tuple[Annotated[int, Ge(1)], ...]
    """The shape of the field."""

    @classmethod
    def none(cls, extent: Shape) -> Self:
        return cls((0.0,) * len(extent), 1.0, extent)

    @property
    def moves(self) -> bool:
        return any(self.shift) or self.magnification != 1

    @property
    def stretch(self) -> Floats:
        """The change of the shift from pixel to pixel, along each axis."""
        return (self.magnification - 1) * lateral(len(self.shift))

    @property
    def reach(self) -> Shape:
        """How far from a pixel its value is taken, along each axis."""
        farthest = np.abs(self.shift) + abs(self.stretch) * self.extent / 2
        return tuple((math.ceil(it) + LANCZOS) * self.moves for it in farthest)

    def shifts(self, places: Floats) -> Floats:
        """At places with a last axis for the coordinates."""
        return np.asarray(self.shift + self.stretch * (places - np.subtract(self.extent, 1) / 2))

    def on(self, extent: Shape, scale: Floats | float = 1.0) -> Self:
        """For a field with the same centre, of which one old pixel covers `scale` new ones.

        A plane takes the lateral shift of a stack, and a stack that of a plane.
        """
        shift = np.multiply((0.0, 0.0, *self.shift)[-len(extent) :], scale)
        return replace(self, shift=tuple(shift.tolist()), extent=extent)

    def sources(self, axis: int, places: Indices) -> Floats:
        """Along one axis, the places in this channel that go to these."""
        return np.asarray(self.shifts(places[:, None].astype(float))[:, axis] + places)


def lateral(ndim: int) -> Floats:
    """1 for each axis that a magnification acts on, and 0 for the others."""
    return np.array([0.0, 1.0, 1.0][-ndim:])


@dataclass(frozen=True)
class Resampling:
    """An alignment of arrays that begin at `corner` of the image. Their edges go on beyond them."""

    alignment: Alignment
    corner: Shape
    shape: Shape
    wraps: tuple[bool, ...]
    """Along each axis, whether they are a whole period instead."""

    @property
    def area(self) -> float:
        """Of a moved pixel, in the channel's own pixels."""
        return float(np.prod(1 + self.alignment.stretch))

    @cached_property
    def nearest(self) -> tuple[Indices, ...]:
        """The index of the pixels that come to lie nearest to each one."""
        lines = (self._inside(axis, np.rint(it)) for axis, it in enumerate(self._sources))
        return np.ix_(*lines)

    def inverse(self) -> Self:
        own = self.alignment
        shift = tuple((-np.divide(own.shift, 1 + own.stretch)).tolist())
        return replace(self, alignment=Alignment(shift, 1 / own.magnification, own.extent))

    def __call__(self, pixels: Pixels, widths: Sequence[float]) -> Pixels:
        """Moved and smoothed by a Gaussian of these FWHM. Each object keeps its flux.

        A Gaussian that the pixels sample is its own interpolation, so nothing widens or rings.
        """
        pixels = in_place(pixels, [width * (width < SAMPLED) for width in widths])
        for axis, width in enumerate(widths or [0] * pixels.ndim):
            lines = np.moveaxis(pixels, axis, 0)
            moved = self._matrix(axis, width) @ lines.reshape(len(lines), -1)
            pixels = np.moveaxis(moved.reshape(lines.shape), 0, axis)
        return np.multiply(pixels, np.float32(self.area), order="C")

    @cached_property
    def _sources(self) -> list[Floats]:
        axes = enumerate(zip(self.corner, self.shape, strict=True))
        return [self.alignment.sources(axis, at + np.arange(n)) - at for axis, (at, n) in axes]

    def _matrix(self, axis: int, width: float) -> sparse.csr_array:
        sources = self._sources[axis]
        reach = gaussian.reach(width) + 1 if width >= SAMPLED else LANCZOS
        columns = np.floor(sources)[:, None] + np.arange(1.0 - reach, reach + 1)
        distances = columns - sources[:, None]
        taps = np.sinc(distances) * np.sinc(distances / LANCZOS)
        if width >= SAMPLED:
            sigma = width * (1 + self.alignment.stretch[axis]) / FWHM_PER_SIGMA
            taps = np.exp(-0.5 * (distances / sigma) ** 2)
        taps = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)
        rows = np.arange(0, taps.size + 1, 2 * reach)
        arrays = taps.ravel(), self._inside(axis, columns).ravel(), rows
        return sparse.csr_array(arrays, shape=(len(sources),) * 2)

    def _inside(self, axis: int, places: Floats) -> Indices:
        size = self.shape[axis]
        return (places % size if self.wraps[axis] else places.clip(0, size - 1)).astype(np.int64)
