"""The shift and the magnification of one channel against another, from parts of both.

Two stains differ in brightness and in their broad light. So only their detail is compared, with
each object brought to the same contrast.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_surelet.numerics.arrays import Floats, Pixels, Shape
from napari_surelet.numerics.pixel_bins import PixelBins, local_means
from napari_surelet.series.alignment import MOST_MAGNIFIED, MOST_SHIFT, Alignment, lateral
from napari_surelet.series.registration import CELL, Level, lattice_of
from napari_surelet.series.warping import Flow, filled

# The bins leave the PSF at least this wide, and so sample most of what it passes.
LEAST_WIDTH = 1.6
# In bins: the FWHM of the broad light, that over which the contrast is taken, and the strip along
# the sides that is left out.
BROAD, CONTRAST, SIDES = 5.0, 9.0, 4
# Detail counts fully from so many times the power of the noise.
CLEAR = 6.0
# Shifts are sought up to this share of a part's sides, and so many bins.
SOUGHT_SHARE, SOUGHT = 0.3, 40
# The most steps of Gauss-Newton, and the shift in pixels at which they end.
STEPS, SETTLED = 15, 3e-3
# In cells, the side of the blocks that count as independent of each other.
BLOCK = 4
# In bins, the least spread of the shared detail that shows a magnification. Over less, a PSF that
# is wider in one channel would pass for one.
LEAST_SPREAD = 14.0
# The least Fisher's z of the correlation, times the root of the number of blocks with detail. The
# best shift between unrelated scenes gives up to about 1.
SIGNIFICANT = 1.7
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
        return _detail(first, steps, self.corner), _detail(other, steps, self.corner)


class NewtonStep(NamedTuple):
    """Of Gauss-Newton: the change of the shift and the magnification, and what it rests on."""

    change: Floats
    error: float
    """The standard error of the shifts over the field, in bins."""
    significance: float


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
    return alignment if step.significance > SIGNIFICANT and step.error < MOST_ERROR else None


def _detail(pixels: Pixels, steps: Shape, corner: Shape) -> Level:
    """Of contrast 1 wherever it stands clear of the noise, and fading to 0 elsewhere."""
    level, ndim = Level.of(pixels, steps, corner), pixels.ndim
    detail = level.values - local_means(level.values, (BROAD,) * ndim)
    # At the sides of a plane, any slope looks like detail.
    for axis in range(ndim)[-2:]:
        lines = np.moveaxis(detail, axis, 0)
        lines[:SIDES] = lines[-SIDES:] = np.nan
    power = local_means(detail**2, (CONTRAST,) * ndim)
    known = power[np.isfinite(power)]
    # The quietest tenth holds little but noise.
    noise = max(np.quantile(known, 0.1), 1e-6 * known.mean(), 1e-30) if known.size else 1
    total = power + np.float32(CLEAR * noise)
    return replace(level, values=detail / np.sqrt(total) * (power / total))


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
    """Its error follows from how the blocks disagree (Huber 1967). None if there is no detail."""
    parts = zip(*(_blocks(*pair, alignment) for pair in levels), strict=True)
    normals, scores, products = map(np.concatenate, parts)
    normal, ndim, steps = normals.sum(axis=0), len(alignment.shift), np.array(levels[0][0].steps)
    shared, first, other = products.sum(axis=0)
    if shared <= 0 or np.linalg.matrix_rank(normal[:ndim, :ndim]) < ndim:
        return None
    # What the shifts leave of the magnification's information, over that of one shift.
    own = normal[-1, -1] - normal[-1, :-1] @ np.linalg.solve(normal[:-1, :-1], normal[:-1, -1])
    count = ndim + (own / normal[-2, -2] > (LEAST_SPREAD * steps[-1]) ** 2)
    correlation = min(shared / math.sqrt(first * other), 0.999)
    # The equations hold the mean gradient, of which only the shared part moves with the shift.
    inverse = np.zeros_like(normal)
    inverse[:count, :count] = np.linalg.inv(normal[:count, :count])
    inverse *= (1 + correlation) / (2 * correlation)
    *variances, of_magnification = np.sum((scores @ inverse) ** 2, axis=0)
    levers = lateral(ndim) * np.square(alignment.extent) / 12
    error = math.sqrt(np.mean((variances + of_magnification * levers) / steps**2))
    energy = products[:, 1:].sum(axis=1)
    blocks = energy.sum() ** 2 / (energy @ energy)
    return NewtonStep(
        inverse @ scores.sum(axis=0), error, math.atanh(correlation) * math.sqrt(blocks)
    )


def _blocks(first: Level, other: Level, alignment: Alignment) -> list[Floats]:
    """For each block: the normal matrix, the right-hand side, and the sums for a correlation."""
    ndim, cells = len(first.steps), first.cells
    tensor, force = first.equations(other.values)
    levers = (cells.places - np.subtract(alignment.extent, 1) / 2) * lateral(ndim)
    slopes = np.concatenate([np.broadcast_to(np.eye(ndim), tensor.shape), levers[..., None]], -1)
    a, b = (np.nan_to_num(it.values) for it in (first, other))
    bins = PixelBins((CELL,) * ndim, first.first, a.shape)
    terms: tuple[Floats, ...] = (
        slopes.swapaxes(-1, -2) @ tensor @ slopes,
        np.einsum("...ij,...i->...j", slopes, force),
        np.stack([bins.means(it) for it in (a * b, a * a, b * b)], -1),
    )
    sums: list[Floats] = []
    for term in terms:
        for axis, size in enumerate(cells.shape):
            term = np.add.reduceat(term, np.arange(0, size, BLOCK), axis, dtype=float)
        sums.append(term.reshape(-1, *term.shape[ndim:]))
    return sums
