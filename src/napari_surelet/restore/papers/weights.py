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
from napari_surelet.restore.error_spectrum import ErrorSpectrum
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.method import Runner
from napari_surelet.restore.papers.expansion import Expansion
from napari_surelet.restore.papers.risk import SureTerms
from napari_surelet.restore.tile import NormalizedTile

# Strength of the risk's inverse, as a multiple of the noise-to-signal ratio.
BETA = 0.02
# The ridge, in units of the Wiener filter's noise variance, over the number of pixels fitted.
RIDGE = 200.0
# Share of each element's own energy added to the ridge: the precision of a float32 Gram matrix.
ROUNDING = 1e-6
# Frequencies outside the passband are taken from the previous solution, where the paper's single
# solve takes zero. A third solve changes little.
SOLVES = 2
# Detail outside the passband gets full weight while its share of signal is 1 / this or more.
TRUST = 2.0
# A noise spectrum is measured where the scene is faint, and the streaks of a scan may be this many
# times as strong where it is bright. A share that fits them draws them, so shares allow for that.
LOUDER = 2.0


@dataclass(frozen=True)
class LetFit:
    """The weights, and the sums over the patches that they were fitted on."""

    weights: Floats
    patches: Sequence[SureTerms]
    run: Runner

    def errors(self) -> ErrorSpectrum:
        """The estimated error, with that estimate's variance."""
        patches, weights = self.patches, self.weights
        terms = self.run(partial(patch.errors, weights) for patch in patches)
        sums, first, rest = (np.sum(each, axis=0) for each in zip(*terms, strict=True))
        pixels = sum(patch.pixels for patch in patches)
        return ErrorSpectrum.of(sums, max(first + rest, first / 4), pixels)

    @property
    def first(self) -> tuple[NormalizedTile, Pixels]:
        """The first tile, and the scene on its periodic array."""
        return self.patches[0].tile, self.patches[0].scene(self.weights)


def weakest(blur: Blur, amplification: float) -> float:
    """`BETA`, or the larger multiple of the strength that keeps to a bound on the noise's gain."""
    weak = blur.at(BETA * blur.strength)
    bounded = weak.limited(amplification)
    return BETA if bounded is weak else bounded.strength / blur.strength


def fit_weights(
    tiles: Sequence[NormalizedTile], method: Expansion, beta: float, run: Runner
) -> LetFit:
    """One set of weights for the cores of all `tiles`.

    `beta` comes from `weakest`. Where it is above `BETA`, finer detail is taken from the method's
    `start` and not from the data.
    """
    patches = [SureTerms(tile, method, beta, seed) for seed, tile in enumerate(tiles)]
    # One thread runs all stages of a patch, for its cache. Two threads share an odd last patch.
    paired = len(patches) // 2 * 2
    run(patch.run_stages for patch in patches[:paired])
    for stage in SureTerms.STAGES:
        run(partial(step, patch) for patch in patches[paired:] for step in stage)
    divergence = np.sum([patch.divergence for patch in patches], axis=0)
    weights = _first_guess(patches, method, run)
    if method.size > 1:
        louder = LOUDER if method.model.noise.spectrum and method.shares else 1
        solves = 1 if beta > BETA else SOLVES
        weights = _solved(patches, method, weights, louder * divergence[:, 0], solves, run)
    return LetFit(weights, patches, run)


def _first_guess(patches: Sequence[SureTerms], method: Expansion, run: Runner) -> Floats:
    """The method's `start`, as far as its detail beyond the risk's band is more than noise."""
    start, fallback = method.start, method.fallback
    if np.array_equal(start, fallback):
        return start
    energies = run(partial(term, start) for c in patches for term in (c.unseen, c.unseen_noise))
    noise_share = sum(energies[1::2]) / max(sum(energies[::2]), 1e-30)
    return fallback + min(max(TRUST * (1 - noise_share), 0), 1) * (start - fallback)


def _solved(
    patches: Sequence[SureTerms],
    method: Expansion,
    weights: Floats,
    divergence: Floats,
    solves: int,
    run: Runner,
) -> Floats:
    gram = np.sum([patch.gram for patch in patches], axis=0)
    ridge = RIDGE * method.model.blur.amplification**2 * method.penalty
    ridge += np.diag(ROUNDING * gram.diagonal())
    free, weights = np.delete(np.arange(method.size), method.anchor), weights.copy()
    solver = linalg.lu_factor(curvature := (gram + ridge)[np.ix_(free, free)])
    for _ in range(solves):
        seen = np.sum(run(partial(patch.correlations, weights) for patch in patches), axis=0)
        pull = seen - divergence - ridge @ (weights - method.fallback)
        if method.shares:
            weights[free] = _shares(curvature, pull[free], weights[free])
        else:
            weights[free] += linalg.lu_solve(solver, pull[free])
    return weights


def _shares(curvature: Floats, pull: Floats, weights: Floats) -> Floats:
    """The weights from 0 to 1 that minimise the risk, given its slope at `weights`."""
    root = linalg.cholesky(curvature)
    target = root @ weights + linalg.solve_triangular(root, pull, trans="T")
    return np.asarray(optimize.lsq_linear(root, target, (0, 1), method="bvls").x).clip(0, 1)
