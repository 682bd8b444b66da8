"""Copy an array block by block, rounding it to the type that a file stores."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.arrays import Region, everywhere
from napari_surelet.io.rounding import Clipped, Rounding
from napari_surelet.tiling.runner import on_chunks


def copy(
    array: Any,
    target: Any,
    rounding: Rounding | None,
    report: Callable[[int, int], object],
    client: Any = None,
) -> Clipped:
    """Write a numpy or dask array into `target`, reading each chunk once."""
    if isinstance(array, np.ndarray):
        return _put(target, rounding, everywhere(array.shape), array)
    return sum(on_chunks(array, partial(_put, target, rounding), report, client), Clipped())


def _put(target: Any, rounding: Rounding | None, region: Region, pixels: NDArray[Any]) -> Clipped:
    pixels, clipped = rounding(pixels) if rounding else (pixels, Clipped())
    target[region] = pixels.astype(target.dtype, copy=False)
    return clipped


def extremes(array: Any, client: Any) -> NDArray[Any]:
    """The least and the greatest value of a numpy or dask array, or NaN if it has none."""
    if isinstance(array, np.ndarray):
        return _extremes((), array)
    return _extremes((), np.array(on_chunks(array, _extremes, lambda *_: None, client)))


def _extremes(_: Region, pixels: NDArray[Any]) -> NDArray[Any]:
    return np.array([extreme.reduce(pixels, None) for extreme in (np.fmin, np.fmax)])
