"""SURE-LET in a wavelet frame (Pesquet, Benazza-Benyahia and Chaux 2009)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated

import numpy as np
from annotated_types import Interval
from scipy import optimize

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels, Response, Shape
from napari_surelet.restore.filters import Filters, tail_reach
from napari_surelet.restore.method import Description
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.papers import wavelets
from napari_surelet.restore.papers.method import LetParameters, TuningContext, WholeTileLet
from napari_surelet.restore.tile import PaddedTile

# The paper's choices, section VIII: the Symmlet, the threshold of eq. 49 in σ of the noise, the
# factor in lambda, and how many standard deviations the risk must be for its set of frequencies.
WAVELET, OMEGA, DAMPING, SECURE = 8, 3.0, 3.0, 10.0
# The observable set ends as this power of |H| does. A sharp edge would ring across whole tiles.
EDGE = 8
# The search for the cutoff starts here, and fits the weights this many times.
FIRST_CUTOFF, ROUNDS = 0.1, 2
# A small image's risk is never `SECURE` times its σ, and a higher cutoff would only blur it.
LEAST_CUTOFF, MOST_CUTOFF = 1e-4, 0.25


@dataclass(frozen=True, kw_only=True)
class FrameSureParameters(LetParameters):
    cutoff: Annotated[float, Interval(ge=LEAST_CUTOFF, le=MOST_CUTOFF)]
    damping: Annotated[float, Interval(ge=0, le=10)]


class FrameSure(WholeTileLet):
    """The low-pass image, then each subband as it is and thresholded (eq. 49).

    The subbands are those of the inverse of eq. 45, with `damping` as its lambda, on the
    frequencies where the modulus of the OTF is above `cutoff` (eq. 31).
    """

    Parameters, GENEROUS, STAGE_BYTES = FrameSureParameters, True, 35
    DESCRIPTION = Description(
        "SURE-based wavelet-frame deconvolution (Pesquet et al. 2009), which inverts the blur at "
        "the observable frequencies and combines thresholded wavelet subbands",
        references=[
            "J.-C. Pesquet, A. Benazza-Benyahia and C. Chaux, “A SURE approach for digital "
            "signal/image deconvolution problems”, IEEE Transactions on Signal Processing 57(12), "
            "4616–4632, 2009."
        ],
    )

    def __init__(self, model: ImageModel, parameters: FrameSureParameters) -> None:
        self.cutoff, self.damping = parameters.cutoff, parameters.damping
        self.levels = parameters.levels + 1
        self.size = 1 + 2 * self.levels * (2**model.blur.ndim - 1)
        super().__init__(model, parameters)

    @classmethod
    def tune(cls, model: ImageModel, tuning: TuningContext) -> FrameSureParameters:
        """The least cutoff at which the risk is `SECURE` times its own standard deviation."""
        padded_tiles, filters = tuning.padded_tiles(), model.reference
        pixels = np.concatenate([padded.pixels[padded.core].ravel() for padded in padded_tiles])
        damping = DAMPING / max(float(pixels.var()) - 1, 1)

        def deviation(cutoff: float) -> float:
            """The risk's standard deviation: eq. 35, for an estimate independent of the noise."""
            gain = abs(_inverse(filters, cutoff, 0)) ** 4 * filters.colour**2
            total = np.sum(gain * fourier.multiplicity(filters.shape))
            return float(np.sqrt(2 * total / pixels.size))

        def least(risk: float) -> float:
            def excess(cutoff: float) -> float:
                return SECURE * deviation(cutoff) - risk

            if excess(LEAST_CUTOFF) <= 0 or excess(MOST_CUTOFF) >= 0:
                return LEAST_CUTOFF if excess(LEAST_CUTOFF) <= 0 else MOST_CUTOFF
            return float(optimize.brentq(excess, LEAST_CUTOFF, MOST_CUTOFF, rtol=1e-3))

        cutoff = FIRST_CUTOFF
        unfitted = partial(FrameSureParameters, levels=tuning.levels, weights=(), damping=damping)
        for _ in range(ROUNDS):
            fit = tuning.fit(cls(model, unfitted(cutoff=cutoff)))
            cutoff = least(max(fit.errors().total))
        trusted = float(abs(filters.response(tuning.beta)).max())
        return unfitted(cutoff=min(max(cutoff, 0.5 / trusted), MOST_CUTOFF))

    @cached_property
    def support(self) -> Shape:
        filters = self.model.reference
        own = tail_reach(self._prefilter(filters), filters.shape)
        reach = np.maximum(own, self.model.halo)
        return tuple((reach + wavelets.REACH * 2**self.levels // 2).tolist())

    @property
    def fallback(self) -> Floats:
        return np.where(np.arange(self.size) % 2, 0.0, 1.0)

    def risk_inverse(self, filters: Filters, beta: float) -> Response:
        return _inverse(filters, self.cutoff, 0)

    def images(self, padded: PaddedTile) -> Iterator[Pixels]:
        filters, shape = padded.filters, padded.pixels.shape
        spectrum = fourier.forward(padded.pixels)
        variance = padded.local_variance(self.model.noise, spectrum)
        # The paper weights its low-pass image too; the Wiener filter's keeps the flux.
        yield filters.wiener(spectrum * wavelets.lowpass(WAVELET, self.levels, shape))
        prefilter, inside = self._prefilter(filters), _inside(filters, self.cutoff)
        spectrum *= prefilter
        power = abs(prefilter) ** 2 * filters.colour
        for band in wavelets.subbands(WAVELET, self.levels, shape):
            synthesis, analysed = band.response.conj() * inside, spectrum * band.response
            yield fourier.inverse(analysed * synthesis, shape)
            coefficients = fourier.inverse(analysed, shape)
            ratio = coefficients**2 / np.float32(OMEGA**2 * max(band.gain(power, shape), 1e-12))
            ratio = np.minimum(ratio if variance is None else ratio / variance, 2.5)
            ratio *= ratio
            yield fourier.filtered(coefficients * (1 - np.exp(-ratio * ratio)), synthesis)

    def _prefilter(self, filters: Filters) -> Response:
        return _inverse(filters, self.cutoff, self.damping) * np.float32(1 + self.damping)


def _inside(filters: Filters, cutoff: float) -> Pixels:
    """1 on the observable frequencies and 0 off them."""
    above = np.clip(filters.power / np.float32(cutoff**2), 1e-4, 1e4) ** (EDGE // 2)
    inside: Pixels = above / (1 + above)
    return inside


def _inverse(filters: Filters, cutoff: float, damping: float) -> Response:
    gain = _inside(filters, cutoff) / (filters.power + np.float32(damping + 1e-4 * cutoff**2))
    return np.multiply(filters.otf.conj(), gain, dtype=np.complex64)
