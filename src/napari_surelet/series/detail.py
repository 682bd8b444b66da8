"""The equations for one transform between two images, from their detail.

Two stains, or two frames of a night, differ in brightness and in their broad light. So only their
detail is compared, with each object brought to the same contrast.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.numerics.pixel_bins import PixelBins, local_means
from napari_surelet.series.registration import CELL, Level

# The bins leave the PSF at least this wide, and so sample most of what it passes.
LEAST_WIDTH = 1.6
# In bins: the FWHM of the broad light, that over which the contrast is taken, and the strip along
# the sides that is left out.
BROAD, CONTRAST, SIDES = 5.0, 9.0, 4
# Detail counts fully from so many times the power of the noise.
CLEAR = 6.0
# By number of dimensions: the power that white noise of variance 1 in the bins leaves in the
# detail, and the number of bins over which that is correlated.
NOISE_POWER, NOISE_AREA = {2: 0.06, 3: 0.025}, {2: 4.5, 3: 12.0}
# In cells, the side of the blocks that count as independent of each other.
BLOCK = 4
# In bins, the least spread of the shared detail that shows a magnification. Over less, a PSF that
# is wider in one image would pass for one.
LEAST_SPREAD = 14.0
# The least Fisher's z of the correlation, times the root of the number of blocks with detail. The
# best shift between unrelated scenes gives up to about 1.
SIGNIFICANT = 1.7


def high_pass(values: Pixels) -> Pixels:
    """Without the broad light. It is NaN along the sides, where any slope looks like detail."""
    fine = values - local_means(values, (BROAD,) * values.ndim)
    for axis in range(values.ndim)[-2:]:
        lines = np.moveaxis(fine, axis, 0)
        lines[:SIDES] = lines[-SIDES:] = np.nan
    return fine


def detail(level: Level, gain: float = 0) -> Level:
    """Of contrast 1 wherever it stands clear of the noise, and fading to 0 elsewhere.

    The variance of the noise grows by the share `gain` for each unit of light.
    """
    fine = high_pass(level.values)
    if gain:
        fine /= np.sqrt(1 + np.float32(gain) * np.maximum(level.values - fine, 0))
    power = local_means(fine**2, (CONTRAST,) * fine.ndim)
    known = power[np.isfinite(power)]
    # The quietest tenth holds little but noise.
    noise = max(np.quantile(known, 0.1), 1e-6 * known.mean(), 1e-30) if known.size else 1
    total = power + np.float32(CLEAR * noise)
    return replace(level, values=fine / np.sqrt(total) * (power / total))


def without_trails(first: Level, other: Level) -> tuple[Level, Level]:
    """Two details, faded on a straight line that only one has. It may outweigh all stars."""
    near = partial(local_means, widths=(CONTRAST,) * first.values.ndim)
    a, b = (np.nan_to_num(it.values) for it in (first, other))
    down, across = np.gradient(a - b, axis=(-2, -1))
    aligned = np.hypot(near(down**2 - across**2), near(2 * down * across))
    straight = aligned / near(down**2 + across**2).clip(1e-12)
    unshared = abs(near(a**2 - b**2)) / near(a**2 + b**2).clip(1e-12)
    kept = 1 - (straight * unshared) ** 2
    return replace(first, values=kept * first.values), replace(other, values=kept * other.values)


@dataclass(frozen=True)
class BlockEquations:
    """A step of Gauss-Newton. Its error follows from how the blocks disagree (Huber 1967)."""

    normals: Floats
    scores: Floats
    """The right-hand sides."""
    products: Floats
    """The sums for a correlation."""

    @classmethod
    def of(cls, details: Iterable[tuple[Level, Level]], slopes: Callable[[Floats], Floats]) -> Self:
        """`slopes` gives the shift at some places for each parameter, along a new last axis."""
        parts = (_blocks(first, other, slopes(first.cells.places)) for first, other in details)
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def by_detail(self) -> Self:
        """With little weight on empty blocks, of which there may be thousands around a planet."""
        energy = self.products[:, 1:].sum(axis=1)
        shares = np.minimum(energy * energy.sum() / max(energy @ energy, 1e-30), 1)[:, None]
        return type(self)(
            shares[..., None] * self.normals, shares * self.scores, shares * self.products
        )

    @property
    def correlation(self) -> float:
        shared, first, other = self.products.sum(axis=0)
        return min(shared / math.sqrt(first * other), 0.999) if shared > 0 else 0.0

    @property
    def count(self) -> float:
        """How many blocks have detail."""
        energy = self.products[:, 1:].sum(axis=1)
        return float(energy.sum() ** 2 / max(energy @ energy, 1e-30))

    @property
    def significance(self) -> float:
        return math.atanh(self.correlation) * math.sqrt(self.count)

    @property
    def significant(self) -> bool:
        """Whether the two are more alike than unrelated scenes can be."""
        return self.significance > SIGNIFICANT

    def spread(self, ndim: int, parameter: int) -> float:
        """The RMS shift of the detail for a unit of a parameter, beyond what a shift takes up."""
        normal = self.normals.sum(axis=0)
        shared = normal[parameter, :ndim]
        own = normal[parameter, parameter] - shared @ np.linalg.pinv(normal[:ndim, :ndim]) @ shared
        return math.sqrt(max(own, 0) / (normal[ndim - 1, ndim - 1] or 1))

    def inverse(self, count: int) -> Floats:
        """What turns the scores into a step of the first `count` parameters."""
        inverse = np.zeros(self.normals.shape[1:])
        inverse[:count, :count] = np.linalg.pinv(self.normals[:, :count, :count].sum(axis=0))
        # The equations hold the mean gradient, of which only the shared part moves with the shift.
        return inverse * (1 + self.correlation) / (2 * self.correlation)


def _blocks(first: Level, other: Level, slopes: Floats) -> list[Floats]:
    ndim, cells = len(first.steps), first.cells
    tensor, force = first.equations(other.values)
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
