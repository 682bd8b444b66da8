"""Palettes and alpha: the parts of a picture that are not intensities."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import Fault, Message
from napari_surelet.io.image import Image

# As a share of the brightest entry: what rounding to 8 bits does to a ramp.
RAMP_TOLERANCE = 1.5 / 255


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
    notes = *image.notes, Message("The alpha channel is no intensity, and is left out.", "left-out")
    return replace(image, data=data, axes=axes if kept > 1 else axes.replace("S", ""), notes=notes)


def hexadecimal(red: int, green: int, blue: int) -> str:
    """A colour as `ChannelInfo` holds it."""
    return f"{int(red):02X}{int(green):02X}{int(blue):02X}"
