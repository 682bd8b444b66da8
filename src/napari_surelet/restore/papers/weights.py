"""The weights of a linear expansion of thresholds (LET) that minimise SURE, and its error bar.

With ``A`` a weakly regularised inverse of the blur ``H``, the weights make each element ``f_k``
uncorrelated with the error of their sum ``f``, as far as the data show it::

    f_k @ A(y - H f)  -  noise covariance of f_k and A y  =  ridge
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg, optimize

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.numerics.threads import side_by_side
from napari_surelet.restore.error_spectrum import ErrorSpectrum, ErrorSums
from napari_surelet.restore.inpainting import inpainted
from napari_surelet.restore.papers.expansion import Expansion, blocks
from napari_surelet.restore.sure import BETA, Probe, RiskTerms, unit_noise
from napari_surelet.restore.tile import NormalizedTile, PaddedTile

# A pixel of which a replacement has this share or more says little about the weights.
REPLACED = 0.02
# The ridge, in units of the Wiener filter's noise variance, over the number of pixels fitted.
RIDGE = 200.0
# Share of each element's own energy added to the ridge: the precision of a float32 Gram matrix.
ROUNDING = 1e-6
# Frequencies outside the passband are taken from the previous solution, where the paper's single
# solve takes zero. A third solve changes little.
SOLVES = 2
# Detail outside the passband gets full weight while its share of signal is 1 / this or more.
# Without that limit, a photograph of 10 photons a pixel loses 1 dB.
TRUST = 2.0


class TileSums:
    """The sums over one tile of the sample, from which SURE follows for any weights.

    The probe is inpainted as the data are, so that they hold at borders and masks too. The steps of
    each of `STAGES` may run at the same time.
    """

    def __init__(self, tile: NormalizedTile, method: Expansion, beta: float, seed: int) -> None:
        self.tile, self.method, self.model, self.seed = tile, method, method.model, seed
        self.shape, self.blocks = tile.padding.shape, list(blocks(tile.padding.core, method.reach))
        self.filters = self.model.filters(self.shape)
        self.inverse = method.risk_inverse(self.filters, beta)
        self.band = np.ascontiguousarray((self.inverse * self.filters.otf).real)

    def invert_data(self) -> None:
        self.padded = PaddedTile.around(self.tile, self.model)
        spectrum = fourier.forward(self.padded.pixels)
        self.unfitted = self.filters.wiener(spectrum)
        self.inverted = fourier.inverse(spectrum * self.inverse, self.shape)

    def invert_noise(self) -> None:
        """Draw noise like the tile's, and apply ``A`` to it."""
        tile, model, holes = self.tile, self.model, np.isnan(self.tile.pixels)
        noise = unit_noise(self.shape, model.noise.spectrum, self.seed)
        if (
            tile.variance is not None
            or model.noise.gain
            or holes.any()
            or not tile.padding.seamless
        ):
            noise = tile.padding.under_window(noise) * np.sqrt(tile.noise_variance(model.noise))
            self.noise = inpainted(np.where(holes, tile.pixels, noise), tile.padding, model)
        else:
            self.noise = noise * np.float32(model.noise.sigma)
        self.inverted_noise = fourier.filtered(self.noise, self.inverse)

    def prepare(self) -> None:
        """Run the method on the data, and leave out the pixels that its weights do not decide."""
        self.sources = self.method.prepare(self.padded)
        self.replacement = self.method.replacement(self.sources)
        self.fitted = np.zeros(self.shape, bool)
        self.fitted[self.padded.core] = ~np.isnan(self.tile.core)
        if self.replacement:
            self.fitted &= self.replacement.share < REPLACED
            self.unfitted = self.replacement.onto(self.unfitted)
        self.inverted_noise *= self.fitted

    def prepare_perturbed(self) -> None:
        self.probe = Probe.of(self.noise, self.padded.pixels, self.method.probe_size)
        pixels = self.probe.added_to(self.padded.pixels)
        self.perturbed = self.method.prepare(replace(self.padded, pixels=pixels))

    def expand(self) -> None:
        """Keep the elements, their Gram matrix, and their correlations with the inverted noise."""
        self.rows, self.gram = [], np.zeros((self.method.size,) * 2)
        self.before = np.zeros(self.method.size)
        for block in self.blocks:
            rows = self.method.elements(self.sources, block)
            self.before += rows @ block.padded(self.inverted_noise)
            block.clear_margin(rows)
            if not (fitted := self.fitted[block.region]).all():
                block.trimmed(rows)[:, ~fitted] = 0
            self.rows.append(rows)
            self.gram += rows @ rows.T

    def expand_perturbed(self) -> None:
        """Keep the same correlations with the probe added."""
        self.after = np.zeros(self.method.size)
        for block in self.blocks:
            rows = self.method.elements(self.perturbed, block)
            self.after += rows @ block.padded(self.inverted_noise)

    STAGES = ((invert_data, invert_noise), (prepare, prepare_perturbed), (expand, expand_perturbed))

    def run_stages(self) -> None:
        for step in itertools.chain(*self.STAGES):
            step(self)

    @property
    def divergence(self) -> Floats:
        """The noise covariance of each element with ``A y``."""
        return np.asarray((self.after - self.before) / self.probe.step)

    def correlations(self, weights: Floats) -> Floats:
        """``f_k @ A(y - H f)`` for each element."""
        residual, total = self._residual(weights), np.zeros(self.method.size)
        for rows, block in zip(self.rows, self.blocks, strict=True):
            total += rows @ block.padded(residual)
        return total

    def beyond_band(self, weights: Floats) -> tuple[float, float]:
        """The energy of the weighted sum outside the risk's band, and the noise's part of that."""
        total, noise = (
            np.sum((fourier.filtered(image, 1 - self.band) * self.fitted) ** 2, dtype=float)
            for image in (self._expanded(weights), self._response(weights))
        )
        return total, noise

    def errors(self, weights: Floats) -> ErrorSums:
        response = fourier.filtered(self._response(weights), self.band) * self.fitted
        terms = RiskTerms(self._residual(weights), self.inverted_noise, response)
        variance, pixels = self.padded.noise_variance(self.model.noise), int(self.fitted.sum())
        return ErrorSums.of(self.model, self.inverse, terms, self.noise, variance, pixels)

    def scene(self, weights: Floats) -> Pixels:
        """The result on the whole periodic array."""
        scene = self.method.summed(self.sources, weights, self.shape)
        return self.replacement.onto(scene) if self.replacement else scene

    def _expanded(self, weights: Floats) -> Pixels:
        """The weighted sum where it is fitted, and the Wiener filter elsewhere."""
        estimate = self.unfitted.copy()
        for rows, block in zip(self.rows, self.blocks, strict=True):
            total = block.trimmed(weights.astype(np.float32) @ rows)
            np.copyto(estimate[block.region], total, where=self.fitted[block.region])
        return estimate

    def _response(self, weights: Floats) -> Pixels:
        """How the weighted sum changes with the probe."""
        perturbed = self.method.summed(self.perturbed, weights, self.shape, self.padded.core)
        return self.probe.response(self._expanded(weights), perturbed) * self.fitted

    def _residual(self, weights: Floats) -> Pixels:
        residual: Pixels = self.inverted - fourier.filtered(self._expanded(weights), self.band)
        return residual * self.fitted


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
    weights = _first_guess(sums, method)
    if method.size > 1:
        weights = _solved(sums, method, weights, 1 if beta > BETA else SOLVES)
    return LetFit(weights, sums)


def _first_guess(sums: Sequence[TileSums], method: Expansion) -> Floats:
    """The method's `start`, as far as its detail beyond the risk's band is more than noise."""
    start, fallback = method.start, method.fallback
    if np.array_equal(start, fallback):
        return start
    total, noise = np.sum(side_by_side(partial(it.beyond_band, start) for it in sums), axis=0)
    trust = float(np.clip(TRUST * (1 - noise / max(total, 1e-30)), 0, 1))
    return fallback + trust * (start - fallback)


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
