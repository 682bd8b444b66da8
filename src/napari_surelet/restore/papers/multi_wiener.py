"""Multi-Wiener SURE-LET (Xue, Luisier and Blu 2013): the paper's elements."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Annotated

import numpy as np
from annotated_types import Interval
from scipy import linalg

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels, Shape
from napari_surelet.restore.inpainting import GAP
from napari_surelet.restore.method import Description
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.papers import haar, points
from napari_surelet.restore.papers.expansion import Block, Replacement
from napari_surelet.restore.papers.method import XUE_2013, LetParameters, SureLet, TuningContext
from napari_surelet.restore.tile import PaddedTile

# Strengths of the three Wiener filters, as multiples of the noise-to-signal ratio. The first is
# the one that the weights fall back on. A spread of 5 gains 0.04 dB over the paper's 10.
STRENGTHS = (1.25, 0.25, 6.0)
# The Richardson-Lucy iterations that are elements: one for diffuse light and one for peaks.
STOPS = (5, 10)
# Differences between the weights of one level's orientations cost this many times the ridge.
ORIENTATION_PENALTY = 10.0
# What the iterations around bright points take for each pixel. See `benchmarks/scale.py`.
POINT_BYTES = 45


@dataclass(frozen=True, kw_only=True)
class MultiWienerParameters(LetParameters):
    """The iterate for bright points, or 0 for none, and the depth of ring that marks one."""

    point_stop: Annotated[int, Interval(ge=0, le=1000)]
    least_dip: Annotated[float, Interval(ge=0, le=100)]
    restrained: bool = False
    """As in `ImageModel`. The iterations magnify whatever is filled in beside a bright point."""


@dataclass(frozen=True)
class FilteredImages:
    """The images of one tile that the elements are made from."""

    wieners: list[Pixels]
    iterates: list[Pixels]
    lucy: points.Iterates
    variance: Pixels | None


class MultiWiener(SureLet):
    """Thresholded Haar subbands of three Wiener filters, and detail from Richardson-Lucy.

    The elements are, for each filter, two for each subband and then its low-pass image; then one
    for each iterate. The later filters' low-pass images have the first one's taken off, and that
    one has the fixed weight 1, so flux is kept whatever the other weights are.
    """

    Parameters = MultiWienerParameters
    DESCRIPTION = Description(
        "multi-Wiener SURE-LET (Xue, Luisier and Blu 2013), which combines Wiener filters and "
        "thresholds on undecimated Haar wavelets",
        references=[XUE_2013],
    )

    def __init__(self, model: ImageModel, parameters: MultiWienerParameters) -> None:
        widefield = model.blur.ndim == 3 and model.blur.hazy
        if parameters.restrained:
            model = replace(model, restrained=True, spares_cone=widefield)
        self.levels, self._least_dip = parameters.levels, parameters.least_dip
        self.reach = haar.reach(self.levels)
        self._bands = 2**model.blur.ndim - 1
        self._each = 2 * self._bands * self.levels + 1
        self._lowpasses = self._each * np.arange(1, len(STRENGTHS) + 1) - 1
        self.anchor = self._each - 1
        self._first_iterate = len(STRENGTHS) * self._each
        # With a widefield PSF, Richardson-Lucy converges too slowly to add to the filters.
        self._stops = () if model.darkest is None or model.blur.hazy else STOPS
        self._point_stop = parameters.point_stop and max(parameters.point_stop, STOPS[-1] + 1)
        self.size = self._first_iterate + len(self._stops)
        # A gap doubles a stack's time, and under haze light crosses it all the same.
        self.gap = GAP * (model.restrained and not widefield)
        super().__init__(model, parameters)

    @classmethod
    def tune(cls, model: ImageModel, tuning: TuningContext) -> MultiWienerParameters:
        stop = points.STOPS[0] if points.may_ring(model, tuning.padded_tiles) else 0
        dip = points.least_dip(tuning.context.exponent)
        if stop and tuning.context.best:
            stop = points.best_stop(tuning.padded_tiles(), model, dip, haar.reach(tuning.levels))
        return cls.Parameters(
            levels=tuning.levels,
            weights=(),
            point_stop=stop,
            least_dip=dip,
            restrained=stop > 0 and tuning.context.sparse,
        )

    @property
    def bytes_per_pixel(self) -> int:
        return super().bytes_per_pixel + POINT_BYTES * bool(self._point_stop)

    def extra_steps(self) -> list[str]:
        stops = " and ".join(map(str, self._stops))
        elements = f"The detail after {stops} Richardson-Lucy iterations was part of it."
        replacement = (
            "Around any point so bright that the filters rang below the background, the result of "
            f"{self._point_stop} Richardson-Lucy iterations replaced the combination."
        )
        used = {elements: self._stops, replacement: self._point_stop}
        return [sentence for sentence, count in used.items() if count]

    @property
    def support(self) -> Shape:
        halo = np.array(self.model.halo)
        if self._stops:
            halo = np.maximum(halo, 2 * np.array(points.background_reach(self.model.blur.psf)))
        return tuple(int(each) + self.reach for each in halo)

    @property
    def fallback(self) -> Floats:
        """The first filter, with the lower threshold."""
        return np.where(np.arange(self.size) < self._each, 1.0, 0.0)

    @property
    def start(self) -> Floats:
        """The detail of the last iterate, where there is one."""
        weights = self.fallback
        if self._stops:
            weights[: self._each - 1], weights[-1] = 0, 1
        return weights

    @property
    def penalty(self) -> Floats:
        # The paper's ridge acts on the weights of theta1 and theta2; ours are for other elements.
        pair = np.array([[2.0, -1.0], [-1.0, 1.0]])
        spread = np.eye(self._bands) - 1 / self._bands
        level = np.kron(np.eye(self._bands) + ORIENTATION_PENALTY * spread, pair)
        one_filter = [level] * self.levels + [np.eye(1)]
        rest = np.eye(self.size - self._first_iterate)
        penalty: Floats = linalg.block_diag(*one_filter * len(STRENGTHS), rest)
        return penalty

    @cached_property
    def gains(self) -> Pixels:
        """Variance that unit noise has in each filter, level and subband (eq. 16)."""
        filters = self.model.reference
        omegas = [omega.ravel() for omega in fourier.frequencies(filters.shape)]
        power = np.stack([filters.noise_power(strength) for strength in STRENGTHS])
        power *= fourier.multiplicity(filters.shape)
        gains, passed = [], [np.ones_like(omega) for omega in omegas]
        for level in range(self.levels):
            bands = power
            for axis, omega in enumerate(omegas):
                low = passed[axis] * np.cos(2.0 ** (level - 1) * omega) ** 2
                bands = np.tensordot(bands, np.stack([low, passed[axis] - low]), (1, 1))
                passed[axis] = low
            gains.append(bands.reshape(len(STRENGTHS), -1, order="F")[:, 1:])
        return np.ascontiguousarray(np.maximum(np.stack(gains, axis=1), 1e-12), np.float32)

    def prepare(self, padded: PaddedTile) -> FilteredImages:
        spectrum = fourier.forward(padded.pixels)
        wieners = [padded.filters.wiener(spectrum, strength) for strength in STRENGTHS]
        variance = padded.local_variance(self.model.noise, spectrum)
        lucy = points.Iterates(padded.pixels, self.model)
        return FilteredImages(wieners, list(map(lucy.after, self._stops)), lucy, variance)

    def replacement(self, sources: FilteredImages) -> Replacement | None:
        if not self._point_stop:
            return None
        first = sources.wieners[0]
        share = points.around_rings(
            first, sources.variance, self.model, self._least_dip, self.reach
        )
        return None if share is None else Replacement(share, sources.lucy.after(self._point_stop))

    def elements(self, sources: FilteredImages, block: Block) -> Pixels:
        strides, precision = block.strides, self._precision(sources, block)
        rows = np.empty((self.size, precision.shape[1]), np.float32)
        for m, image in enumerate(sources.wieners):
            own = rows[m * self._each : (m + 1) * self._each]
            haar.elements(block.cut(image), strides, precision, self.gains[m], own)
        rows[self._lowpasses[1:]] -= rows[self.anchor]
        for row, image in zip(rows[self._first_iterate :], sources.iterates, strict=True):
            haar.details(block.cut(image), strides, self.levels, row)
        return rows

    def combine(self, sources: FilteredImages, block: Block, weights: Floats) -> Pixels:
        """``weights @ elements(sources, block)``, without making the elements apart."""
        strides, precision = block.strides, self._precision(sources, block)
        plain = weights.astype(np.float32)
        plain[self.anchor] -= plain[self._lowpasses[1:]].sum()
        total = np.zeros(precision.shape[1], np.float32)
        if sources.iterates:
            mixed = plain[self._first_iterate :] @ block.cuts(sources.iterates)
            haar.details(mixed, strides, self.levels, total)
        own = plain[: self._first_iterate].reshape(len(STRENGTHS), -1)
        haar.combine(block.cuts(sources.wieners), strides, precision, self.gains, own, total)
        return total

    def _precision(self, sources: FilteredImages, block: Block) -> Pixels:
        shape = self.levels, math.prod(block.shape)
        if sources.variance is None:
            return _ones(shape)
        precision = np.empty(shape, np.float32)
        haar.precisions(block.cut(sources.variance), block.strides, precision)
        return precision


@lru_cache(maxsize=8)
def _ones(shape: Shape) -> Pixels:
    return np.ones(shape, np.float32)
