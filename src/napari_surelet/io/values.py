"""Stored numbers that are not the intensities themselves: scales, palettes and alpha."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import Fault
from napari_surelet.io.image import Image, left_out, with_note

# As a share of the brightest entry: what rounding to 8 bits does to a ramp.
RAMP_TOLERANCE = 1.5 / 255


@dataclass(frozen=True)
class ValueScale:
    """A stored number stands for ``zero + step * number``."""

    zero: float = 0.0
    step: float = 1.0

    def type_for(self, stored: np.dtype[Any]) -> np.dtype[Any]:
        """One that holds the values. Integers stay integers where they are only shifted."""
        if self == ValueScale():
            return stored
        if stored.kind in "iu" and abs(self.step) == 1 and self.zero % 1 == 0:
            limits = np.iinfo(stored)
            ends = sorted(int(self.zero) + int(self.step) * it for it in (limits.min, limits.max))
            for other in (np.iinfo(f"{kind}{stored.itemsize}") for kind in "iu"):
                if ends == [other.min, other.max] and stored.itemsize < 8:
                    return np.dtype(other.dtype)
        return np.result_type(stored, np.float32)

    def values(self, stored: NDArray[Any]) -> NDArray[Any]:
        """What these stored numbers stand for."""
        values = stored.astype(np.float64) * self.step + self.zero
        return values.astype(self.type_for(stored.dtype))

    def applied(self, image: Image) -> Image:
        """A lazy image of stored numbers, as one of their values."""
        if self == ValueScale():
            return image
        meta = np.empty((0,) * image.data.ndim, self.type_for(image.data.dtype))
        return replace(image, data=image.data.map_blocks(self.values, meta=meta))


def check_palette(colours: NDArray[Any]) -> None:
    """Refuse a palette, of shape (n, 3), unless its colours are proportional to their indices.

    The ramp may end early, with one colour for all the indices that are not in use.
    """
    colours = colours.astype(np.float64)
    used, rest = np.split(colours, [colours.sum(axis=1).argmax() + 1])
    error = abs(used - np.linspace(0, used[-1], len(used))).max()
    if len(used) < 2 or error > RAMP_TOLERANCE * used.max() or (rest != rest[:1]).any():
        raise Fault.NOT_INTENSITIES(
            "it has a colour palette whose indices are not intensities; "
            "convert it to grey or RGB, or use the original"
        )


def without_alpha(image: Image, count: int = 1) -> Image:
    """The image without its last `count` samples."""
    axes = image.named_axes()
    kept = image.sizes["S"] - count
    data = image.data[(slice(None),) * axes.index("S") + (slice(kept) if kept > 1 else 0,)]
    image = with_note(image, left_out("The alpha channel is not an intensity, and is left out."))
    return replace(image, data=data, axes=axes if kept > 1 else axes.replace("S", ""))


def hexadecimal(red: int, green: int, blue: int) -> str:
    """A colour as `ChannelInfo` holds it."""
    return f"{int(red):02X}{int(green):02X}{int(blue):02X}"
