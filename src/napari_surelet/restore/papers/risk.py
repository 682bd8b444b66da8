"""The sums over one tile that SURE and its variance are made of.

Stein's divergence is measured by adding a little simulated noise, the probe, to the data. It then
holds for any element, border, mask and noise model. With ``A`` the risk's inverse of the blur
``H``, the "echoes" are ``A`` and ``A H A`` applied to the probe.
"""

import itertools
from dataclasses import replace
from functools import lru_cache

import numpy as np

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels, Shape, everywhere
from napari_surelet.restore.error_spectrum import ring_sums
from napari_surelet.restore.filters import Filters
from napari_surelet.restore.papers.blocks import blocks
from napari_surelet.restore.papers.expansion import Expansion
from napari_surelet.restore.tile import ForwardModel, NormalizedTile, PaddedTile

# A pixel of which a replacement has this share or more says little about the weights.
REPLACED = 0.02
# The least probe that float32 resolves, as a share of the tile's peak.
RESOLUTION = 1e-5


@lru_cache(maxsize=12)
def white_noise(shape: Shape, seed: int) -> Pixels:
    """Noise of power 1 at every frequency, with which a filter's share of the risk is exact."""
    spectrum = fourier.forward(np.random.default_rng(seed).standard_normal(shape, np.float32))
    spectrum *= np.float32(np.sqrt(np.prod(shape))) / np.maximum(abs(spectrum), np.float32(1e-20))
    noise = fourier.inverse(spectrum, shape)
    noise.flags.writeable = False
    return noise


def unit_noise(filters: Filters, seed: int) -> Pixels:
    """Noise of variance 1, with the spectrum that the filters are made for."""
    noise = white_noise(filters.shape, seed)
    return noise if filters.colour.size == 1 else fourier.filtered(noise, np.sqrt(filters.colour))


def noise_variance(tile: NormalizedTile | PaddedTile, model: ForwardModel) -> Pixels:
    """An unbiased estimate of the variance of each pixel."""
    variance: Pixels = model.noise.variance(tile.pixels) if tile.variance is None else tile.variance
    return variance


def probe_step(padded: PaddedTile, least: float = Expansion.step) -> float:
    """How much of a probe to add to a tile."""
    return max(least, RESOLUTION * float(max(padded.pixels.max(), -padded.pixels.min())))


