"""A polynomial over the field, kept only if it predicts what was left out better than a constant.

Its values are logarithms of widths, so a difference of 0.1 is one of a tenth.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from napari_surelet.numerics.arrays import Floats, Mask, Region
from napari_surelet.psf.varying import Nodes

# The fewest measurements for each term.
PER_TERM = 3
# A polynomial must predict better than one with fewer terms by so many standard errors.
CLEARLY = 3.0
# Outliers are left out ever more strictly, from these multiples of the usual scatter on. Galaxies
# and clumps are wider than points, so at first the wider side counts only with the second number.
NARROWING = ((20, 1), (20, 0.1), (10, 0.03), (6, 0.03), (4, 0.1), (2.5, 0.3), (1.5, 1), (1, 1))
# The scatter is at least that of this quantile of the rows, but grows by this factor at most.
QUIET, MOST_SCATTER = 0.4, 3.0
# A measurement within so many times the usual scatter belongs to the surface.
BELONGS = 2.0
# The polynomial is followed beyond its measurements by this share of their span, and only while it
# is no more than this many times as uncertain, in variance, as at any of them.
BEYOND, MOST_LEVERAGE = 0.15, 3.0
# The steps in which a place beyond that is moved towards the middle.
RETREATS = 50
# The numbers of nodes along an axis. Each has one in the middle, and the last is a fine grid.
NODE_COUNTS, MOST_NODES = (3, 5, 9, 17), 81
# From node to node the values change by no more than the first, and a straight line between them
# errs by no more than the second.
MOST_STEP, MOST_BEND = 0.15, 0.015


class Support(NamedTuple):
    """What a surface must show to be kept."""

    change: float
    """The least difference between its values at two measurements."""
    lead: float = 3.0
    """By how many standard errors it predicts better than a constant."""
    order: int = 6
    """The highest. A curved field may be in focus on a ring, and soft both inside and outside."""

    @property
    def hint(self) -> "Support":
        """What a few measurements must show for more to be worth their time."""
        return Support(self.change / 2, self.lead / 2, 2)


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Terms that are orthonormal over some places, and held where those do not pin them down."""

    axes: tuple[int, ...]
    order: int
    low: Floats
    high: Floats
    middle: Floats
    whitening: Floats

    @classmethod
    def over(cls, places: Floats, axes: tuple[int, ...], order: int) -> Self:
        """Scaled so that no place has terms of a length above 1."""
        low, high = places.min(axis=0), places.max(axis=0)
        more = BEYOND * (high - low) + 1
        box = low - more, high + more, places.mean(axis=0)
        plain = cls(axes, order, *box, np.eye(math.comb(len(axes) + order, order)))._terms(places)
        terms, scales, turn = np.linalg.svd(plain, full_matrices=False)
        longest = np.linalg.norm(terms, axis=1).max()
        return cls(axes, order, *box, turn.T / (longest * np.maximum(scales, 1e-6 * scales[0])))

    def __call__(self, places: Floats) -> Floats:
        """A row of terms for each place, or for the nearest known one towards the middle."""
        away = np.clip(places, self.low, self.high) - self.middle
        terms = self._terms(self.middle + away)
        for share in np.linspace(1, 0, RETREATS + 1)[1:]:
            if not (unknown := np.sum(terms**2, axis=1) > MOST_LEVERAGE).any():
                break
            terms[unknown] = self._terms(self.middle + share * away[unknown])
        return terms

    def _terms(self, places: Floats) -> Floats:
        unit = (2 * (places - self.middle) / (self.high - self.low))[:, self.axes]
        factors = np.c_[np.ones(len(places)), unit].T
        products = itertools.combinations_with_replacement(factors, self.order)
        terms = np.array([math.prod(it, start=factors[0]) for it in products]).T
        return np.asarray(terms @ self.whitening)


