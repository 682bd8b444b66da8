"""A Bayer frame as four planes of half the size, one for each place in its 2 × 2 pattern."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_surelet.errors import Fault
from napari_surelet.noise import BadPixels
from napari_surelet.numerics.arrays import Pixels, Shape, everywhere, extent, shifted_region
from napari_surelet.restore import Padding
from napari_surelet.tiling.geometry import inner_tile
from napari_surelet.tiling.graph import IMAGE, TileFunction
from napari_surelet.tiling.layout import Layout
from napari_surelet.tiling.source import ImageSource, RawTile

CORNERS = tuple(itertools.product((0, 1), repeat=2))


def plane_spacing(options: Mapping[str, Any]) -> int:
    """How far apart, in pixels of the image, those of a plane lie that is restored by itself."""
    return 2 if options["color_filter"] == "bayer" else 1


def colour_planes(source: ImageSource) -> ImageSource:
    """The planes as frames along a new first axis, without an odd last row or column."""
    layout = source.layout
    if layout.space != "YX" or min(layout.extent) < 2:
        raise Fault.MISMATCH.naming(
            'a Bayer frame is a plane of 2 × 2 pixels or more, and the image has "{space}" of '
            '{extent}; check {axes}, or pass {color_filter="none"}',
            space=layout.space,
            extent=layout.extent,
        )
    others = [slice(None)] * len(layout.axes)
    places = [
        layout.spread(
            [slice(at, n - n % 2, 2) for at, n in zip(it, layout.extent, strict=True)], others
        )
        for it in CORNERS
    ]
    arrays: list[Any] = [
        a if a is None else np.stack([a[it] for it in places]) for a in source.arrays
    ]
    sizes = source.pixel_size and tuple(2 * size for size in source.pixel_size)
    return ImageSource.of(arrays, Layout("B" + layout.axes, arrays[0].shape, "YX"), sizes)


@dataclass(frozen=True)
class EachColour:
    """Runs a function that is meant for the planes on a tile of the frame."""

    function: TileFunction

    @property
    def halo(self) -> Shape:
        return tuple(2 * reach + 2 for reach in self.function.halo)

    @property
    def gap(self) -> int:
        """Each plane gets its own."""
        return 0

    @property
    def bytes_per_pixel(self) -> int:
        """One plane is in work, and the rest is the window and the outputs."""
        return self.function.bytes_per_pixel // 2

    def __call__(self, raw: RawTile, padding: Padding) -> tuple[dict[str, Pixels], BadPixels]:
        core, counts = padding.core_in_window, BadPixels()
        frames: dict[str, Pixels] = defaultdict(lambda: np.empty(extent(core), np.float32))
        for corner in CORNERS:
            place = tuple(slice(at, None, 2) for at in corner)
            if all(shape := frames[IMAGE][place].shape):
                outputs, found = self.function(*self._plane(raw, padding, corner, shape))
                counts += found
                for name, pixels in outputs.items():
                    frames[name][place] = pixels
        return dict(frames), counts

    def _plane(
        self, raw: RawTile, padding: Padding, corner: Shape, shape: Shape
    ) -> tuple[RawTile, Padding]:
        """The tile of the colour that begins at `corner` of the core."""
        parts = zip(padding.core_in_window, corner, strict=True)
        starts, firsts = zip(*(divmod(part.start + at, 2) for part, at in parts), strict=True)
        own = tuple(slice(first, None, 2) for first in firsts)
        core = shifted_region(everywhere(shape), starts)
        origin = np.add(padding.corner, firsts) // 2
        halved = padding.moved(tuple((origin - padding.corner).tolist()))
        reach = self.function.halo, self.function.gap
        reads, inner = inner_tile(halved, raw.values[own].shape, core, *reach)
        maps: list[Any] = [
            it if it is None else it[own][np.ix_(*reads)] for it in vars(raw).values()
        ]
        return RawTile(*maps), inner
