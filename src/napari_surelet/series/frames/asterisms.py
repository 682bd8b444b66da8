"""Roughly how one field of stars lies on another, from similar triangles (Valdes et al. 1995).

Places are complex numbers, ``x + iy``, so that a rotation with a change of scale is a product.
"""

import itertools
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from napari_surelet.numerics import boxes
from napari_surelet.numerics.arrays import Floats
from napari_surelet.series.detail import high_pass
from napari_surelet.series.frames.projection import affine
from napari_surelet.series.registration import Level

Places: TypeAlias = NDArray[np.complex128]

# So many of the brightest stars are used. Each makes triangles with so many of its neighbours.
STARS, NEIGHBOURS = 60, 5
# A star's least height in standard deviations, and its least curvature over its greatest. That of
# a satellite's trail is lower.
LEAST_HEIGHT, ROUND = 5.0, 0.2
# So many of the most alike pairs of triangles are tried, if their sizes are within this factor.
TRIED, SIZES = 200, 1.25
# In bins, how near two stars must come. So many must, beyond a multiple of those that do by chance.
NEAR, FEWEST, CHANCE = 2.0, 7, 5.0


def stars(level: Level) -> Places:
    """The brightest round peaks of a plane, in its bins.

    They are peaks of the light itself. The detail alone has some all along a planet's limb, and
    those match at any angle.
    """
    light, fine = np.nan_to_num(level.values), np.nan_to_num(high_pass(level.values))
    noise = np.quantile(abs(fine.ravel()[::7]), 0.68)
    peaks = (light == boxes.running(np.maximum, light, (2, 2))) & (fine > LEAST_HEIGHT * noise)
    y, x = np.nonzero(peaks)
    near = fine[y + np.arange(-1, 2)[:, None, None], x + np.arange(-1, 2)[:, None]]
    down, across = (
        near[0, 1] + near[2, 1] - 2 * near[1, 1],
        near[1, 0] + near[1, 2] - 2 * near[1, 1],
    )
    skew = (near[0, 0] + near[2, 2] - near[0, 2] - near[2, 0]) / 4
    mean, spread = -(down + across) / 2, np.hypot((down - across) / 2, skew)
    kept = np.flatnonzero(mean - spread > ROUND * (mean + spread))
    kept = kept[np.argsort(-near[1, 1, kept])][:STARS]
    near, y, x, down, across = (it[..., kept] for it in (near, y, x, down, across))
    y, x = y + (near[0, 1] - near[2, 1]) / (2 * down), x + (near[1, 0] - near[1, 2]) / (2 * across)
    return np.asarray(x + 1j * y)


def matched(own: Places, other: Places) -> Floats | None:
    """The transform from some stars to the others, which may be mirrored. None if there is none."""
    if min(len(own), len(other)) < FEWEST:
        return None
    for mirror in (1, -1):
        if line := _similarity(own.real + mirror * 1j * own.imag, other):
            a, b = line
            return affine([[mirror * a.real, a.imag], [-mirror * a.imag, a.real]], (b.imag, b.real))
    return None


def _similarity(own: Places, other: Places) -> tuple[complex, complex] | None:
    """The factor and the offset."""
    ours, theirs = _triangles(own), _triangles(other)
    shapes = [(c - a) / (b - a) for a, b, c in (ours, theirs)]
    distances, partners = _tree(shapes[1]).query(_points(shapes[0]))
    (a, b, _), (to_a, to_b, _) = ours, theirs[:, partners]
    factors = (to_b - to_a) / (b - a)
    order = np.argsort(distances)
    order = order[abs(np.log(abs(factors[order]))) < np.log(SIZES)][:TRIED]
    if not len(order):
        return None
    tree, moved = _tree(other), factors[order, None] * (own - a[order, None]) + to_a[order, None]
    # A small triangle fixes the far stars poorly, so those that agree are fitted in turn.
    gaps, found = tree.query(_points(moved), distance_upper_bound=NEAR)
    best = np.isfinite(gaps).sum(axis=1).argmax()
    near, found = np.isfinite(gaps[best]), found[best]
    for _ in range(3):
        if np.count_nonzero(near) < 3:
            return None
        factor, offset = np.polyfit(own[near], other[found[near]], 1)
        gaps, found = tree.query(_points(factor * own + offset))
        near = gaps < NEAR
    crowding = NEIGHBOURS * np.mean((NEAR / tree.query(tree.data, NEIGHBOURS + 1)[0][:, -1]) ** 2)
    enough = np.count_nonzero(near) >= FEWEST + CHANCE * crowding * len(own)
    return (factor, offset) if enough else None


def _triangles(places: Places) -> Places:
    """In rows: a star, the farther of two of its neighbours, and the nearer."""
    _, near = _tree(places).query(_points(places), NEIGHBOURS + 1)
    pairs = itertools.combinations(range(1, NEIGHBOURS + 1), 2)
    return np.concatenate([places[near[:, [0, far, close]].T] for close, far in pairs], axis=1)


def _points(places: Places) -> Floats:
    return np.stack([places.real, places.imag], axis=-1)


def _tree(places: Places) -> KDTree:
    return KDTree(_points(places))
