"""Copy an array block by block, rounding it to the type that a file stores."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.arrays import Region, everywhere
from napari_surelet.tiling.runner import on_chunks


@dataclass(frozen=True)
class Clipped:
    """How many pixels were under a type's range, over it, and NaN."""

    below: int = 0
    above: int = 0
    blank: int = 0

    def __add__(self, other: "Clipped") -> "Clipped":
        return Clipped(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True)
class Rounding:
    """The range of an integer type, the value for NaN, and what is subtracted before storing."""

    low: int
    high: int
    blank: int = 0
    zero: int = 0

    @classmethod
    def to(cls, dtype: np.dtype[Any]) -> "Rounding | None":
        """For the whole range of a type. None if it is a float."""
        return None if dtype.kind == "f" else cls(np.iinfo(dtype).min, np.iinfo(dtype).max)

    def __call__(self, pixels: NDArray[Any]) -> tuple[NDArray[Any], Clipped]:
        values = np.rint(pixels, dtype=np.result_type(pixels, np.float32))
        blank = np.isnan(values)
        counts = (values < self.low, values > self.high, blank)
        np.clip(values, self.low, self.high, out=values)
        values[blank] = self.blank
        return values - self.zero, Clipped(*(int(np.count_nonzero(each)) for each in counts))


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
