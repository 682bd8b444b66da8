"""Copying pixels into a file's type: the scale of its integers, and what rounding loses."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import Fault, InputError, chosen, invalid, message
from napari_surelet.io.formats import DTYPES, FITS, Format
from napari_surelet.io.image import Record
from napari_surelet.io.values import ValueScale
from napari_surelet.numerics.arrays import Region, everywhere
from napari_surelet.recipe.channel import recipe_of
from napari_surelet.tiling.runner import on_chunks


class Storage(NamedTuple):
    """The arguments of `write` that say how to store an output."""

    dtype: np.dtype[Any]
    value_range: Any
    overwrite: bool

    @classmethod
    def checked(cls, dtype: Any, value_range: Any, overwrite: bool) -> Self:
        """Refuse a type that is none of `DTYPES`, and a range that is none or goes with floats."""
        dtype = np.dtype(chosen("dtype", getattr(dtype, "__name__", str(dtype)), DTYPES))
        if value_range is not None:
            if dtype.kind == "f":
                raise Fault.CONFLICT.naming(
                    "{value_range} scales integers; pass an integer {dtype}"
                )
            _spanning(value_range, dtype)
        return cls(dtype, value_range, overwrite)


class ValueSpan(NamedTuple):
    """The least and the greatest finite value of some pixels, and whether any is NaN."""

    low: float
    high: float
    blank: bool


@dataclass(frozen=True)
class Clipped:
    """How many pixels were under a type's range, over it, and NaN."""

    below: int = 0
    above: int = 0
    blank: int = 0

    @property
    def outside(self) -> int:
        return self.below + self.above

    def __add__(self, other: "Clipped") -> "Clipped":
        return Clipped(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True)
class Rounding:
    """The range of the integers, any one for NaN, their scale, and what storing subtracts."""

    low: int
    high: int
    blank: int | None
    scale: ValueScale
    shift: int = 0

    @classmethod
    def of(cls, storage: Storage, kind: Format, span: ValueSpan, noise: float) -> Self:
        """Round to whole numbers, if the type holds them and the noise is coarser than that.

        Otherwise scale the values, if the format can record a scale. A `value_range` sets one.
        """
        dtype, value_range, _ = storage
        plain = cls._unscaled(dtype, kind, span.blank)
        if value_range is not None:
            return replace(plain, scale=_spanning(value_range, dtype))
        fitting = _rounded_outwards(span)
        scale = _spanning(fitting, dtype)
        if not plain.clips(span) and not scale.step <= noise < 1:
            return plain
        if kind.scales:
            # A pedestal keeps the units, for programs that ignore the scale.
            pedestal = ValueScale(math.floor(span.low) - plain.low, 1.0)
            return replace(plain, scale=pedestal if scale.step <= 1 <= noise else scale)
        fault = "cannot hold" if plain.clips(span) else "would round more coarsely than their noise"
        raise Fault.OVER_LIMIT.naming(
            f"the values run from {span.low:.6g} to {span.high:.6g}, which {dtype} {fault}, and "
            f"{kind.result} has no field for a scale; keep float32, write .tif or .fits, or pass "
            f"{{value_range=({fitting[0]:.12g}, {fitting[1]:.12g})}}"
        )

    @classmethod
    def _unscaled(cls, dtype: np.dtype[Any], kind: Format, blank: bool) -> Self:
        """FITS marks NaN by one end of the range, and has no unsigned 16 bits."""
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        if kind is not FITS:
            return cls(low, high, None, ValueScale())
        shift = 2**15 if dtype == np.uint16 else 0
        if not blank:
            return cls(low, high, None, ValueScale(), shift)
        first, last, spare = (low + 1, high, low) if low else (low, high - 1, high)
        return cls(first, last, spare, ValueScale(), shift)

    def __call__(self, pixels: NDArray[Any]) -> tuple[NDArray[Any], Clipped]:
        values = np.rint((pixels.astype(np.float64) - self.scale.zero) / self.scale.step)
        blank = np.isnan(values)
        counts = (values < self.low, values > self.high, blank)
        np.clip(values, self.low, self.high, out=values)
        values[blank] = self.blank or 0
        return values - self.shift, Clipped(*(int(np.count_nonzero(each)) for each in counts))

    def clips(self, span: ValueSpan) -> bool:
        """Whether such values reach beyond the integers."""
        return self(np.array([span.low, span.high]))[1] != Clipped()

    def with_doubts(self, record: Record, span: ValueSpan, noise: float) -> Record:
        """The record of a restoration, marked unreliable if this clips it or hides its noise."""
        doubts, advice = [], "pass a {value_range} that suits them, or keep float32."
        if self.clips(span):
            text = "The values run from {low:.6g} to {high:.6g} and were clipped to their type; "
            doubts.append(message("clipped", text + advice, low=span.low, high=span.high))
        if self.scale.step > noise:
            text = "The values were rounded to steps of {step:.3g}, coarser than the noise; "
            doubts.append(message("rounded", text + advice, step=self.scale.step))
        return replace(record, reliable=False, notes=(*doubts, *record.notes)) if doubts else record


def least_noise(record: Record | None) -> float:
    """The standard deviation in the quietest channel that was restored. Infinite if none was."""
    with suppress(InputError):
        recipes = [recipe_of(it) for it in record.recipe.channels] if record else []
        return min((it.units.scale for it in recipes if it.parameters), default=math.inf)
    return math.inf


def _spanning(value_range: Any, dtype: np.dtype[Any]) -> ValueScale:
    """Both ends of the type stay free, so that the scale is the same in every format."""
    first, last = np.iinfo(dtype).min + 1, np.iinfo(dtype).max - 1
    with suppress(TypeError, ValueError):
        low, high = map(float, value_range)
        if -math.inf < low < high < math.inf:
            step = (high - low) / (last - first)
            return ValueScale(low - first * step, step)
    raise invalid("value_range", value_range, "the lowest and the highest value, in that order")


def _rounded_outwards(span: ValueSpan) -> tuple[float, float]:
    """A range that holds the values, in numbers that are short to type."""
    width = max(span.high - span.low, 1e-6 * abs(span.high), 1e-40)
    unit = 10.0 ** (math.floor(math.log10(width)) - 2)
    return math.floor(span.low / unit) * unit, (math.floor(span.high / unit) + 1) * unit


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
