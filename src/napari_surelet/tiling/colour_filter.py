"""A camera's colour filter. A Bayer frame is restored as four planes of half the size.

Recipes and results are in the pixels of the frame. Only `ColourFilter` converts to and from those
of the planes.
"""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from napari_surelet.errors import Fault, Message
from napari_surelet.imaging.borders import Padding
from napari_surelet.imaging.tiles import inner_tile
from napari_surelet.noise import BadPixels
from napari_surelet.numerics.arrays import Pixels, Shape, everywhere, extent, shifted_region
from napari_surelet.psf.families import stretched
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF, normalised
from napari_surelet.psf.varying import mapped
from napari_surelet.tiling.graph import IMAGE, TileFunction
from napari_surelet.tiling.layout import Layout
from napari_surelet.tiling.source import ImageSource, RawTile

CORNERS = tuple(itertools.product((0, 1), repeat=2))


class ColourFilter:
    """None: the frame is its only plane."""

    spacing = 1
    """How far apart the pixels of one plane lie in the frame."""
    notes: tuple[Message, ...] = ()
    steps: tuple[str, ...] = ()
    """For the methods section of a paper."""

    def planes(self, source: ImageSource) -> ImageSource:
        return source

    def on_planes(self, psf: PSF) -> PSF:
        """The PSF as the pixels of one colour sample it."""
        return psf

    def on_frame(self, psf: PSF) -> PSF:
        """A PSF that was estimated on the planes, in the frame's pixels."""
        return psf

    def on_each_plane(self, function: TileFunction) -> TileFunction:
        """For the tiles of the frame, from a function for those of a plane."""
        return function


class Bayer(ColourFilter):
    """A plane for each place in the 2 × 2 pattern."""

    spacing, steps = 2, ("Each colour of the Bayer frame was restored from its own pixels.",)
    notes = (
        Message(
            "For sharper stars and cleaner colour, debayer the frame first and restore the RGB "
            "image.",
            "debayer-first",
        ),
    )

    def planes(self, source: ImageSource) -> ImageSource:
        """As frames along a new first axis, without an odd last row or column."""
        layout = source.layout
        if layout.space != "YX" or min(layout.extent) < 2:
            raise Fault.MISMATCH.naming(
                'a Bayer frame is a plane of 2 × 2 pixels or more, and the image has "{space}" of '
                '{extent}; check {axes}, or pass {color_filter="none"}',
                space=layout.space,
                extent=layout.extent,
            )
        (height, width), others = (
            (n - n % 2 for n in layout.extent),
            [slice(None)] * len(layout.axes),
        )
        places = [layout.spread(np.s_[y:height:2, x:width:2], others) for y, x in CORNERS]
        arrays: list[Any] = [
            array if array is None else np.stack([array[place] for place in places])
            for array in source.arrays
        ]
        sizes = source.pixel_size and tuple(2 * size for size in source.pixel_size)
        return ImageSource.of(arrays, Layout("B" + layout.axes, arrays[0].shape, "YX"), sizes)

    def on_planes(self, psf: PSF) -> PSF:
        return mapped(psf, _subsampled, 0.5)

    def on_frame(self, psf: PSF) -> PSF:
        return mapped(psf, _doubled, 2)

    def on_each_plane(self, function: TileFunction) -> TileFunction:
        return _EachPlane(function)


def colour_filter(options: Mapping[str, Any]) -> ColourFilter:
    """That which the options of a call or of a recipe name."""
    return Bayer() if options["color_filter"] == "bayer" else ColourFilter()


def _subsampled(psf: PSF) -> Measured:
    kernel = psf.kernel()
    kernel = kernel[tuple(slice(size // 2 % 2, None, 2) for size in kernel.shape)]
    return Measured.from_kernel(normalised(kernel), None, tuple(getattr(psf, "notes", ())))


def _doubled(psf: Any) -> PSF:
    if not isinstance(psf, Measured):
        return stretched(psf, 2)
    zoom = [(2 * size - 1) / size for size in psf.array.shape]
    kernel = normalised(np.maximum(ndimage.zoom(psf.array, zoom, order=5), 0))
    return Measured.from_kernel(kernel.astype(np.float32))


@dataclass(frozen=True)
class _EachPlane:
    function: TileFunction
    gap = 0
    """Each plane gets its own."""
    threaded = False

    @property
    def halo(self) -> Shape:
        return tuple(2 * reach + 2 for reach in self.function.halo)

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
        plane = raw[tuple(slice(first, None, 2) for first in firsts)]
        core, origin = (
            shifted_region(everywhere(shape), starts),
            np.add(padding.corner, firsts) // 2,
        )
        halved = padding.moved(tuple((origin - padding.corner).tolist()))
        index, inner = inner_tile(
            halved, plane.values.shape, core, self.function.halo, self.function.gap
        )
        return plane[index], inner
