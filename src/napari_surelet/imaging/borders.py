"""Where a window of the image lies in the periodic array on which it is restored."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_surelet.numerics.arrays import (
    Indices,
    Margins,
    Pixels,
    Region,
    Shape,
    everywhere,
    shifted_region,
    within,
    wrapped,
)


@dataclass(frozen=True)
class Padding:
    """A window, which is a tile's core and its halo, in a periodic array."""

    shape: Shape
    """Of the periodic array."""
    mirror: Margins
    """The mirrored pixels that extend the window at a symmetric border."""
    place: Region
    """Where the extended window lies. The rest of the array, the gap, is unknown. A window that is
    longer than the array overhangs both its ends, and the two overhangs fade into each other."""
    core: Region
    """The part to restore."""
    origin: Shape
    """Where the array's first pixel lies in the image."""

    @property
    def window(self) -> Region:
        """Where the window lies before it is extended."""
        sides = zip(self.place, self.mirror, strict=True)
        return tuple(slice(part.start + more[0], part.stop - more[1]) for part, more in sides)

    @property
    def corner(self) -> Shape:
        """Where the window's first pixel lies in the image."""
        return tuple(part.start for part in shifted_region(self.window, self.origin))

    @property
    def core_in_window(self) -> Region:
        """The core, counted from the corner of the window before it is extended."""
        return within(self.core, self.window)

    @property
    def inside(self) -> Region:
        """The part of the array that the extended window covers."""
        sides = zip(self.place, self.shape, strict=True)
        return tuple(slice(max(part.start, 0), min(part.stop, length)) for part, length in sides)

    @property
    def mirrored(self) -> bool:
        return any(map(any, self.mirror))

    @property
    def seamless(self) -> bool:
        """Whether the window leaves nothing to be inferred or mirrored."""
        return self.inside == everywhere(self.shape) and not self.mirrored

    @property
    def wraps(self) -> tuple[bool, ...]:
        """Along each axis, whether the array is one whole period of a periodic image."""
        return tuple(a == b for a, b in zip(self.place, everywhere(self.shape), strict=True))

    @property
    def coordinates(self) -> list[Indices]:
        """Of the array's pixels in the image, by axis. Half the gap lies before the window."""
        lines = []
        for length, part, origin in zip(self.shape, self.inside, self.origin, strict=True):
            first = part.start - (length - part.stop + part.start) // 2
            lines.append(origin + first + (np.arange(length) - first) % length)
        return lines

    def moved(self, offsets: Shape) -> Self:
        """The same, so much further along the image."""
        return replace(self, origin=tuple(np.add(self.origin, offsets).tolist()))

    def under_window(self, array: Pixels) -> Pixels:
        """The pixels of a periodic array that lie under the window."""
        for axis, part in enumerate(self.window):
            array = wrapped(array, axis, part.start, part.stop)
        return array

    def extended(self, window: Pixels) -> Pixels:
        """The window with its mirrored pixels."""
        return np.pad(window, self.mirror, "symmetric") if self.mirrored else window

    def folded(self, window: Pixels) -> Pixels:
        """The extended window, with its overhanging ends faded into each other."""
        window = self.extended(window)
        for axis, part in enumerate(self.place):
            window = cross_faded(window, axis, -part.start) if part.start < 0 else window
        return window


def cross_faded(window: Pixels, axis: int, overhang: int) -> Pixels:
    """A window made periodic along an axis, and shorter by `overhang` at each end.

    A slow cross-fade of two blurred signals is still band-limited, so its inverse does not ring.
    """
    lines, span = np.moveaxis(window, axis, 0), 2 * overhang
    share = ramp(span).reshape(-1, *[1] * (window.ndim - 1))
    joint = (1 - share) * lines[-span:] + share * lines[:span]
    out = np.moveaxis(lines[overhang:-overhang], 0, axis).copy()
    lines = np.moveaxis(out, axis, 0)
    lines[-overhang:], lines[:overhang] = joint[:overhang], joint[overhang:]
    return out


def ramp(length: int) -> Pixels:
    """A smooth rise from 0 to 1."""
    share: Pixels = np.sin(np.pi / 2 * (np.arange(length, dtype=np.float32) + 0.5) / length) ** 2
    return share
