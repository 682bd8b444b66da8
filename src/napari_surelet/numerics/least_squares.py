"""Least squares for a few bounded numbers, in a tenth of the time that `least_squares` takes."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from napari_surelet.numerics.arrays import Floats

# The relative change of the sum at which a fit stops.
TOLERANCE = 1e-5
# A start is kept within this share of the way to a bound, where the sine would have no slope.
INSIDE = 0.98


def minimised(
    residuals: Callable[[Floats], Floats], start: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> tuple[Floats, float]:
    """The numbers and their sum of squares. Levenberg-Marquardt moves each along a sine."""
    middle, half = np.add(upper, lower) / 2, np.subtract(upper, lower) / 2
    # MINPACK's steps are relative, so the angles must lie well away from 0.
    angles = 2 * np.pi + np.arcsin(np.clip(np.subtract(start, middle) / half, -INSIDE, INSIDE))
    spare = np.zeros(len(angles))
    angles, _, found, *_ = optimize.leastsq(
        lambda it: np.concatenate([residuals(middle + half * np.sin(it)), spare]),
        angles,
        full_output=True,
        ftol=TOLERANCE,
        factor=0.1,
    )
    return middle + half * np.sin(angles), float(found["fvec"] @ found["fvec"])
