"""The sums over one tile from which SURE follows for any weights of an expansion.

The weighting ``A`` of `sure` is a regularised inverse of the blur ``H``. The probe is inpainted as
the data are, so that the sums hold at borders and masks too.
"""

import itertools
from dataclasses import replace

import numpy as np

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.restore.error_spectrum import ErrorSums
from napari_surelet.restore.inpainting import inpainted
from napari_surelet.restore.papers.blocks import blocks
from napari_surelet.restore.papers.expansion import Expansion
from napari_surelet.restore.sure import Probe, RiskTerms, unit_noise
from napari_surelet.restore.tile import NormalizedTile, PaddedTile

# A pixel of which a replacement has this share or more says little about the weights.
REPLACED = 0.02


class TileSums:
    """One tile of the sample. The steps of each of `STAGES` may run at the same time."""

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
