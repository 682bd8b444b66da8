"""The recipe of a Bayer frame. It is in the frame's pixels, and its four planes share it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from napari_surelet.errors import Message
from napari_surelet.options import Options
from napari_surelet.psf.families import stretched
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF, normalised
from napari_surelet.psf.varying import mapped
from napari_surelet.recipe.parameters import ChannelRecipe
from napari_surelet.recipe.restorer import TileRestorer
from napari_surelet.restore.method import TileMethod
from napari_surelet.tiling.bayer import EachColour, plane_spacing
from napari_surelet.tiling.graph import TileFunction

DEBAYER_FIRST = Message(
    "For sharper stars and cleaner colour, debayer the frame first and restore the RGB image.",
    "debayer-first",
)


def is_bayer(options: Options) -> bool:
    """Whether the options of a call or of a recipe say so."""
    return plane_spacing(options) > 1


def restorer_for(recipe: ChannelRecipe) -> TileRestorer:
    """What applies a recipe to tiles."""
    return (BayerRestorer if is_bayer(recipe.options) else TileRestorer)(recipe)


def on_planes(psf: PSF) -> PSF:
    """The PSF as the pixels of one colour sample it."""
    return mapped(psf, _on_planes, 0.5)


def on_frame(psf: PSF) -> PSF:
    """A PSF that was estimated on the planes, in the frame's pixels."""
    return mapped(psf, _on_frame, 2)


def _on_planes(psf: PSF) -> Measured:
    kernel = psf.kernel()
    kernel = kernel[tuple(slice(size // 2 % 2, None, 2) for size in kernel.shape)]
    return Measured.from_kernel(normalised(kernel), None, tuple(getattr(psf, "notes", ())))


def _on_frame(model: Any) -> PSF:
    if isinstance(model, Measured):
        zoom = [(2 * size - 1) / size for size in model.array.shape]
        kernel = normalised(np.maximum(ndimage.zoom(model.array, zoom, order=5), 0))
        return Measured.from_kernel(kernel.astype(np.float32))
    return stretched(model, 2)


def framed(planes: ChannelRecipe, psf: PSF) -> TileRestorer:
    """The restorer of a frame with this PSF, from the recipe that was fitted to its planes."""
    widths = tuple(
        min(2 * own, width) for own, width in zip(planes.resolution, psf.fwhm, strict=True)
    )
    return restorer_for(
        replace(
            planes, psf=psf, resolution=widths, blur_left=tuple(2 * it for it in planes.blur_left)
        )
    )


def of_planes(frame: ChannelRecipe) -> TileRestorer:
    """The restorer of one colour, in its own pixels."""
    widths = tuple(width / 2 for width in frame.resolution)
    return TileRestorer(replace(frame, psf=on_planes(frame.psf), resolution=widths))


def around(restorer: TileRestorer, wrap: Callable[[TileRestorer], TileFunction]) -> TileFunction:
    """A function that builds on a restorer. For a Bayer frame it does so on each colour."""
    return (
        EachColour(wrap(restorer.planes)) if isinstance(restorer, BayerRestorer) else wrap(restorer)
    )


@dataclass(frozen=True)
class BayerRestorer(TileRestorer):
    """Restores each colour from its own pixels, and leaves them in their places."""

    @cached_property
    def planes(self) -> TileRestorer:
        return of_planes(self.recipe)

    @cached_property
    def method(self) -> TileMethod | None:
        return self.planes.method

    @property
    def finest(self) -> tuple[float, ...]:
        return tuple(2 * width for width in self.planes.finest)

    @cached_property
    def error(self) -> tuple[float, float] | None:
        return self.planes.error
