"""Copy an array block by block, rounding it to the type that a file stores."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.io.rounding import Clipped, Rounding, ValueSpan
from napari_surelet.numerics.arrays import Region, everywhere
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


def span_of(array: Any, client: Any) -> ValueSpan:
    """That of a numpy or dask array. It is 0 to 0 if no value is finite."""
    in_memory = isinstance(array, np.ndarray)
    spans = [_span((), array)] if in_memory else on_chunks(array, _span, lambda *_: None, client)
    lows, highs, blanks = zip(*spans, strict=True)
    low, high = (min(lows), max(highs)) if min(lows) < math.inf else (0.0, 0.0)
    return ValueSpan(low, high, any(blanks))


def _span(_: Region, pixels: NDArray[Any]) -> ValueSpan:
    finite = np.isfinite(pixels)
    values = pixels if finite.all() else pixels[finite]
    low, high = (values.min(), values.max()) if values.size else (math.inf, -math.inf)
    return ValueSpan(float(low), float(high), values is not pixels and bool(np.isnan(pixels).any()))
