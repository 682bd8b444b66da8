"""Pixels that are no measurement of the scene."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from enum import IntEnum
from sys import float_info
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_surelet.numerics.arrays import Mask

# Saturation piles up at least this many pixels at the maximum, and this many times more than at
# the next values down. A marker of no data piles up as many.
FEWEST_PILED, PILE_UP = 4, 4.0
# Data with fewer values than this are counts or labels, whose largest value is no limit.
FEWEST_VALUES = 30
# With more than this share at the maximum there is too little left to fill the pixels from.
MOST_SATURATED = 0.35
# Padding is made of flat squares of this side, and covers at least this many pixels.
FLAT_SIDE, LEAST_PADDING = 4, 256
# A dark background has stray pixels of its value outside its flat parts. Padding has fewer than
# this many for each pixel of its outline, and surrounds a solid field with more than this many.
MOST_STRAYS, LEAST_DEPTH = 0.25, 4.0
# Beside blank planes, the others have their value in less than this share of their pixels.
MOST_IN_PLANES = 0.05
# No detector spans this many times its typical value. Counts may, so a marker is also this large.
WIDEST_RANGE, LEAST_MARKER = 1e7, 1e9
# A marker such as -9999 lies this many times as far below the other values as they reach down.
MARKER_GAP = 10.0
# These are known by their values, so that they count even where the sample has missed them.
USUAL_MARKERS = (-999.0, -9999.0, -32767.0, -32768.0, -99999.0, -999999.0)
ANY = (-np.inf, np.inf)


class Flag(IntEnum):
    """Why a pixel is treated as missing, in the order of the fields of `BadPixels`."""

    GOOD = 0
    BLANK = 1
    MASKED = 2
    SATURATED = 3
    HOT = 4
    PADDING = 5
    RAY = 6
    LINE = 7
    PLANE = 8


@dataclass(frozen=True)
class BadPixels:
    """How many pixels were treated as missing data.

    Attributes
    ----------
    blank
        NaN, infinite, or a value that marks no data, such as -3.4e38. They are NaN in the result.
    masked
        Masked, or without a usable value in the variance map. They are filled in.
    saturated
        At or above the saturation level, or set to zero for that. They are filled in, so their flux
        is a guess.
    hot
        Hot or dead, alone or in clusters. They are filled in.
    padding
        In the constant surround of a stitched or rotated image. They keep their value.
    rays
        Hit by cosmic rays. They are filled in.
    lines
        In bad columns or rows. They are filled in.
    planes
        In blank planes of a stack. They keep their value.
    """

    blank: int = 0
    masked: int = 0
    saturated: int = 0
    hot: int = 0
    padding: int = 0
    rays: int = 0
    lines: int = 0
    planes: int = 0

    @classmethod
    def count(cls, flags: NDArray[np.uint8]) -> Self:
        """The counts in an array of `Flag`."""
        return cls(*np.bincount(flags[flags != 0], minlength=len(Flag))[1:].tolist())

    @property
    def total(self) -> int:
        """The sum of the counts."""
        return sum(astuple(self))

    def __add__(self, other: "BadPixels") -> "BadPixels":
        return BadPixels(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


class StatedSaturation(float):
    """A saturation level from a header, which may be stale if the pixels were rescaled since.

    Pixels clip there or lower. It is ignored if most of them lie above it.
    """


@dataclass(frozen=True)
class Defects:
    """What tells an image's bad pixels from its good ones. Values are in the image's units."""

    saturation: float | None = None
    padding: float | None = None
    valid: tuple[float, float] | None = None
    """Real measurements lie strictly between these two."""
    markers: tuple[float, ...] = ()
    """Negative values that mean no data, such as -9999."""
    blank_planes: bool = False
    """Whether the padding is that of whole planes."""
    sharpest: float | None = None
    """In pixels, the least FWHM that light may have. With None, no outliers are sought."""
    line_shift: float = 0.0
    """How far along X the odd lines lie from the even ones."""

    @property
    def padding_flag(self) -> Flag:
        return Flag.PLANE if self.blank_planes else Flag.PADDING

    def flags(self, values: NDArray[Any], mask: Mask | None) -> NDArray[np.uint8]:
        """A `Flag` for each pixel. Outliers are found later, from their neighbourhoods."""
        flags = np.zeros(values.shape, np.uint8)
        least, most = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
        if self.markers and not least > max(self.markers):
            flags[np.isin(values, self.markers)] = Flag.BLANK
        if self.padding is not None:
            flags[_flat_parts(values == np.float64(self.padding))] = self.padding_flag
        if self.saturation is not None and not most < self.saturation:
            flags[values >= np.float64(self.saturation)] = Flag.SATURATED
        low, high = self.valid or ANY
        if any_invalid := not low < least <= most < high:
            flags[~_within(values, (low, high))] = Flag.BLANK
        if mask is not None:
            flags[mask] = Flag.MASKED
        if any_invalid:
            flags[~np.isfinite(values)] = Flag.BLANK
        return flags


def find_defects(
    patches: Sequence[NDArray[Any]],
    masks: Sequence[Mask | None],
    saturation: float | str | None = "auto",
) -> Defects:
    """Find saturation, padding and the markers of no data in a sample of the image.

    `saturation` is the option: "auto", a level, or None for none.
    """
    defects = _detected(patches, masks)
    if isinstance(saturation, str):
        return defects
    if isinstance(saturation, StatedSaturation):
        if np.mean([np.mean(patch >= np.float64(saturation)) for patch in patches]) > 0.5:
            return defects
        saturation = min(saturation, defects.saturation or math.inf)
    if saturation is None or math.isinf(saturation):
        return replace(defects, saturation=None)
    return replace(defects, saturation=float(saturation))


def saturation_level(values: NDArray[Any], eager: bool = False) -> float | None:
    """The maximum of some finite values if they pile up there, or else the limit of their type.

    Be `eager` where clipped pixels are only left out, so that a false alarm costs little. Then the
    maximum also counts if it is a converter's, such as 4095, or if very many pixels have it.
    """
    top, whole = values.max(), values.dtype.kind in "iu"
    piled = np.count_nonzero(values == top)
    too_many = piled > MOST_SATURATED * values.size
    full_scale = whole and top >= 255 and math.log2(int(top) + 1).is_integer()
    if eager and (too_many or full_scale):
        return float(top)
    if piled >= FEWEST_PILED and not too_many:
        counts = np.unique_counts(values).counts
        if len(counts) > FEWEST_VALUES and piled > PILE_UP * np.median(counts[-9:-1]):
            return float(top)
    # The sample may have missed the few pixels that reach the limit of the type.
    if whole and top < np.iinfo(values.dtype).max:
        return float(np.iinfo(values.dtype).max)
    return None


def counts_text(counts: BadPixels) -> str:
    """The kinds that were found, with their counts."""
    return ", ".join(f"{count:,} {kind}" for kind, count in vars(counts).items() if count) or "none"


def _detected(patches: Sequence[NDArray[Any]], masks: Sequence[Mask | None]) -> Defects:
    pairs = zip(patches, masks, strict=True)
    unmasked = [patch.ravel() if mask is None else patch[~mask] for patch, mask in pairs]
    if not (values := _kept(np.concatenate(unmasked), ANY)).size:
        return Defects()
    magnitudes = np.unique(abs(_thinned(values).astype(np.float64)))
    typical = float(magnitudes[(len(magnitudes) - 1) // 2])
    high = min(max(WIDEST_RANGE * typical, LEAST_MARKER), float_info.max)
    if not (values := _kept(values, (-high, high))).size:
        return Defects()
    saturation, marker = saturation_level(values), _marker(values)
    padding, blank_planes = _padding(patches)
    low = -high if marker is None or marker == padding else marker
    padding = None if padding == saturation else padding
    return Defects(saturation, padding, (low, high), _usual_markers(values), blank_planes)


def _within(values: NDArray[Any], ends: tuple[float, float]) -> Mask:
    return (values > np.float64(ends[0])) & (values < np.float64(ends[1]))


def _kept(values: NDArray[Any], ends: tuple[float, float]) -> NDArray[Any]:
    """The values strictly between `ends`, without a copy if that is all of them."""
    all_within = not values.size or ends[0] < float(values.min()) <= float(values.max()) < ends[1]
    return values if all_within else values[_within(values, ends)]


def _thinned(values: NDArray[Any]) -> NDArray[Any]:
    """A few thousand, which are enough to tell what is typical."""
    return values[:: values.size // 5000 | 1]


def _marker(values: NDArray[Any]) -> float | None:
    """A negative value at which pixels pile up, far below all others."""
    least = values.min()
    if least >= 0 or np.count_nonzero(values == least) < FEWEST_PILED:
        return None
    others = np.unique(values)[1:].astype(np.float64)
    if len(others) < FEWEST_VALUES:
        return None
    reach = np.median(values[values > least]) - others[0]
    return float(least) if others[0] - least > MARKER_GAP * reach > 0 else None


def _usual_markers(values: NDArray[Any]) -> tuple[float, ...]:
    """Those of `USUAL_MARKERS` that lie far below the other values."""
    if values.min() <= max(USUAL_MARKERS):
        values = values[~np.isin(values, USUAL_MARKERS)]
    if values.dtype.kind == "u" or not values.size:
        return ()
    least, typical = float(values.min()), float(np.median(_thinned(values)))
    gap = MARKER_GAP * (typical - least)
    return tuple(marker for marker in USUAL_MARKERS if least - marker > gap)


def _padding(patches: Sequence[NDArray[Any]]) -> tuple[float | None, bool]:
    """Any constant that surrounds a stitched or rotated image, and whether it fills planes."""
    if patches[0].ndim < 2 or min(patches[0].shape[-2:]) < 2 * FLAT_SIDE:
        return None, False
    # The corners of squares on a coarse grid show cheaply which value, if any, forms flat parts.
    corners = []
    for patch in patches:
        grid = patch[..., ::FLAT_SIDE, ::FLAT_SIDE]
        first = grid[..., 1:, 1:]
        same = (first == grid[..., :-1, 1:]) & (first == grid[..., 1:, :-1])
        corners.append(first[same & (first == grid[..., :-1, :-1]) & np.isfinite(first)])
    levels, counts = np.unique_counts(np.concatenate(corners))
    if counts.max(initial=0) * FLAT_SIDE**2 < LEAST_PADDING:
        return None, False
    value, strays, outline, rest = levels[counts.argmax()], 0, 0, 0
    for patch in patches:
        flat = _flat_parts(patch == value)
        strays += int(np.count_nonzero((patch == value) & ~flat))
        rest += flat.size - int(np.count_nonzero(flat))
        outline += sum(int(np.count_nonzero(np.diff(flat, axis=axis))) for axis in (-2, -1))
    # A plane that is flat all over has no outline. Beyond a thin sample, dark planes fade into it.
    planes = not outline and strays < rest * MOST_IN_PLANES and patches[0].ndim == 3
    surround = strays < MOST_STRAYS * outline and rest > LEAST_DEPTH * outline
    return float(value) if planes or surround else None, planes


def _flat_parts(equal: Mask) -> Mask:
    """The pixels that lie in a square of `FLAT_SIDE` within `equal`, in the plane."""
    flat = equal.copy()
    if not flat.any():
        return flat
    # A binary opening by the square: an erosion, and then a dilation.
    for view in (flat, flat.swapaxes(-2, -1)):
        for _ in range(FLAT_SIDE - 1):
            view[..., :-1] &= view[..., 1:]
    for view in (flat, flat.swapaxes(-2, -1)):
        for _ in range(FLAT_SIDE - 1):
            view[..., 1:] |= view[..., :-1]
    return flat
