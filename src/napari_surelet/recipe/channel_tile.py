"""One channel of a tile: from its stored values to working units, and from its scene back."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from napari_surelet.imaging.borders import Padding
from napari_surelet.noise import Flag, Noise
from napari_surelet.noise.screening import screened
from napari_surelet.numerics.arrays import Pixels, mirrored
from napari_surelet.recipe.parameters import ChannelRecipe
from napari_surelet.restore.method import Restoration
from napari_surelet.restore.output.components import (
    Components,
    OutputGrid,
    SceneEstimate,
    Smoothing,
    in_place,
)
from napari_surelet.restore.output.motion import without_ghosts
from napari_surelet.restore.output.nonnegative import nonnegative
from napari_surelet.restore.tile import NormalizedTile
from napari_surelet.series.alignment import Resampling
from napari_surelet.tiling import RawTile
from napari_surelet.tiling.graph import IMAGE

HAZE = "haze"
# Bounds on a variance map in working units. Pixels above the upper one carry no information.
LEAST_VARIANCE, MOST_VARIANCE = 1e-6, 1e6


class ChannelTile(NamedTuple):
    """One channel of a tile, as it was stored and in working units."""

    recipe: ChannelRecipe
    raw: RawTile
    tile: NormalizedTile
    window_flags: NDArray[np.uint8]

    @classmethod
    def of(cls, recipe: ChannelRecipe, raw: RawTile, padding: Padding) -> Self:
        """With any neighbours in time. Their rays match nothing, and so need not be sought."""
        noise = recipe.model.noise if recipe.options["hot_pixels"] else None
        tile, flags = _normalized(recipe, raw, padding, noise)
        neighbours = [_normalized(recipe, it, padding, None)[0] for it in raw.neighbours]
        if neighbours and (lasting := (flags == Flag.HOT) | (flags == Flag.LINE)).any():
            for other in neighbours:
                other.pixels[lasting] = np.nan
        return cls(recipe, raw, replace(tile, neighbours=tuple(neighbours)), flags)

    @property
    def flags(self) -> NDArray[np.uint8]:
        """The `Flag` of each pixel of the core."""
        return self.window_flags[self.tile.padding.core_in_window]

    def restoration(self) -> Restoration:
        """The method's own result. Where there is nothing to restore, the data stand for it."""
        if self.recipe.restorer is None or self.flags.all():
            return Restoration(self.tile, self.tile.core, self.tile.core)
        return self.recipe.restorer.restore(self.tile)

    def resampling(self, grid: OutputGrid) -> Resampling | None:
        """What aligns the channel on a grid, if it is to be moved."""
        if not (alignment := self.recipe.alignment) or not alignment.moves:
            return None
        return Resampling(alignment, grid.corner, grid.shape, self.tile.padding.wraps)

    def components(self, estimate: SceneEstimate) -> Components:
        recipe = self.recipe
        return estimate.components(recipe.method_class.TRAITS.linear, recipe.residual_share)

    def outputs(self, estimate: SceneEstimate | None, grid: OutputGrid) -> dict[str, Pixels]:
        """The core of the result, and of any haze, in the image's units."""
        recipe, image, haze = self.recipe, None, np.zeros((), np.float32)
        if estimate:
            parts, smooth = self.components(estimate), self.resampling(grid) or in_place
            image = self._shown(parts, estimate, smooth)
            if recipe.haze_finder:
                kept = np.float32((1 - recipe.denoise) * recipe.units.scale)
                noise = kept * smooth(parts.residual, ()) if kept else 0
                haze = np.minimum(self._haze(parts, estimate, grid, smooth), image - noise)
                image, haze = image - haze, haze[grid.core]
            if recipe.options["nonnegative"]:
                image = nonnegative(image, recipe.model.blur.psf)
            image = image[grid.core]
        outputs = {IMAGE: self._finished(image)}
        return outputs | {HAZE: self._beside(haze)} if recipe.options["remove_haze"] else outputs

    def decomposed(self, estimate: SceneEstimate | None, grid: OutputGrid) -> Components:
        """On the core and in the image's units."""
        zero = np.zeros((), np.float32)
        scene, others = None, [zero, zero, zero]
        if estimate:
            parts, smooth = self.components(estimate), self.resampling(grid) or in_place
            scene = self._original(smooth(parts.scene, ()), smooth)[grid.core]
            scale = np.float32(self.recipe.units.scale)
            others[:2] = (
                scale * smooth(it, ())[grid.core] for it in (parts.coarse, parts.residual)
            )
            if self.recipe.haze_finder:
                others[2] = self._haze(parts, estimate, grid, smooth)[grid.core]
        return Components(self._finished(scene), *map(self._beside, others))

    def _shown(self, parts: Components, estimate: SceneEstimate, smooth: Smoothing) -> Pixels:
        """The result at the resolution and with the noise that it keeps, in the image's units."""
        recipe, variance = self.recipe, estimate.variance
        image = parts.shown(recipe.smoothing, recipe.denoise, smooth)
        if recipe.method_class.TRAITS.ghosts:
            removed = np.float32(recipe.denoise) * smooth(estimate.residual, ())
            variance = variance[smooth.nearest] if isinstance(smooth, Resampling) else variance
            image = without_ghosts(image, removed, variance, recipe.model)
        return self._original(image, smooth)

    def _haze(
        self, parts: Components, estimate: SceneEstimate, grid: OutputGrid, smooth: Smoothing
    ) -> Pixels:
        """In the image's units. It depends on neither the resolution nor the noise that is kept."""
        finder = self.recipe.haze_finder
        assert finder
        scene = parts.shown(self.recipe.smoothing_to(finder.resolution), 1, smooth)
        known = scene[grid.inside], estimate.variance[grid.inside]
        corner = tuple(at + part.start for at, part in zip(grid.corner, grid.inside, strict=True))
        return self._original(mirrored(finder.haze(*known, corner), grid.mirror), smooth)

    def _original(self, image: Pixels, smooth: Smoothing) -> Pixels:
        """A magnification scales only the light above the darkest level, which may be an offset."""
        if isinstance(smooth, Resampling):
            image = image - np.float32((smooth.area - 1) * (self.recipe.darkest or 0))
        return self.recipe.units.original(image)

    def _finished(self, restored: Pixels | None) -> Pixels:
        """The core with its blank pixels and its padding. With None it passes unchanged."""
        if restored is None:
            with np.errstate(over="ignore"):
                restored = self._moved(self.raw.values).astype(np.float32)
        restored = self._marked(restored, self.recipe.defects.padding)
        return np.maximum(restored, 0) if self.recipe.options["nonnegative"] else restored

    def _beside(self, values: Pixels) -> Pixels:
        """What adds to the core: blank where that is, and 0 in its padding."""
        return self._marked(np.broadcast_to(values, self.flags.shape).copy(), 0)

    def _marked(self, core: Pixels, padding: float | None) -> Pixels:
        if (flags := self._moved(self.window_flags)).any():
            for flag, value in ((Flag.BLANK, np.nan), (self.recipe.defects.padding_flag, padding)):
                if (where := flags == flag).any():
                    core[where] = value
        return core

    def _moved(self, window: NDArray[np.generic]) -> NDArray[np.generic]:
        """The pixels of the window that come to lie nearest to those of the core."""
        padding = self.tile.padding
        if (alignment := self.recipe.alignment) and alignment.moves:
            window = window[
                Resampling(alignment, padding.corner, window.shape, padding.wraps).nearest
            ]
        return window[padding.core_in_window]


