"""Translation-invariant wavelet subbands, as responses on the half spectrum."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pywt

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels, Response, Shape

# Analysis and synthesis with a Symmlet leave under 1e-4 of their energy beyond this many times the
# step of the coarsest level.
REACH = 3


@dataclass(frozen=True)
class Subband:
    """One level and orientation. Its response is its analysis, and the conjugate its synthesis."""

    level: int
    response: Response

    def gain(self, power: Pixels | float, shape: Shape) -> float:
        """The variance that noise with this power spectrum has in the subband."""
        return float(np.sum(abs(self.response) ** 2 * power * fourier.multiplicity(shape)))


def subbands(name: str, levels: int, shape: Shape) -> Iterator[Subband]:
    """The detail subbands, finest first. With `lowpass` they form a tight frame."""
    lines = [_along(name, levels, omega) for omega in fourier.frequencies(shape)]
    for level in range(levels):
        choices = itertools.product(*(line[level] for line in lines))
        for factors in itertools.islice(choices, 1, None):
            yield Subband(level, math.prod(factors[1:], start=factors[0]))


def lowpass(name: str, levels: int, shape: Shape) -> Pixels:
    """The response of analysis and synthesis in the coarsest subband."""
    first, *rest = (abs(_along(name, levels, w)[-1][0]) ** 2 for w in fourier.frequencies(shape))
    response: Pixels = math.prod(rest, start=first)
    return response


def _along(name: str, levels: int, omega: Pixels) -> list[tuple[Response, Response]]:
    """The low-pass and high-pass response at each level, centred on their energy."""
    wavelet, passed, pairs = pywt.Wavelet(name), np.ones(omega.shape, np.complex64), []
    for level in range(levels):
        low, high = (
            passed * _centred(np.array(taps) / math.sqrt(2), 2.0**level * omega)
            for taps in (wavelet.dec_lo, wavelet.dec_hi)
        )
        pairs.append((low, high))
        passed = low
    return pairs


def _centred(taps: Floats, omega: Pixels) -> Response:
    lags = np.arange(len(taps)) - round(np.average(np.arange(len(taps)), weights=taps**2))
    response: Response = (np.exp(-1j * np.multiply.outer(omega, lags)) @ taps).astype(np.complex64)
    return response
