"""Tiles: which pixels each one restores, which it reads, and how they lie in its FFT."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft

from napari_surelet.imaging.borders import Padding
from napari_surelet.numerics.arrays import Region, Shape, extent, shifted_region

# Bounds on the unknown pixels between a window's two ends. Fewer let one end leak into the
# other; the cost of filling them grows with the square of their number.
LEAST_GAP, MOST_GAP = 16, 64
# Two ends that lie well inside the image fade into each other over twice this many pixels.
OVERHANG = 8


@dataclass(frozen=True)
class TileAxis:
    """One axis of a tile."""

    core: slice
    """The pixels to restore."""
    runs: tuple[slice, ...]
    """The pixels to read, end to end. There are several where a periodic image wraps around."""
    mirror: tuple[int, int]
    """How many pixels to mirror before and after them."""
    lead: int
    """How many pixels, read or mirrored, precede the core."""
    length: int
    """Of the FFT."""

    @property
    def size(self) -> int:
        """How many pixels are read and mirrored."""
        return sum(extent(self.runs)) + sum(self.mirror)

    @property
    def inside(self) -> slice:
        """The run that holds the core."""
        return next(run for run in self.runs if run.start <= self.core.start < run.stop)

    @property
    def place(self) -> slice:
        """Where the read and mirrored pixels lie in the FFT."""
        start = (self.length - self.size) // 2
        return slice(start, start + self.size)


@dataclass(frozen=True)
class Tile:
    """A tile, as one `TileAxis` (a span) for each spatial axis."""

    spans: tuple[TileAxis, ...]

    @property
    def core(self) -> Region:
        """The pixels of the image to restore."""
        return tuple(span.core for span in self.spans)

    @property
    def runs(self) -> tuple[tuple[slice, ...], ...]:
        """The pixels of the image to read."""
        return tuple(span.runs for span in self.spans)

    @property
    def padding(self) -> Padding:
        """How they lie in the FFT."""
        origin = tuple(span.core.start - span.place.start - span.lead for span in self.spans)
        return Padding(
            shape=tuple(span.length for span in self.spans),
            mirror=tuple(span.mirror for span in self.spans),
            place=tuple(span.place for span in self.spans),
            core=shifted_region(self.core, [-at for at in origin]),
            origin=origin,
        )


def spans(
    cores: Sequence[slice], size: int, halo: int, boundary: str, gap: int = 0, ndim: int = 2
) -> list[TileAxis]:
    """Spans for `cores` of an axis. They share one FFT length, and so one set of filters.

    `gap` is the fewest unknown pixels that the method wants between a window's two ends. A stack
    that wants any has them at each cut, where ends that fade would double what is read.
    """
    longest = max(core.stop - core.start for core in cores)
    if boundary == "periodic" and longest + 2 * halo >= size:
        return [TileAxis(core, (slice(0, size),), (0, 0), core.start, size) for core in cores]
    fades = ndim < 3 or not gap
    gap, room = min(max(halo, gap, LEAST_GAP), MOST_GAP), 2 * (halo + OVERHANG)
    drafts = [_draft(core, size, halo, boundary) for core in cores]
    needs = (
        core.stop - core.start + room
        if fades and _has_room(core, halo + 2 * OVERHANG, size)
        else draft.size + gap
        for core, draft in zip(cores, drafts, strict=True)
    )
    length = fft.next_fast_len(max(needs), real=True)
    inner = (_overhanging(draft, length, size) if fades else None for draft in drafts)
    return [it or replace(draft, length=length) for it, draft in zip(inner, drafts, strict=True)]


def _has_room(core: slice, margin: int, size: int) -> bool:
    return bool(core.start >= margin and core.stop + margin <= size)


def _overhanging(draft: TileAxis, length: int, size: int) -> TileAxis | None:
    """The span that reads more than its FFT holds, if the image has that much around its halo."""
    read, (run, *others) = length + 2 * OVERHANG, draft.runs
    start = min(max((run.start + run.stop - read) // 2, 0), size - read)
    if others or start < 0 or start + 2 * OVERHANG > run.start or run.stop > start + length:
        return None
    runs = (slice(start, start + read),)
    return TileAxis(draft.core, runs, (0, 0), draft.core.start - start, length)


def _draft(core: slice, size: int, halo: int, boundary: str) -> TileAxis:
    before, after = max(halo - core.start, 0), max(core.stop + halo - size, 0)
    inside = slice(core.start - halo + before, core.stop + halo - after)
    if boundary == "periodic":
        runs = (slice(size - before, size), inside, slice(0, after))
        return TileAxis(core, tuple(run for run in runs if run.stop > run.start), (0, 0), halo, 0)
    if boundary == "symmetric":
        return TileAxis(core, (inside,), (before, after), halo, 0)
    return TileAxis(core, (inside,), (0, 0), halo - before, 0)


def tile_at(core: Region, shape: Shape, halo: Shape, boundary: str, gap: int = 0) -> Tile:
    """The tile that restores `core` of an image."""
    axes = zip(core, shape, halo, strict=True)
    return Tile(
        tuple(
            spans([part], size, reach, boundary, gap, len(shape))[0] for part, size, reach in axes
        )
    )


def inner_tile(
    outer: Padding, window: Shape, core: Region, halo: Shape, gap: int
) -> tuple[Any, Padding]:
    """The tile for a `core` of another tile's window: its index in that window, and its padding."""
    axes = []
    for axis, (part, size, reach) in enumerate(zip(core, window, halo, strict=True)):
        boundary = "symmetric" if any(outer.mirror[axis]) else "auto"
        axes += spans([part], size, reach, "periodic" if outer.wraps[axis] else boundary, gap)
    index = np.ix_(*(np.r_[span.runs] for span in axes))
    return index, Tile(tuple(axes)).padding.moved(outer.corner)


@dataclass(frozen=True)
class Grid:
    """Tiles that cover an image, as the spans of each axis."""

    axes: tuple[list[TileAxis], ...]

    @classmethod
    def over(
        cls, shape: Shape, tile_shape: Shape, halo: Shape, boundary: str, gap: int = 0
    ) -> "Grid":
        """Tiles of `tile_shape`, and smaller ones at the far ends."""
        cores = [
            [slice(start, min(start + side, size)) for start in range(0, size, side)]
            for size, side in zip(shape, tile_shape, strict=True)
        ]
        axes = zip(cores, shape, halo, strict=True)
        return cls(
            tuple(
                spans(parts, size, reach, boundary, gap, len(shape)) for parts, size, reach in axes
            )
        )

    def __getitem__(self, index: Shape) -> Tile:
        return Tile(tuple(axis[at] for axis, at in zip(self.axes, index, strict=True)))
