"""The shift and the magnification of one channel against another, from parts of both."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_surelet.numerics.arrays import Floats, Pixels, Shape
from napari_surelet.series.alignment import MOST_MAGNIFIED, MOST_SHIFT, Alignment, lateral
from napari_surelet.series.detail import LEAST_SPREAD, LEAST_WIDTH, BlockEquations, detail
from napari_surelet.series.registration import Level, lattice_of
from napari_surelet.series.warping import Flow, filled

# Shifts are sought up to this share of a part's sides, and so many bins.
SOUGHT_SHARE, SOUGHT = 0.3, 40
# The most steps of Gauss-Newton, and the shift in pixels at which they end.
STEPS, SETTLED = 15, 3e-3
# In bins, the largest standard error of an alignment that is used.
MOST_ERROR = 0.12


class Pair(NamedTuple):
    """The same part of the first channel and of the other. NaN is missing."""

    first: Pixels
    other: Pixels
    corner: Shape

    def details(self, alignment: Alignment, steps: Shape) -> tuple[Level, Level]:
        """Of what both show, once the other is laid on the first.

        Its pixels are moved, and not its bins, whose interpolation would bias the shift.
        """
        lattice = lattice_of(self.corner, (1,) * self.other.ndim, self.other.shape)
        moved = Flow.of(alignment.shifts, lattice).warped(self.other, lattice)
        missing = np.isnan(self.first + moved)
        first, other = (np.where(missing, np.float32(np.nan), it) for it in (self.first, moved))
        return detail(Level.of(first, steps, self.corner)), detail(
            Level.of(other, steps, self.corner)
        )


class NewtonStep(NamedTuple):
    """Of Gauss-Newton: the change of the shift and the magnification, and what it rests on."""

    change: Floats
    error: float
    """The standard error of the shifts over the field, in bins."""
    significant: bool


def measured(pairs: Sequence[Pair], fwhm: Sequence[float], extent: Shape) -> Alignment | None:
    """Under the other channel's PSF, in a field of this extent. None if they share too little."""
    steps = tuple(max(int(width / LEAST_WIDTH), 1) for width in fwhm)
    pairs = [Pair(filled(first), filled(other), corner) for first, other, corner in pairs]

    def levels(alignment: Alignment) -> list[tuple[Level, Level]]:
        return [pair.details(alignment, steps) for pair in pairs]

    alignment, step = _roughly(levels(Alignment.none(extent)), extent), None
    for _ in range(STEPS):
        if (step := _step(levels(alignment), alignment)) is None:
            return None
        *shift, magnification = step.change + np.r_[alignment.shift, alignment.magnification]
        if max(map(abs, shift)) > MOST_SHIFT or abs(magnification - 1) > MOST_MAGNIFIED:
            return None
        alignment = Alignment(tuple(map(float, shift)), float(magnification), extent)
        if abs(step.change * (*[1] * len(extent), max(extent) / 2)).max() < SETTLED:
            break
    assert step
    return alignment if step.significant and step.error < MOST_ERROR else None


def _roughly(levels: Sequence[tuple[Level, Level]], extent: Shape) -> Alignment:
    """To a bin: where the parts' correlations add up highest, at any magnification."""
    steps, shape = np.array(levels[0][0].steps), np.min([a.values.shape for a, _ in levels], axis=0)
    reach = np.minimum(SOUGHT_SHARE * shape, np.minimum(SOUGHT, MOST_SHIFT / steps)).astype(int)
    size = [fft.next_fast_len(n, real=True) for n in shape + reach + 1]
    maps, middles = [], []
    for first, other in levels:
        a, b = (fft.rfftn(np.nan_to_num(it.values), size) for it in (first, other))
        maps.append(fft.irfftn(a.conj() * b, size))
        middles.append(first.lattice.first + steps * shape / 2 - np.divide(extent, 2))
    levers = np.array(middles) * lateral(len(extent)) / steps
    count = int(MOST_MAGNIFIED / 2 * np.ptp(levers, axis=0).max())
    best = -np.inf, Alignment.none(extent)
    for stretch in MOST_MAGNIFIED / 2 * np.arange(-count, count + 1) / max(count, 1):
        total = np.zeros(2 * reach + 1)
        for correlation, lags in zip(maps, np.rint(stretch * levers).astype(int), strict=True):
            axes = zip(lags, reach, size, strict=True)
            total += correlation[np.ix_(*(np.r_[at - n : at + n + 1] % m for at, n, m in axes))]
        if (peak := total.max()) > best[0]:
            shift = steps * (np.unravel_index(total.argmax(), total.shape) - reach)
            best = peak, Alignment(tuple(map(float, shift)), 1 + stretch, extent)
    return best[1]


def _step(levels: Sequence[tuple[Level, Level]], alignment: Alignment) -> NewtonStep | None:
    """None if there is no detail."""
    ndim, steps = len(alignment.shift), np.array(levels[0][0].steps)

    def slopes(places: Floats) -> Floats:
        levers = (places - np.subtract(alignment.extent, 1) / 2) * lateral(ndim)
        shifts = np.broadcast_to(np.eye(ndim), (*levers.shape, ndim))
        return np.concatenate([shifts, levers[..., None]], -1)

    blocks = BlockEquations.of(levels, slopes)
    normal = blocks.normals.sum(axis=0)
    if blocks.correlation <= 0 or np.linalg.matrix_rank(normal[:ndim, :ndim]) < ndim:
        return None
    inverse = blocks.inverse(ndim + (blocks.spread(ndim, ndim) > LEAST_SPREAD * steps[-1]))
    *variances, of_magnification = np.sum((blocks.scores @ inverse) ** 2, axis=0)
    levers = lateral(ndim) * np.square(alignment.extent) / 12
    error = math.sqrt(np.mean((variances + of_magnification * levers) / steps**2))
    return NewtonStep(inverse @ blocks.scores.sum(axis=0), error, blocks.significant)
