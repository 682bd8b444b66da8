"""From a stack's voxels to bins of whole voxels, and back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import interpolate

from napari_surelet.imaging.borders import Padding
from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Shape
from napari_surelet.numerics.devices import CPU
from napari_surelet.restore.bins import Binning
from napari_surelet.restore.resampling import SPREAD, SPREAD_REACH
from napari_surelet.restore.tile import NormalizedTile

# A bin is missing unless over this share of its voxels is known. Fewer would lie off centre.
KNOWN = 0.7


class StackBinning(Binning):
    """Voxels are counted from the corner of a `NormalizedTile.trimmed`, and bins from its bins'."""

    def binned(self, window: NormalizedTile, gaps: Shape) -> NormalizedTile:
        """The bins of a window, at the corner of an array with these gaps."""
        if self.pixels == 1:
            return window
        padding, steps = window.padding, np.array(self.steps, int)
        lead = self._lead(padding)
        margins = np.c_[lead, -(lead + window.pixels.shape) % steps]

        def total(voxels: Pixels) -> Pixels:
            voxels = np.pad(voxels, margins)
            for axis, step in enumerate(steps):
                voxels = np.add.reduceat(voxels, np.arange(0, voxels.shape[axis], step), axis)
            return voxels

        def mean(voxels: Pixels, factor: float) -> Pixels:
            count = total((known := np.isfinite(voxels)).astype(np.float32))
            count[count <= KNOWN * self.pixels] = np.nan
            return np.float32(factor) * total(np.where(known, voxels, np.float32(0))) / count

        pixels, bound = mean(window.recorded, self.factor), None
        if window.lower_bound is not None:
            clipped = total(np.isfinite(window.lower_bound).astype(np.float32)) > 0
            pixels, bound = (np.where(it, np.float32(np.nan), pixels) for it in (clipped, ~clipped))
        variance = window.variance
        variance = None if variance is None else np.nan_to_num(mean(variance, 1), nan=1)
        core = tuple(
            slice((part.start + at) // step, -(-(part.stop + at) // step))
            for part, at, step in zip(padding.core, lead.tolist(), steps.tolist(), strict=True)
        )
        origin = tuple((padding.origin // steps).tolist())
        own = replace(NormalizedTile.whole(pixels, gaps=gaps).padding, core=core, origin=origin)
        return NormalizedTile(pixels, variance, own, bound)

    def around(self, lines: Sequence[Indices], padding: Padding) -> list[Indices]:
        """The bins that `spread` needs for some ranges of voxels."""
        needed = []
        for line, at, step in zip(lines, self._lead(padding), map(int, self.steps), strict=True):
            first, last = (line[[0, -1]] + at) // step
            reach = SPREAD_REACH * (step > 1)
            needed.append(np.arange(first - reach, last + reach + 1))
        return needed

    def spread(self, bins: Pixels, lines: Sequence[Indices], padding: Padding) -> Pixels:
        """A scene on some ranges of voxels, from the bins `around` them. Nothing rings."""
        if self.pixels == 1:
            return bins
        axes = zip(lines, self.around(lines, padding), self._lead(padding), self.steps, strict=True)
        distances = (
            ((line + at + 0.5) / step - 0.5)[:, None] - own for line, own, at, step in axes
        )
        weights = (np.exp(-0.5 * (it / SPREAD) ** 2) * (abs(it) < SPREAD_REACH) for it in distances)
        return self._enlarged(bins, [it / it.sum(axis=1, keepdims=True) for it in weights])

    def interpolated(self, bins: Pixels, padding: Padding) -> Pixels:
        """A smooth image on the core, from all bins: the slope of a spline through their sums."""
        if self.pixels == 1:
            return bins[padding.core]
        matrices = []
        axes = bins.shape, padding.core, self._lead(padding), self.steps
        for count, part, at, step in zip(*axes, strict=True):
            sums, edges = np.tri(count + 1, count, -1), np.arange(part.start, part.stop + 1) + at
            spline = interpolate.make_interp_spline(np.arange(count + 1), sums, min(count, 5))
            matrices.append(step * np.diff(spline(edges / step), axis=0))
        return self._enlarged(bins, matrices)

    def _enlarged(self, bins: Pixels, matrices: Sequence[Floats]) -> Pixels:
        bins = bins / np.float32(self.factor)
        for axis, matrix in reversed(list(enumerate(matrices))):
            bins = CPU.along(axis, (matrix * (abs(matrix) > 1e-7)).astype(np.float32), bins)
        return bins

    def _lead(self, padding: Padding) -> Indices:
        """The voxels of the first bin that lie before the window."""
        return np.mod(padding.origin, self.steps).astype(np.int64)
