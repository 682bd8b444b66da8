"""One frame's pixels in memory, with its channels first."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_surelet.coaddition.header import exposure_of, wcs_of
from napari_surelet.coaddition.sources import FrameSource, LeftOutError, unreadable, with_mask
from napari_surelet.errors import Fault, InputError
from napari_surelet.io.image import Image, row_order
from napari_surelet.io.staging import in_memory
from napari_surelet.metadata import units
from napari_surelet.metadata.axes import in_zyx_order, restored_axes
from napari_surelet.series.frames.exposure import Camera, Exposure, StoredPixels

PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
# The stated greens are taken for red and blue if they differ by so many standard errors, and by so
# many times more than the other two places.
UNLIKE, MORE_UNLIKE = 8.0, 4.0


class LoadedFrame(NamedTuple):
    """A frame, and what its header says."""

    exposure: Exposure
    wcs: Any
    seconds: float | None


@dataclass(frozen=True)
class FrameReader:
    """With the arguments of `combine`."""

    color_filter: str
    mask: Any
    saturation: float | str | None

    def read(self, source: FrameSource, camera: Camera) -> LoadedFrame:
        try:
            image = in_memory(source.open())
        except (InputError, OSError) as error:
            raise LeftOutError(unreadable(error)) from error
        image = with_mask(image, self.mask)
        stored = StoredPixels(image.data, image.mask, image.variance)
        stored = stored.mapped(lambda array: _arranged(array, image))
        if stored.mask is not None:
            stored = stored._replace(mask=stored.mask != 0)
        level = image.saturation if self.saturation == "auto" else self.saturation
        if pattern := self.pattern(image):
            pattern = _as_seen(pattern, stored.values[0])
        try:
            exposure = Exposure.of(stored, pattern, level, camera)
        except InputError as error:
            raise LeftOutError(str(error)) from error
        return LoadedFrame(exposure, wcs_of(image), exposure_of(image))

    def pattern(self, image: Image) -> str:
        """The colours of a raw frame's first two pixels in its first two rows, or ""."""
        pattern = {"auto": image.filter_array, "bayer": image.filter_array or "?", "none": ""}.get(
            self.color_filter, self.color_filter.upper()
        )
        if not pattern:
            return ""
        if pattern not in PATTERNS or set(image.named_axes()) != set("YX"):
            text = "colour is made from single planes with a known pattern of red, green and blue"
            way = 'pass it, as in {color_filter="rggb"}, or demosaic the frames first'
            raise Fault.INVALID.naming(f"{text}; {way}")
        if self.color_filter.upper() in PATTERNS:
            return pattern
        # Cameras state it from the top, whichever row their file begins with.
        down, across = (int(units.number(image.card(f"{it}BAYROFF")) or 0) for it in "YX")
        down += (image.shape[0] - 1) * (row_order(image) == "BOTTOM-UP")
        return _moved(pattern, down, across)


def space_of(image: Image) -> str:
    """The axes that a frame is registered along."""
    return in_zyx_order(restored_axes(image.sizes))


def channels_first(image: Image) -> list[int]:
    """The order in which its axes are worked on."""
    axes, space = image.named_axes(), space_of(image)
    return [axes.index(it) for it in (*(axis for axis in axes if axis not in space), *space)]


def _arranged(array: Any, image: Image) -> Any:
    array = np.broadcast_to(np.asarray(array), image.shape).transpose(channels_first(image))
    return array.reshape(-1, *array.shape[-len(space_of(image)) :])


def _moved(pattern: str, down: int, across: int) -> str:
    return "".join(pattern[(y + down) % 2 * 2 + (x + across) % 2] for y, x in np.ndindex(2, 2))


def _as_seen(pattern: str, pixels: Any) -> str:
    """Upside down if that is where the two greens are alike, as some programs flip the rows."""
    height, width = (min(size // 2 * 2, 512) for size in pixels.shape)
    cells = pixels[:height, :width].astype(float).reshape(height // 2, 2, -1, 2).swapaxes(1, 2)
    cells = cells.reshape(-1, 4)
    cells = cells[np.isfinite(cells).all(axis=1)]
    if len(cells) < 2:
        return pattern
    flipped = _moved(pattern, 1, 0)
    stated, other = (
        cells[:, it.index("G")] - cells[:, it.rindex("G")] for it in (pattern, flipped)
    )
    error = np.median(abs(stated - np.median(stated))) * 2 / len(stated) ** 0.5
    unlike = abs(np.median(stated)) > max(UNLIKE * error, MORE_UNLIKE * abs(np.median(other)))
    return flipped if unlike else pattern