@dataclass(frozen=True, eq=False)
class Surface:
    """Some numbers as a smooth function of the place."""

    polynomials: Polynomials
    coefficients: Floats
    members: Mask
    """Which measurements it follows."""

    def __call__(self, places: Floats) -> Floats:
        return self.polynomials(places) @ self.coefficients

    def nodes(self, field: Region, most: int = MOST_NODES) -> Nodes:
        """The coarsest grid over a field that follows it, if that has no more than so many."""
        axes, fine = self.polynomials.axes, NODE_COUNTS[-1]
        values = self(lattice(_evenly(field, lambda axis: fine if axis in axes else 1)))
        values = values.reshape(*[fine] * len(axes), -1)

        def needed(lines: Floats) -> int:
            for count in NODE_COUNTS[:-2]:
                half = lines[:: (fine - 1) // (count - 1) // 2]
                step = size(np.diff(half[::2], axis=0)).max()
                if step <= MOST_STEP and size(np.diff(half, 2, axis=0)[::2]).max() <= 2 * MOST_BEND:
                    return count
            return NODE_COUNTS[-2]

        counts = {axis: needed(np.moveaxis(values, at, 0)) for at, axis in enumerate(axes)}
        most = min(most, MOST_NODES)
        while math.prod(counts.values()) > most and max(counts.values()) > NODE_COUNTS[0]:
            densest = max(reversed(counts), key=counts.__getitem__)
            counts[densest] = counts[densest] // 2 + 1
        return _evenly(field, lambda axis: counts.get(axis, 1))


def best_surface(
    places: Floats, values: Floats, scatter: Floats, wanted: Support
) -> Surface | None:
    """The surface through rows of values, if it has what is `wanted`.

    `scatter` is how far each row may be off. Outliers count for little, so a minority of stars
    among galaxies is followed too.
    """
    if len(places) < 2 * PER_TERM or size(np.ptp(values, axis=0)) < wanted.change:
        return None
    candidates = list(_candidates(places, wanted.order))
    if candidates:
        # Undersampled or aberrated stars scatter more than their noise explains.
        errors = _fitted(Polynomials.over(places, *candidates[-1])(places), values, scatter)[0]
        scatter = scatter * np.clip(np.quantile(errors, QUIET), 1, MOST_SCATTER)
    constant = least = _fitted(np.ones((len(places), 1)), values, scatter)[1]
    best = None
    for axes, order in candidates:
        terms = Polynomials.over(places, axes, order)(places)
        errors, losses = _fitted(terms, values, scatter)
        members = errors < BELONGS
        sound = members.sum() >= PER_TERM * terms.shape[1] and _lead(losses, constant) > wanted.lead
        if sound and (best is None or _lead(losses, least) > CLEARLY):
            best, least = (axes, order, members), losses
    if best is None:
        return None
    axes, order, members = best
    polynomials, weights = (
        Polynomials.over(places[members], axes, order),
        1 / scatter[members, None],
    )
    terms = polynomials(places[members])
    coefficients = np.asarray(np.linalg.lstsq(weights * terms, weights * values[members])[0], float)
    fitted = terms @ coefficients
    spread = float(size(fitted[:, None] - fitted).max())
    return Surface(polynomials, coefficients, members) if spread > wanted.change else None


def size(values: Floats) -> Floats:
    """The length of each row of values."""
    return np.asarray(np.linalg.norm(values, axis=-1))


def lattice(nodes: Nodes) -> Floats:
    """The places of a grid's nodes, as rows."""
    return np.array(list(itertools.product(*nodes)), np.float64)


def _evenly(field: Region, count: Callable[[int], int]) -> Nodes:
    ends = ((part.start, part.stop - 1) for part in field)
    return tuple(
        tuple(np.linspace(*own, count(axis)).tolist()) if count(axis) > 1 else (sum(own) / 2,)
        for axis, own in enumerate(ends)
    )


def _candidates(places: Floats, highest: int) -> Iterator[tuple[tuple[int, ...], int]]:
    """Axes and orders, from the fewest terms on. Depth may count alone, or not at all."""
    ndim, levels = places.shape[1], [len(np.unique(along)) for along in places.T]
    sets = [(0,), (1, 2), (0, 1, 2)] if ndim == 3 else [(0,), (1,), (0, 1)][: 2 * ndim - 1]
    pairs = itertools.product(sets, range(1, highest + 1))
    for axes, order in sorted(pairs, key=lambda it: math.comb(len(it[0]) + it[1], it[1])):
        few = PER_TERM * math.comb(len(axes) + order, order) > len(places)
        if not few and all(levels[axis] > 2 * order for axis in axes):
            yield axes, order


def _fitted(terms: Floats, values: Floats, scatter: Floats) -> tuple[Floats, Floats]:
    """Each row's error, in its scatter, when it is left out of a robust fit; and that as a loss."""
    errors, wider = np.zeros(len(terms)), np.zeros(len(terms), bool)
    for width, share in NARROWING:
        weights = np.where(wider, share, 1) / (scatter * (1 + (errors / width) ** 2)) ** 2
        normal = (terms.T * weights) @ terms
        normal += 1e-9 * np.trace(normal) * np.eye(len(normal))
        solution = np.linalg.solve(normal, terms.T * weights)
        rests, leverage = values - terms @ solution @ values, np.einsum("nk,kn->n", terms, solution)
        errors, wider = (
            size(rests) / scatter / np.maximum(1 - leverage, 0.01),
            rests.sum(axis=1) > 0,
        )
    return errors, errors**2 / (errors**2 + BELONGS**2)


def _lead(losses: Floats, others: Floats) -> float:
    """By how many standard errors the first are lower."""
    gains = others - losses
    return float(gains.mean() * math.sqrt(len(gains)) / (gains.std() + 1e-9))
