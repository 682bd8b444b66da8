"""Arguments that hold a few values."""

import difflib
import math
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, cast

import numpy as np

from napari_surelet.arrays import Shape
from napari_surelet.errors import InputError
from napari_surelet.inputs.image import per_axis
from napari_surelet.noise import Noise
from napari_surelet.tiling import ImageSource, Layout, Progress
from napari_surelet.tiling.budget import byte_count

# Halos would dwarf smaller tiles, and their number would swamp the scheduler.
LEAST_TILE_SIDE = 8


def resolve_noises(noise: Any, source: ImageSource) -> list[Noise | None]:
    """The noise of each channel, or None where it is to be estimated."""
    count = source.layout.channels
    noises = list(noise) if isinstance(noise, list | tuple) else [noise] * count
    known = [each for each in noises if not (isinstance(each, str) and each == "auto")]
    if len(noises) != count or not all(isinstance(each, Noise) for each in known):
        raise InputError(
            f'noise is {noise!r:.60}; pass "auto", Noise(sigma, gain, offset) or a list with one '
            "for each channel. A map of variances goes in variance="
        )
    if known and source.arrays[2] is not None:
        raise InputError("both noise and variance are given; pass one of them")
    return [each if isinstance(each, Noise) else None for each in noises]


@dataclass(frozen=True)
class Delivery:
    """How a recipe is to be applied. None of it changes what the recipe does."""

    tile_shape: Shape | None
    memory: int | None
    lazy: bool
    progress: Progress


def resolve_delivery(
    layout: Layout, tile_shape: Any, memory: Any, lazy: Any, progress: Any
) -> Delivery:
    """The arguments of those names, checked."""
    tiles, budget = _tile_shape(tile_shape, layout), None if memory is None else byte_count(memory)
    return Delivery(tiles, budget, switch("lazy", lazy), resolve_progress(progress))


def _tile_shape(tile_shape: Any, layout: Layout) -> Shape | None:
    """A side for each spatial axis, or None for the default."""
    if tile_shape is None:
        return None
    sides = per_axis("tile_shape", tile_shape, layout, Integral)
    pairs = list(zip(sides, layout.extent, strict=True))
    if any(side < min(size, LEAST_TILE_SIDE) for side, size in pairs):
        raise InputError(f"tile_shape is {tile_shape}; pass sides of {LEAST_TILE_SIDE} or more")
    return tuple(int(min(side, size)) for side, size in pairs)


def resolve_saturation(saturation: Any) -> float | str | None:
    """A level, "auto" or None."""
    if saturation is None or (isinstance(saturation, str) and saturation == "auto"):
        return saturation
    if not isinstance(saturation, Real) or isinstance(saturation, bool) or math.isnan(saturation):
        raise InputError(
            f'saturation is {saturation!r:.60}; pass "auto", a level, or None for none'
        )
    return float(saturation) if math.isfinite(saturation) else None


def resolve_progress(progress: Any) -> Progress:
    """A function to report progress to."""
    if progress is None:
        return lambda stage, done, total: None
    if not callable(progress):
        raise InputError(f"progress is {progress!r:.60}; pass a function of (stage, done, total)")
    return cast(Progress, progress)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """`value`, provided that it is one of `choices`."""
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    close = difflib.get_close_matches(str(value)[:60], choices, 1)
    guess = f'did you mean "{close[0]}"? ' if close else ""
    raise InputError(f"{name} is {value!r:.60}; {guess}pass one of {', '.join(choices)}")


def switch(name: str, value: Any) -> bool:
    """`value`, provided that it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r:.60}; pass True or False")
    return bool(value)
