"""The weights of a linear expansion of thresholds (LET) that minimise SURE, and its error bar.

With ``A`` a weakly regularised inverse of the blur ``H``, the weights make each element ``f_k``
uncorrelated with the error of their sum ``f``, as far as the data show it::

    f_k @ A(y - H f)  -  noise covariance of f_k and A y  =  ridge
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, optimize

from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.numerics.threads import side_by_side
from napari_surelet.restore.error_spectrum import ErrorSpectrum
from napari_surelet.restore.papers.expansion import Expansion
from napari_surelet.restore.papers.risk import TileSums
from napari_surelet.restore.sure import BETA
from napari_surelet.restore.tile import NormalizedTile

# The ridge, in units of the Wiener filter's noise variance, over the number of pixels fitted.
RIDGE = 200.0
# Share of each element's own energy added to the ridge: the precision of a float32 Gram matrix.
ROUNDING = 1e-6
# Frequencies outside the passband are taken from the previous solution, where the paper's single
# solve takes zero. A third solve changes little.
SOLVES = 2


@dataclass(frozen=True)
class LetFit:
    """The weights, and the sums over the tiles that they were fitted on."""

    weights: Floats
    sums: Sequence[TileSums]

    def errors(self) -> ErrorSpectrum:
        """The estimated error, with that estimate's variance."""
        return ErrorSpectrum.of(side_by_side(partial(it.errors, self.weights) for it in self.sums))

    @property
    def first(self) -> tuple[NormalizedTile, Pixels]:
        """The first tile, and the scene on its periodic array."""
        return self.sums[0].tile, self.sums[0].scene(self.weights)


def fit_weights(tiles: Sequence[NormalizedTile], method: Expansion, beta: float) -> LetFit:
    """One set of weights for the cores of all `tiles`.

    `beta` comes from `risk_strength`. Where it is above `BETA`, finer detail is taken from the
    method's `start` and not from the data.
    """
    sums = [TileSums(tile, method, beta, seed) for seed, tile in enumerate(tiles)]
    # One thread runs all stages of a tile, for its cache. Two threads share an odd last tile.
    paired = len(sums) // 2 * 2
    side_by_side(tile.run_stages for tile in sums[:paired])
    for stage in TileSums.STAGES:
        side_by_side(partial(step, tile) for tile in sums[paired:] for step in stage)
    weights = method.start
    if method.size > 1:
        weights = _solved(sums, method, weights, 1 if beta > BETA else SOLVES)
    return LetFit(weights, sums)


def _solved(sums: Sequence[TileSums], method: Expansion, weights: Floats, solves: int) -> Floats:
    gram = np.sum([tile.gram for tile in sums], axis=0)
    divergence = np.sum([tile.divergence for tile in sums], axis=0)
    ridge = RIDGE * method.model.amplification**2 * method.penalty
    ridge += np.diag(ROUNDING * gram.diagonal())
    free, weights = np.delete(np.arange(method.size), method.anchor), weights.copy()
    curvature = (gram + ridge)[np.ix_(free, free)]
    for _ in range(solves):
        seen = np.sum(side_by_side(partial(it.correlations, weights) for it in sums), axis=0)
        descent = (seen - divergence - ridge @ (weights - method.fallback))[free]
        if method.bounded:
            weights[free] = _within_bounds(curvature, descent, weights[free])
        else:
            weights[free] += np.linalg.solve(curvature, descent)
    return weights


def _within_bounds(curvature: Floats, descent: Floats, weights: Floats) -> Floats:
    """The weights from 0 to 1 that minimise the risk, given its descent at `weights`."""
    root = linalg.cholesky(curvature)
    target = root @ weights + linalg.solve_triangular(root, descent, trans="T")
    return np.asarray(optimize.lsq_linear(root, target, (0, 1), method="bvls").x).clip(0, 1)
