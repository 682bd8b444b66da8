"""The smooth light that one frame has beyond another: moonlight, haze or a pedestal."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import polynomial

from napari_surelet.numerics.arrays import Floats, Pixels, Region

# The surface has this degree, and is fitted to about so many bins in so many rounds.
DEGREE, BINS, ROUNDS = 2, 5000, 6
# In medians of the misfit, the one at which a bin counts half.
OUTLIER = 3.5


@dataclass(frozen=True)
class Sky:
    """A polynomial in Y and X, each over the frame's longer side."""

    coefficients: Floats
    side: int

    @classmethod
    def through(cls, places: Floats, values: Floats | Pixels, side: int) -> Self:
        """From finite values at some places of the frame. Stars and trails count for little."""
        stride = len(values) // BINS | 1
        y, x = places[::stride, -2:].T / side
        terms = polynomial.polyvander2d(y, x, (DEGREE, DEGREE))
        terms *= np.add.outer(*[np.arange(DEGREE + 1)] * 2).ravel() <= DEGREE
        values = values[::stride]
        misfits = values - np.median(values)
        for _ in range(ROUNDS):
            roots = 1 / np.hypot(OUTLIER * np.median(abs(misfits)) + 1e-12, misfits)
            coefficients = np.linalg.lstsq(terms * roots[:, None], values * roots)[0]
            misfits = values - terms @ coefficients
        return cls(coefficients.reshape(DEGREE + 1, -1), side)

    def over(self, region: Region, placement: Floats) -> Pixels:
        """In the planes of a region of pixels that have this placement in the frame."""
        steps, starts = np.diag(placement)[-3:-1], placement[-3:-1, -1]
        axes = zip(region[-2:], steps, starts, strict=True)
        y, x = ((np.arange(it.start, it.stop) - start) / step for it, step, start in axes)
        down, across = (polynomial.polyvander(it / self.side, DEGREE) for it in (y, x))
        return np.asarray(np.matmul(down @ self.coefficients, across.T, dtype=np.float32))
