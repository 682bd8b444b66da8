"""From an image of a PSF, or of beads, to the PSF of one channel."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_surelet.errors import Fault

# Beads are found in memory: 2 GiB as float32.
MOST_BEAD_PIXELS = 2**29


def plane_or_stack(pixels: Any, axes: str, space: str, place: Mapping[str, int]) -> Any:
    """The pixels along `space`, in that order, at `place` on the other axes or else at 0."""
    own = [axis for axis in axes if axis in space]
    index = tuple(slice(None) if axis in space else place.get(axis, 0) for axis in axes)
    shape = [size for axis, size in zip(axes, pixels.shape, strict=True) if axis in space]
    if math.prod(shape) > MOST_BEAD_PIXELS:
        raise Fault.OVER_LIMIT(
            f"a PSF is sought in at most {MOST_BEAD_PIXELS:,} pixels; crop the image"
        )
    return np.asarray(pixels[index]).transpose([own.index(axis) for axis in space])


def check_suits(channels: tuple[int, int], units: tuple[str | None, str | None]) -> None:
    """Refuse an image of the PSF that cannot serve. Each pair is for it and for the blurred one."""
    if channels[0] not in (1, channels[1]):
        raise Fault.MISMATCH(
            f"the PSF's image has {channels[0]} channels and the blurred one has {channels[1]}; "
            "choose one with a single channel, or with as many"
        )
    if all(units) and units[0] != units[1]:
        raise Fault.MISMATCH(
            f"the PSF's pixels are in {units[0]} and the image's in {units[1]}; "
            "choose a PSF from the same instrument"
        )