def _normalized(
    recipe: ChannelRecipe, raw: RawTile, padding: Padding, noise: Noise | None
) -> tuple[NormalizedTile, NDArray[np.uint8]]:
    """Convert to working units, make the bad pixels NaN, and even out a stack's lighting."""
    mask, variance, bound = raw.mask, None, None
    if raw.variance is not None:
        variance = recipe.units.working_variance(raw.variance) * np.float32(recipe.map_scale)
        mask = np.logical_or(variance > MOST_VARIANCE, mask is not None and mask)
        variance[~(variance <= MOST_VARIANCE) | (variance <= 0)] = 1
        np.maximum(variance, LEAST_VARIANCE, out=variance)
    defects, units = recipe.defects, recipe.units
    seen = screened(
        raw.values, mask, variance, padding.corner, defects, units, noise, padding.wraps
    )
    pixels, flags = seen.good, seen.flags
    if pixels is not seen.pixels:
        bound = np.where(flags == Flag.SATURATED, seen.pixels, np.float32(np.nan))
    if planes := recipe.planes:
        gains = planes.of(pixels, padding.corner[0] + np.arange(len(pixels), dtype=np.float64))
        pixels = planes.removed(pixels, gains)
        bound = None if bound is None else planes.removed(bound, gains)
        variance = None if variance is None else variance / gains**2
    return NormalizedTile(pixels, variance, padding, bound), flags
