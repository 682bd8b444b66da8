"""One channel's recipe with what is made from it: its method, and the steps around that."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from napari_surelet.noise import Flag, hot
from napari_surelet.numerics import gaussian
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.psf.varying import VaryingPSF, local_kernels
from napari_surelet.recipe.cells import CellByCell
from napari_surelet.recipe.parameters import ChannelRecipe
from napari_surelet.restore import NormalizedTile, Padding, coarse, method_for, nonnegative
from napari_surelet.restore.components import Components, Restored
from napari_surelet.restore.method import Filtering, Method, TileMethod
from napari_surelet.restore.plane.peeling.method import Peeling
from napari_surelet.tiling import RawTile

# Bounds on a variance map in working units. Pixels above the upper one carry no information.
LEAST_VARIANCE, MOST_VARIANCE = 1e-6, 1e6
# What is planned for each pixel of a tile that passes unchanged.
COPY_BYTES = 65


@dataclass(frozen=True)
class TileRestorer:
    """The steps that all methods share: bad pixels, units and options. See `Application`."""

    recipe: ChannelRecipe

    @cached_property
    def method(self) -> TileMethod | None:
        """None if the image passes unchanged."""
        recipe, kind = self.recipe, self.kind
        if recipe.parameters is None:
            return None
        method: TileMethod
        if isinstance(recipe.psf, VaryingPSF) and not kind.TRAITS.iterates:
            method = CellByCell(
                recipe.psf, recipe.model, lambda it: cast(Filtering, kind(it, recipe.parameters))
            )
        else:
            method = kind(recipe.model, recipe.parameters)
        peels = kind.TRAITS.peels and len(recipe.psf.fwhm) == 2
        return Peeling(method, recipe.model) if peels else method

    @property
    def kind(self) -> type[Method]:
        """The class of its method."""
        return method_for(self.recipe.method, len(self.recipe.psf.fwhm))

    def at(self, widths: tuple[float, ...], denoise: float | None = None) -> "TileRestorer":
        """The same with another resolution, or with the method's finest if that is coarser."""
        share = self.recipe.denoise if denoise is None else float(denoise)
        wanted = self
        if (widths, share) != (self.recipe.resolution, self.recipe.denoise):
            wanted = type(self)(replace(self.recipe, resolution=widths, denoise=share))
        possible = tuple(np.maximum(widths, wanted.finest).tolist())
        return wanted if possible == widths else wanted.at(possible)

    @cached_property
    def error(self) -> tuple[float, float] | None:
        """The result's mean squared error in the image's units, and that estimate's deviation."""
        if (recipe := self.recipe).errors is None:
            return None
        mse, std = recipe.errors.shown(
            recipe.model.blur, recipe.resolution, recipe.denoise, recipe.returned
        )
        return mse * recipe.units.scale**2, std * recipe.units.scale**2

    @property
    def finest(self) -> tuple[float, ...]:
        """The FWHM by which the method's result is already blurred."""
        return self.method.finest if self.method else (0.0,) * len(self.recipe.psf.fwhm)

    @cached_property
    def halo(self) -> Shape:
        """How far around its core a tile must be read."""
        if self.method is None:
            return (0,) * len(self.recipe.psf.fwhm)
        return tuple(np.maximum(np.add(self.method.halo, self._spread), self.margin).tolist())

    @property
    def margin(self) -> Shape:
        """How far around a core the method's scene and residual are needed."""
        return tuple(np.add(coarse.reach(self.recipe.psf), self._spread).tolist())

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

    def components(self, restored: Restored) -> Components:
        """With the coarse residual that its method takes."""
        return restored.components(self.kind.TRAITS.linear, self.recipe.returned)

    def shown(self, components: Components) -> Pixels:
        """The result at the resolution and with the noise that it keeps, in the image's units."""
        recipe = self.recipe
        image = recipe.units.original(components.shown(self.smoothing, recipe.denoise))
        return (
            nonnegative.nonnegative(image, recipe.psf) if recipe.options["nonnegative"] else image
        )

    @cached_property
    def smoothing(self) -> list[float]:
        """The FWHM of the Gaussian that takes the method's result to the resolution."""
        squares = np.square(self.recipe.resolution) - np.square(self.finest)
        return list(np.sqrt(np.maximum(squares, 0)))

    @property
    def _spread(self) -> Shape:
        """How far the steps after the return of the residual move light."""
        reaches = zip(self.smoothing, nonnegative.reach(self.recipe.psf), strict=True)
        positive = self.recipe.options["nonnegative"]
        return tuple(gaussian.reach(width) + positive * more for width, more in reaches)

    @cached_property
    def _spill(self) -> float:
        return min(map(hot.spill, local_kernels(self.recipe.psf)))
