"""How one image lies on another, from their gradients (Lucas and Kanade 1981).

Each small cell gives linear equations for the shift there. Pooled over windows they give a flow,
and pooled over the image they give the parameters of one transform.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from napari_surelet.numerics import gaussian
from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Shape
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.pixel_bins import PixelBins
from napari_surelet.series.warping import Flow, Lattice

# In bins: the FWHM by which they are smoothed, and the side of a cell.
SMOOTHING, CELL = 2.0, 4
# The iterations of a flow on each level, from the finest on. Each level's bins are twice as wide as
# the last's, and the coarsest finds shifts of about two of its own.
ITERATIONS = (1, 1, 1, 3)
# In cells, the FWHM of the window in which a flow is taken to be even.
WINDOW = 2.2
# Added to a cell's tensor on bins of one pixel, and about half of what the noise adds. It keeps
# the flow still where nothing shows.
DAMPING = 0.2


class Equations(NamedTuple):
    """For each cell, ``tensor @ step = force`` for the step that would best improve its shift."""

    tensor: Pixels
    force: Pixels


@dataclass(frozen=True)
class Level:
    """A part of an image on bins, smoothed. It is NaN where most of the pixels are missing."""

    values: Pixels
    steps: Shape
    """The sides of the bins."""
    first: Shape
    """The index of the first bin among those of the image."""

    @classmethod
    def of(cls, pixels: Pixels, steps: Shape, corner: Shape) -> Self:
        """From pixels that begin at `corner` of the image."""
        bins = PixelBins(steps, corner, pixels.shape)
        return cls(bins.local_means(pixels, (SMOOTHING,) * len(steps)), steps, bins.first)

    def coarser(self) -> "Level":
        """Within the planes only, since a stack has too few of them and drifts little along Z."""
        factors = (1, 2, 2)[-len(self.steps) :]
        halved = Level.of(self.values, factors, self.first)
        return replace(halved, steps=tuple(np.multiply(factors, self.steps).tolist()))

    @cached_property
    def lattice(self) -> Lattice:
        return lattice_of(self.first, self.steps, self.values.shape)

    @cached_property
    def cells(self) -> Lattice:
        starts, stops = np.array(self.first), np.add(self.first, self.values.shape)
        shape = tuple((-(-stops // CELL) - starts // CELL).tolist())
        return lattice_of(starts // CELL, np.multiply(CELL, self.steps), shape)

    def equations(self, warped: Pixels) -> Equations:
        """Against another image's level, as far as a flow has laid that on this one."""
        ndim, shape = len(self.steps), self.cells.shape
        flat = (1,) * (3 - ndim)
        sums = np.zeros((*flat, *shape, 3, 4), np.float32)
        before = np.array([0] * len(flat) + [at % CELL for at in self.first])
        own, other = (it.reshape(flat + it.shape) for it in (self.values, warped))
        _sum_products(own, other, before, sums)
        sums = sums.reshape(*shape, 3, 4)[..., -ndim:, -ndim - 1 :]
        steps = np.array(self.steps, np.float32)
        return Equations(sums[..., :-1] / np.outer(steps, steps), sums[..., -1] / steps)


def lattice_of(first: Shape | Floats, steps: Shape | Floats, shape: Shape) -> Lattice:
    """The middles of bins, from the index of the `first`."""
    sides = np.array(steps, float)
    return Lattice((np.add(first, 0.5)) * sides - 0.5, sides, shape)


def pyramid(pixels: Pixels, bins: PixelBins) -> list[Level]:
    """The levels for a flow, from that on these bins on."""
    levels = [Level.of(pixels, bins.steps, bins.corner)]
    for _ in ITERATIONS[1:]:
        levels.append(levels[-1].coarser())
    return levels


def flow_between(own: Sequence[Level], other: Sequence[Level]) -> Flow:
    """From the pyramids of two frames, whose pixels have noise of about the variance 1."""
    flow = Flow.of(np.zeros_like, own[0].lattice)
    for first, second, count in reversed(list(zip(own, other, ITERATIONS, strict=True))):
        cells, steps = first.cells, np.array(first.steps, np.float32)
        damping = np.diag(DAMPING / steps.prod() / steps**2)
        flow = Flow(cells, flow.at(cells))
        for _ in range(count):
            tensor, force = first.equations(flow.warped(second.values, first.lattice))
            tensor += damping
            wanted = force[..., None] + tensor @ flow.shifts[..., None]
            pooled = _in_windows(np.concatenate([tensor, wanted], -1))
            # The gradients say nothing of what lies more than a bin away.
            flow = Flow(cells, np.clip(_solved(pooled), flow.shifts - steps, flow.shifts + steps))
    return flow


def _in_windows(sums: Pixels) -> Pixels:
    """Smoothed along the axes of the cells."""
    for axis in range(sums.ndim - 2):
        sums = ndimage.correlate1d(sums, gaussian.taps(WINDOW), axis, mode="constant")
    return sums


def _solved(systems: Pixels) -> Pixels:
    """Each matrix is positive definite, and has its right-hand side as a last column."""
    rows = np.ascontiguousarray(systems).reshape(-1, *systems.shape[-2:])
    _eliminate(rows)
    return rows[..., -1].reshape(systems.shape[:-1])


@compiled
def _eliminate(systems: Pixels) -> None:
    """Gauss-Jordan in place, without a call to LAPACK for each small system."""
    size = systems.shape[1]
    for at in range(len(systems)):
        for pivot in range(size):
            scale = 1 / max(systems[at, pivot, pivot], 1e-30)
            for column in range(size + 1):
                systems[at, pivot, column] *= scale
            for row in range(size):
                factor = systems[at, row, pivot] * (row != pivot)
                for column in range(size + 1):
                    systems[at, row, column] -= factor * systems[at, pivot, column]


@compiled
def _sum_products(own: Pixels, other: Pixels, before: Indices, sums: Pixels) -> None:
    """Of the mean gradient of two images, with itself and with their difference."""
    depth, height, width = own.shape
    terms, both = np.zeros((4, width), np.float32), np.float32(0.25) * (own + other)
    columns = np.zeros((3, 4, width), np.float32)
    for z in range(depth):
        for y in range(height):
            here, gap, second = both[z, y], own[z, y], other[z, y]
            # At a border the gradient across it counts as 0.
            deep, tall = int(0 < z < depth - 1), int(0 < y < height - 1)
            low, high = both[z - deep, y], both[z + deep, y]
            near, far = both[z, y - tall], both[z, y + tall]
            for x in range(1, width - 1):
                terms[2, x] = here[x + 1] - here[x - 1]
            for x in range(width):
                up, down, across, left = high[x] - low[x], far[x] - near[x], terms[2, x], gap[x]
                left -= second[x]
                known = not np.isnan(up + down + across + left)
                terms[0, x], terms[1, x] = (up if known else 0), (down if known else 0)
                terms[2, x], terms[3, x] = (across if known else 0), (left if known else 0)
            for i in range(0 if depth > 1 else 1, 3):
                for j in range(i, 4):
                    for x in range(width):
                        columns[i, j, x] += terms[i, x] * terms[j, x]
            if (y + before[1] + 1) % CELL and y < height - 1:
                continue
            cells = sums[(z + before[0]) // CELL, (y + before[1]) // CELL]
            for i in range(0 if depth > 1 else 1, 3):
                for j in range(4):
                    line = columns[min(i, j), max(i, j)]
                    for x in range(width):
                        cells[(x + before[2]) // CELL, i, j] += line[x]
            columns[:] = 0
