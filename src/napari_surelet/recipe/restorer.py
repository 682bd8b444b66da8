"""The restoration of one tile: a pure function of the recipe, the tile and its position."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.arrays import Pixels, Shape, within
from napari_surelet.noise import BadPixels, Flag, hot
from napari_surelet.psf.varying import VaryingPSF, local_kernels
from napari_surelet.recipe.cells import CellByCell
from napari_surelet.recipe.parameters import ChannelRecipe
from napari_surelet.restore import NormalizedTile, Padding, method_for, nonnegative, resolution
from napari_surelet.restore.method import IMAGE, Method, TileMethod
from napari_surelet.tiling import RawTile

# Bounds on a variance map in working units. Pixels above the upper one carry no information.
LEAST_VARIANCE, MOST_VARIANCE = 1e-6, 1e6
# What is planned for each pixel of a tile that passes unchanged.
COPY_BYTES = 65


@dataclass(frozen=True)
class TileRestorer:
    """Runs a method on a tile, with the steps that all share: bad pixels, units and options."""

    recipe: ChannelRecipe

    @cached_property
    def method(self) -> TileMethod | None:
        """None if the image passes unchanged."""
        recipe, kind = self.recipe, self.kind
        if recipe.parameters is None:
            return None
        if isinstance(recipe.psf, VaryingPSF) and not kind.TRAITS.iterates:
            return CellByCell(recipe.psf, recipe.model, lambda it: kind(it, recipe.parameters))
        return kind(recipe.model, recipe.parameters)

    @property
    def kind(self) -> type[Method]:
        """The class of its method."""
        return method_for(self.recipe.method, len(self.recipe.psf.fwhm))

    def at(self, widths: tuple[float, ...]) -> "TileRestorer":
        """The same with another resolution, or with the method's finest if that is coarser."""
        if widths == self.recipe.resolution:
            wanted = self
        else:
            wanted = type(self)(replace(self.recipe, resolution=widths))
        possible = tuple(np.maximum(widths, wanted.finest).tolist())
        return wanted if possible == widths else wanted.at(possible)

    @property
    def unsmoothed(self) -> "TileRestorer":
        """The same at the resolution of the method's own result."""
        return self.at(self.finest)

    @property
    def finest(self) -> tuple[float, ...]:
        """The FWHM by which the method's result is already blurred."""
        return self.method.finest if self.method else (0.0,) * len(self.recipe.psf.fwhm)

    @cached_property
    def halo(self) -> Shape:
        """How far around its core a tile must be read."""
        if self.method is None:
            return (0,) * len(self.recipe.psf.fwhm)
        margins = self.method.halo, self._nonnegative_reach, resolution.reach(self.smoothing)
        return tuple(np.sum(margins, axis=0).tolist())

    @property
    def gap(self) -> int:
        """The fewest unknown pixels between a window's two ends."""
        return self.method.gap if self.method else 0

    @property
    def bytes_per_pixel(self) -> int:
        """The peak memory of a call, for each pixel of the padded tile."""
        return self.method.bytes_per_pixel if self.method else COPY_BYTES

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out the cached filters, which are large and soon made again."""
        return type(self), (replace(self.recipe),)

    def normalized(
        self, raw: RawTile, padding: Padding
    ) -> tuple[NormalizedTile, NDArray[np.uint8]]:
        """The tile in working units with NaN for bad pixels, and the `Flag` of each pixel."""
        recipe, units = self.recipe, self.recipe.units
        flags = recipe.defects.flags(raw.values, raw.mask)
        pixels, variance = units.working(raw.values), None
        if raw.variance is not None:
            variance = units.working_variance(raw.variance) * np.float32(recipe.map_scale)
            flags[(variance > MOST_VARIANCE) & (flags == Flag.GOOD)] = Flag.MASKED
            variance[~(variance <= MOST_VARIANCE) | (variance <= 0)] = 1
            np.maximum(variance, LEAST_VARIANCE, out=variance)
        if flagged := flags.any():
            pixels[(flags != Flag.GOOD) & (flags != Flag.SATURATED)] = np.nan
        if recipe.options["hot_pixels"]:
            where = hot.hot_pixels(pixels, self._spill, recipe.model.noise, variance)
            flags.reshape(-1)[where], pixels.reshape(-1)[where] = Flag.HOT, np.nan
        least = None
        if flagged and (saturated := flags == Flag.SATURATED).any():
            least = np.where(saturated, pixels, np.float32(np.nan))
            pixels[saturated] = np.nan
        if planes := recipe.planes:
            gains = planes.of(pixels, padding.corner[0] + np.arange(len(pixels), dtype=np.float64))
            pixels = planes.removed(pixels, gains)
            least = None if least is None else planes.removed(least, gains)
            variance = None if variance is None else variance / gains**2
        return NormalizedTile(pixels, variance, padding, least), flags

    def __call__(self, raw: RawTile, padding: Padding) -> tuple[dict[str, Pixels], BadPixels]:
        return self.finished(raw, *self.normalized(raw, padding))

    def finished(
        self, raw: RawTile, tile: NormalizedTile, flags: NDArray[np.uint8]
    ) -> tuple[dict[str, Pixels], BadPixels]:
        """The outputs for a tile that is `normalized`, and the count of its core's bad pixels."""
        recipe = self.recipe
        core, positive = tile.padding.core_in_window, recipe.options["nonnegative"]
        flags = flags[core]
        if self.method is None or flags.all():
            with np.errstate(over="ignore"):
                outputs = {IMAGE: raw.values[core].astype(np.float32)}
        else:
            outputs = self.restored(self.method, tile)
        pixels, counts = outputs[IMAGE], BadPixels.count(flags)
        if counts.blank:
            pixels[flags == Flag.BLANK] = np.nan
        if counts.padding:
            pixels[flags == Flag.PADDING] = recipe.defects.padding
        return outputs | {IMAGE: np.maximum(pixels, 0) if positive else pixels}, counts

    def restored(self, method: TileMethod, tile: NormalizedTile) -> dict[str, Pixels]:
        """The method's outputs, with its image at the resolution and in the original units."""
        core = resolution.needed(tile.padding, self.smoothing, self.kind.TRAITS.iterates)
        needed = replace(tile.padding, core=core)
        wide, inner = needed.widened(self._nonnegative_reach)
        outputs = method.restore(replace(tile, padding=wide))
        image = self.recipe.units.original(outputs[IMAGE])
        if self.recipe.options["nonnegative"]:
            image = nonnegative.nonnegative(image, self.recipe.psf)
        image = resolution.at_resolution(image[inner], needed.core, tile.padding, self.smoothing)
        core = within(tile.padding.core, wide.core)
        return {name: pixels[core] for name, pixels in outputs.items()} | {IMAGE: image}

    @cached_property
    def smoothing(self) -> list[float]:
        """The FWHM of the Gaussian that takes the method's result to the resolution."""
        squares = np.square(self.recipe.resolution) - np.square(self.finest)
        return list(np.sqrt(np.maximum(squares, 0)))

    @property
    def _nonnegative_reach(self) -> Shape:
        reach = nonnegative.reach(self.recipe.psf)
        return reach if self.recipe.options["nonnegative"] else (0,) * len(reach)

    @cached_property
    def _spill(self) -> float:
        return min(map(hot.spill, local_kernels(self.recipe.psf)))
