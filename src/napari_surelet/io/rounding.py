"""Rounding values to the integers that a file stores, and what that does to a restoration."""

import math
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import Fault, InputError, invalid, message
from napari_surelet.io.record import Record
from napari_surelet.io.values import ValueScale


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
    """The range of the integers, the one for NaN, their scale, and what storing subtracts."""

    low: int
    high: int
    blank: int
    scale: ValueScale
    shift: int = 0

    @classmethod
    def to(cls, dtype: np.dtype[Any], value_range: Any, in_fits: bool) -> Self | None:
        """None for a float. FITS keeps one end free for NaN, and has no unsigned 16 bits."""
        if dtype.kind == "f":
            if value_range is None:
                return None
            raise Fault.CONFLICT.naming("{value_range} scales integers; pass an integer {dtype}")
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        scale = ValueScale() if value_range is None else _spanning(value_range, low + 1, high - 1)
        if not in_fits:
            return cls(low, high, 0, scale)
        if low:
            return cls(low + 1, high, low, scale)
        return cls(low, high - 1, high, scale, 2**15 * (dtype.itemsize == 2))

    def __call__(self, pixels: NDArray[Any]) -> tuple[NDArray[Any], Clipped]:
        values = np.rint((pixels.astype(np.float64) - self.scale.zero) / self.scale.step)
        blank = np.isnan(values)
        counts = (values < self.low, values > self.high, blank)
        np.clip(values, self.low, self.high, out=values)
        values[blank] = self.blank
        return values - self.shift, Clipped(*(int(np.count_nonzero(each)) for each in counts))

    def judged(self, record: Record, extremes: NDArray[Any], factor: float) -> Record:
        """The record of a restoration whose values, `factor` times the recipe's, are rounded."""
        doubts, clipped, step = [], self(extremes)[1], self.scale.step
        way = "pass a {value_range} that suits them, or keep float32."
        if clipped.below or clipped.above:
            text = "The values run from {low:.6g} to {high:.6g} and were clipped to their type; "
            doubts.append(message("clipped", text + way, low=extremes[0], high=extremes[1]))
        with suppress(InputError):
            recipes = [channel._restorer.recipe for channel in record.recipe.channels]
            noise = min((it.units.scale for it in recipes if it.parameters), default=math.inf)
            if step > factor * noise:
                text = "The values were rounded to steps of {step:.3g}, coarser than the noise; "
                doubts.append(message("rounded", text + way, step=step))
        return replace(record, reliable=False, notes=(*doubts, *record.notes)) if doubts else record


def _spanning(value_range: Any, first: int, last: int) -> ValueScale:
    with suppress(TypeError, ValueError):
        low, high = map(float, value_range)
        if -math.inf < low < high < math.inf:
            step = (high - low) / (last - first)
            return ValueScale(low - first * step, step)
    raise invalid("value_range", value_range, "the lowest and the highest value, in that order")