class SureTerms:
    """One tile of the sample. The steps of each of `STAGES` may run at the same time."""

    def __init__(self, tile: NormalizedTile, method: Expansion, beta: float, seed: int) -> None:
        self.tile, self.method, self.seed = tile, method, seed
        self.blocks = list(blocks(tile.padding.core, method.reach))
        self.filters = method.model.blur.on(tile.padding.shape)
        self.inverse = method.observable(self.filters, beta)
        self.onto_noise = self.inverse.conj() * np.sqrt(self.filters.colour)
        self.band = np.ascontiguousarray((self.inverse * self.filters.otf).real)

    def complete(self) -> None:
        """Fill in the data, and invert them."""
        self.padded = PaddedTile.around(self.tile, self.method.model.blur)
        spectrum = fourier.forward(self.padded.pixels)
        self.outside = self.filters.wiener(spectrum)
        self.target = fourier.inverse(spectrum * self.inverse, self.filters.shape)
        self.step = probe_step(self.padded, self.method.step)
        self.variance = noise_variance(self.padded, self.method.model)

    def simulate(self) -> None:
        """Draw noise as strong as the tile's, with the same pixels missing and filled in."""
        pixels, padding = self.tile.pixels, self.tile.padding
        model, variance = self.method.model, self.tile.variance
        self.probe = unit_noise(self.filters, self.seed)
        holes = np.isnan(pixels)
        if variance is not None or model.noise.gain or holes.any() or not padding.seamless:
            noise = padding.around_window(self.probe) * np.sqrt(noise_variance(self.tile, model))
            self.probe = padding.complete(np.where(holes, pixels, noise), model.blur)
        else:
            self.probe = self.probe * np.float32(model.noise.sigma)
        spectrum = fourier.forward(self.probe) * self.inverse
        echoes = [spectrum.copy(), spectrum * self.band]
        self.echoes = np.stack([fourier.inverse(echo, self.probe.shape) for echo in echoes])

    def prepare(self) -> None:
        """Run the method on the data, and leave out the pixels that its weights do not decide."""
        padding = self.tile.padding
        self.sources = self.method.prepare(self.padded)
        self.replacement = self.method.replacement(self.sources)
        self.observed = np.zeros(padding.shape, bool)
        self.observed[padding.core] = ~np.isnan(self.tile.pixels[padding.core_in_window])
        if self.replacement:
            self.observed &= self.replacement.share < REPLACED
            self.replacement.onto(self.outside, (slice(None),) * self.outside.ndim)
        self.echoes *= self.observed
        self.pixels = int(np.count_nonzero(self.observed))

    def perturb(self) -> None:
        """Run the method on the data plus a little of the probe."""
        pixels = self.padded.pixels + np.float32(self.step) * self.probe
        self.perturbed = self.method.prepare(replace(self.padded, pixels=pixels))

    def expand(self) -> None:
        """Keep the elements, their Gram matrix, and their correlations with the echoes."""
        self.rows, self.gram = [], np.zeros((self.method.size,) * 2)
        self.before = np.zeros((self.method.size, 2))
        for block in self.blocks:
            rows = self.method.elements(self.sources, block)
            self.before += np.stack([rows @ echo for echo in block.padded(self.echoes)], axis=1)
            block.clear_margin(rows)
            if not (observed := self.observed[block.region]).all():
                block.trimmed(rows)[:, ~observed] = 0
            self.rows.append(rows)
            self.gram += rows @ rows.T

    def expand_perturbed(self) -> None:
        """Keep the same correlations after the probe."""
        self.after = np.zeros((self.method.size, 2))
        for block in self.blocks:
            self.after += self.method.correlations(self.perturbed, block, block.padded(self.echoes))

    STAGES = ((complete, simulate), (prepare, perturb), (expand, expand_perturbed))

    def run_stages(self) -> None:
        """Every step, in turn."""
        for step in itertools.chain(*self.STAGES):
            step(self)

    @property
    def divergence(self) -> Floats:
        """The noise covariance of each element with ``A y``, and with ``A H A y``."""
        return np.asarray((self.after - self.before) / self.step)

    def correlations(self, weights: Floats) -> Floats:
        """``f_k @ A(y - H f)`` for each element."""
        residual, total = self._residual(weights), np.zeros(self.method.size)
        for rows, block in zip(self.rows, self.blocks, strict=True):
            total += rows @ block.padded(residual[None])[0]
        return total

    def unseen(self, weights: Floats) -> float:
        """The energy of the weighted sum beyond the risk's band."""
        return _energy(fourier.filtered(self._expanded(weights), 1 - self.band) * self.observed)

    def unseen_noise(self, weights: Floats) -> float:
        """The part of `unseen` that the noise causes."""
        return _energy(fourier.filtered(self._response(weights), 1 - self.band) * self.observed)

    def errors(self, weights: Floats) -> tuple[Floats, float, float]:
        """The `ring_sums`, then the first term of the risk's variance, then the other two.

        The terms are those of Pesquet, Benazza-Benyahia and Chaux 2009, eq. 35.
        """
        shape, response = self.filters.shape, fourier.filtered(self._response(weights), self.band)
        images = self._residual(weights), self.echoes[0], response * self.observed
        seen, probe = list(map(fourier.forward, images)), fourier.forward(self.probe)
        first, third, second = (
            _energy(fourier.inverse(it * self.onto_noise, shape), self.variance) for it in seen
        )
        sums = ring_sums(self.method.model.blur, shape, self.inverse, probe, seen)
        return sums, 4 * first, 4 * second - 2 * third

    def scene(self, weights: Floats) -> Pixels:
        """The result on the whole periodic array."""
        whole = replace(self.padded, core=everywhere(self.filters.shape))
        scene = self.method.summed(self.sources, whole, weights)
        if self.replacement:
            self.replacement.onto(scene, whole.core)
        return scene

    def _expanded(self, weights: Floats) -> Pixels:
        """The weighted sum where it is fitted, and the Wiener filter elsewhere."""
        estimate = self.outside.copy()
        for rows, block in zip(self.rows, self.blocks, strict=True):
            total = block.trimmed(weights.astype(np.float32) @ rows)
            np.copyto(estimate[block.region], total, where=self.observed[block.region])
        return estimate

    def _response(self, weights: Floats) -> Pixels:
        """How the weighted sum changes with the probe."""
        moved = self.method.summed(self.perturbed, self.padded, weights)
        change: Pixels = (moved - self._expanded(weights)) * self.observed
        return change / np.float32(self.step)

    def _residual(self, weights: Floats) -> Pixels:
        seen = fourier.filtered(self._expanded(weights), self.band)
        residual: Pixels = (self.target - seen) * self.observed
        return residual


def _energy(image: Pixels, weight: Pixels | None = None) -> float:
    other = image if weight is None else image * weight
    return float(np.einsum("...i,...i->...", image, other).sum(dtype=np.float64))
