"""Translation-invariant wavelet subbands, as responses on the half spectrum."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels, Response, Shape

# Analysis and synthesis with a Symmlet leave under 1e-4 of their energy beyond this many times the
# step of the coarsest level.
REACH = 3
# The low-pass taps of Daubechies' least asymmetric wavelets, by their vanishing moments.
SYMMLETS = {
    6: (
        0.0154041093, 0.0034907121, -0.1179901111, -0.0483117426, 0.4910559419, 0.7876411410,
        0.3379294217, -0.0726375228, -0.0210602925, 0.0447249018, 0.0017677119, -0.0078007083,
    ),
    8: (
        -0.0033824160, -0.0005421323, 0.0316950878, 0.0076074873, -0.1432942384, -0.0612733591,
        0.4813596513, 0.7771857517, 0.3644418948, -0.0519458381, -0.0272190299, 0.0491371797,
        0.0038087520, -0.0149522583, -0.0003029205, 0.0018899503,
    ),
}  # fmt: skip


@dataclass(frozen=True)
class Subband:
    """One level and orientation. Its response is its analysis, and the conjugate its synthesis."""

    level: int
    response: Response

    def gain(self, power: Pixels | float, shape: Shape) -> float:
        """The variance that noise with this power spectrum has in the subband."""
        return float(np.sum(abs(self.response) ** 2 * power * fourier.multiplicity(shape)))


def subbands(moments: int, levels: int, shape: Shape) -> Iterator[Subband]:
    """The detail subbands, finest first. With `lowpass` they form a tight frame."""
    lines = [_along(moments, levels, omega) for omega in fourier.frequencies(shape)]
    for level in range(levels):
        choices = itertools.product(*(line[level] for line in lines))
        for factors in itertools.islice(choices, 1, None):
            yield Subband(level, math.prod(factors[1:], start=factors[0]))


def lowpass(moments: int, levels: int, shape: Shape) -> Pixels:
    """The response of analysis and synthesis in the coarsest subband."""
    first, *rest = (abs(_along(moments, levels, w)[-1][0]) ** 2 for w in fourier.frequencies(shape))
    response: Pixels = math.prod(rest, start=first)
    return response


def _along(moments: int, levels: int, omega: Pixels) -> list[tuple[Response, Response]]:
    """The low-pass and high-pass response at each level, centred on their energy."""
    lowpass_taps, passed, pairs = (
        np.array(SYMMLETS[moments]),
        np.ones(omega.shape, np.complex64),
        [],
    )
    highpass_taps = lowpass_taps[::-1] * (-1) ** np.arange(1, len(lowpass_taps) + 1)
    for level in range(levels):
        low, high = (
            passed * _centred(taps / math.sqrt(2), 2.0**level * omega)
            for taps in (lowpass_taps, highpass_taps)
        )
        pairs.append((low, high))
        passed = low
    return pairs


def _centred(taps: Floats, omega: Pixels) -> Response:
    lags = np.arange(len(taps)) - round(np.average(np.arange(len(taps)), weights=taps**2))
    response: Response = (np.exp(-1j * np.multiply.outer(omega, lags)) @ taps).astype(np.complex64)
    return response
