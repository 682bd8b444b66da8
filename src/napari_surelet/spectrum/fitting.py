"""Least squares within bounds, and the residuals that make it a Whittle likelihood."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from napari_surelet.arrays import Floats

# A start this close to a bound, as a share of half the range, can still move away from it.
INSIDE = 0.995
# Relative change of the cost at which a fit stops.
TOLERANCE = 1e-7


def deviance(power: Floats, expected: Floats) -> Floats:
    """Residuals whose squares sum to twice the negative Whittle log-likelihood, per count."""
    ratio = power / expected
    return np.copysign(np.sqrt(2 * abs(ratio - 1 - np.log(ratio))), ratio - 1)


def solve(
    residuals: Callable[[Floats], Floats], start: Floats, lower: Floats, upper: Floats
) -> Floats:
    """The numbers between `lower` and `upper` that minimise the sum of squared residuals.

    MINPACK has no bounds but a tenth of the overhead of the solvers that do, so it works on
    angles whose sines span the ranges. The angles are kept near 2 pi, because its difference
    steps are relative.
    """
    middle, half = (upper + lower) / 2, (upper - lower) / 2
    first = np.arcsin(np.clip((start - middle) / np.maximum(half, 1e-300), -INSIDE, INSIDE))
    padding = np.zeros(len(start))
    angles, *_ = optimize.leastsq(
        lambda angles: np.concatenate([residuals(middle + half * np.sin(angles)), padding]),
        first + 2 * np.pi,
        full_output=True,
        ftol=TOLERANCE,
        xtol=TOLERANCE,
        maxfev=40 * (len(start) + 1),
        epsfcn=1e-14,
        factor=0.03,
        diag=np.ones(len(start)),
    )
    return np.asarray(middle + half * np.sin(angles))
