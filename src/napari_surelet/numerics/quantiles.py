"""Quantiles of a few thousand values, for which numpy's own spend most of their time on set-up."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


def quantile(values: NDArray[Any], shares: ArrayLike) -> Any:
    """As ``np.quantile``, of finite values."""
    ordered = np.sort(values, axis=None)
    places = np.multiply(shares, len(ordered) - 1)
    below = places.astype(int)
    above = np.minimum(below + 1, len(ordered) - 1)
    return ordered[below] + (places - below) * (ordered[above] - ordered[below])
