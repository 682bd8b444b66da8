"""Formulas on large arrays, a slab at a time: their terms stay in cache, and threads share them."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeAlias

import numpy as np

from napari_surelet.numerics.arrays import Pixels, even_parts
from napari_surelet.numerics.threads import for_each

Slab: TypeAlias = Any
"""What a formula makes of one slab of its arguments."""

# So many voxels of a dozen arrays stay in the processor's cache.
CACHED = 2**15


def voxelwise(formula: Callable[..., Slab]) -> Callable[..., Pixels]:
    """For a formula that treats each voxel by itself.

    Its first argument has the result's shape. The others are numbers, or arrays that are as long.
    """

    @wraps(formula)
    def in_slabs(*arguments: Any) -> Pixels:
        out = np.empty(arguments[0].shape, np.float32)

        def fill(slab: slice) -> None:
            out[slab] = formula(*(it[slab] if np.ndim(it) else it for it in arguments))

        for_each(fill, even_parts(0, len(out), -(-2 * CACHED * len(out) // out.size)))
        return out

    return in_slabs
