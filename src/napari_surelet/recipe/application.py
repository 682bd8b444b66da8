"""A recipe on the tiles of an image: a pure function of the recipe, the tile and its position."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from napari_surelet.imaging.borders import Padding
from napari_surelet.noise import BadPixels, Flag
from napari_surelet.noise.screening import screened
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.recipe.parameters import ChannelRecipe
from napari_surelet.restore.method import Restoration
from napari_surelet.restore.output.colours import with_one_shape
from napari_surelet.restore.output.components import Components, OutputGrid, SceneEstimate
from napari_surelet.restore.output.motion import without_ghosts
from napari_surelet.restore.output.nonnegative import nonnegative
from napari_surelet.restore.tile import NormalizedTile
from napari_surelet.tiling import RawTile
from napari_surelet.tiling.graph import IMAGE

# Bounds on a variance map in working units. Pixels above the upper one carry no information.
LEAST_VARIANCE, MOST_VARIANCE = 1e-6, 1e6
# Bytes for each pixel: of a tile that passes unchanged, and of each further colour of a tile.
COPY_BYTES, COLOUR_BYTES = 65, 45


class ChannelTile(NamedTuple):
    """One channel of a tile, as it was stored and in working units."""

    recipe: ChannelRecipe
    raw: RawTile
    tile: NormalizedTile
    window_flags: NDArray[np.uint8]

    @classmethod
    def of(cls, recipe: ChannelRecipe, raw: RawTile, padding: Padding) -> Self:
        """Convert to working units, make the bad pixels NaN, and even out a stack's lighting."""
        mask, variance, bound = raw.mask, None, None
        if raw.variance is not None:
            variance = recipe.units.working_variance(raw.variance) * np.float32(recipe.map_scale)
            mask = np.logical_or(variance > MOST_VARIANCE, mask is not None and mask)
            variance[~(variance <= MOST_VARIANCE) | (variance <= 0)] = 1
            np.maximum(variance, LEAST_VARIANCE, out=variance)
        noise = recipe.model.noise if recipe.options["hot_pixels"] else None
        seen = screened(
            raw.values,
            mask,
            variance,
            padding.corner,
            recipe.defects,
            recipe.units,
            noise,
            padding.wraps,
        )
        pixels, flags = seen.good, seen.flags
        if pixels is not seen.pixels:
            bound = np.where(flags == Flag.SATURATED, seen.pixels, np.float32(np.nan))
        if planes := recipe.planes:
            gains = planes.of(pixels, padding.corner[0] + np.arange(len(pixels), dtype=np.float64))
            pixels = planes.removed(pixels, gains)
            bound = None if bound is None else planes.removed(bound, gains)
            variance = None if variance is None else variance / gains**2
        return cls(recipe, raw, NormalizedTile(pixels, variance, padding, bound), flags)

    @property
    def flags(self) -> NDArray[np.uint8]:
        """The `Flag` of each pixel of the core."""
        return self.window_flags[self.tile.padding.core_in_window]

    def restoration(self) -> Restoration:
        """The method's own result. Where there is nothing to restore, the data stand for it."""
        if self.recipe.restorer is None or self.flags.all():
            return Restoration(self.tile, self.tile.core, self.tile.core)
        return self.recipe.restorer.restore(self.tile)

    def components(self, estimate: SceneEstimate) -> Components:
        recipe = self.recipe
        return estimate.components(recipe.method_class.TRAITS.linear, recipe.residual_share)

    def shown(self, estimate: SceneEstimate) -> Pixels:
        """The result at the resolution and with the noise that it keeps, in the image's units."""
        recipe = self.recipe
        image = self.components(estimate).shown(recipe.smoothing, recipe.denoise)
        if recipe.method_class.TRAITS.ghosts:
            removed = np.float32(recipe.denoise) * estimate.residual
            image = without_ghosts(image, removed, estimate.variance, recipe.model)
        image = recipe.units.original(image)
        return nonnegative(image, recipe.model.blur.psf) if recipe.options["nonnegative"] else image

    def finished(self, restored: Pixels | None) -> Pixels:
        """The core with its blank pixels and its padding. With None it passes unchanged."""
        if restored is None:
            with np.errstate(over="ignore"):
                restored = self.raw.values[self.tile.padding.core_in_window].astype(np.float32)
        if (flags := self.flags).any():
            defects = self.recipe.defects
            for flag, value in ((Flag.BLANK, np.nan), (defects.padding_flag, defects.padding)):
                if (where := flags == flag).any():
                    restored[where] = value
        return np.maximum(restored, 0) if self.recipe.options["nonnegative"] else restored


@dataclass(frozen=True)
class Application:
    """Restores one channel or, along a first axis of the tile, the samples of a colour image."""

    recipes: tuple[ChannelRecipe, ...]

    @property
    def halo(self) -> Shape:
        return tuple(np.max([recipe.halo for recipe in self.recipes], axis=0).tolist())

    @property
    def gap(self) -> int:
        return max(it.restorer.gap if it.restorer else 0 for it in self.recipes)

    @property
    def threaded(self) -> bool:
        return all(it.method_class.TRAITS.threaded for it in self.recipes)

    @property
    def bytes_per_pixel(self) -> int:
        most = max(
            it.restorer.bytes_per_pixel if it.restorer else COPY_BYTES for it in self.recipes
        )
        return most + COLOUR_BYTES * (len(self.recipes) - 1)

    def __call__(self, raw: RawTile, padding: Padding) -> tuple[dict[str, Pixels], BadPixels]:
        samples = [raw[at] for at in range(len(self.recipes))] if self.recipes[1:] else [raw]
        pairs = zip(self.recipes, samples, strict=True)
        channels = [ChannelTile.of(recipe, sample, padding) for recipe, sample in pairs]
        first, *others = outputs = self.outputs(channels)
        if others:
            first = {name: np.stack([output[name] for output in outputs]) for name in first}
        return first, sum((BadPixels.count(channel.flags) for channel in channels), BadPixels())

    def outputs(self, channels: Sequence[ChannelTile]) -> list[dict[str, Pixels]]:
        """What is made of each channel, by name."""
        return [{IMAGE: image} for image in images(channels)]


class Decomposition(Application):
    """Gives the `Components` in place of the image, by their names and in the image's units."""

    def outputs(self, channels: Sequence[ChannelTile]) -> list[dict[str, Pixels]]:
        grid, found = scene_estimates(channels)
        outputs = []
        for channel, estimate in zip(channels, found, strict=True):
            units, parts = channel.recipe.units, channel.components(estimate) if estimate else None
            scene = channel.finished(parts and units.original(parts.scene[grid.core]))
            others = (
                [part[grid.core] for part in parts[1:]] if parts else [np.zeros_like(scene)] * 2
            )
            scale = np.float32(units.scale) * (channel.flags != channel.recipe.defects.padding_flag)
            outputs.append(Components(scene, *(scale * part for part in others))._asdict())
        return outputs


class Residuals(Application):
    """Gives (data - prediction) / noise in place of the image.

    The tile is restored again, past the image's borders and under its blank pixels. Light from
    there reaches the pixels in view, and the stored result does not hold it.
    """

    def outputs(self, channels: Sequence[ChannelTile]) -> list[dict[str, Pixels]]:
        restored = ((channel.restoration(), channel.recipe.model.noise) for channel in channels)
        return [{IMAGE: it.residual / it.noise_variance(noise) ** 0.5} for it, noise in restored]


def images(channels: Sequence[ChannelTile]) -> list[Pixels]:
    """The restored core of each channel."""
    grid, found = scene_estimates(channels)
    pairs = zip(channels, found, strict=True)
    return [it.finished(it.shown(own)[grid.core] if own else None) for it, own in pairs]


def scene_estimates(
    channels: Sequence[ChannelTile],
) -> tuple[OutputGrid, list[SceneEstimate | None]]:
    """That of each channel on one grid, or None where there is nothing to restore."""
    margin = np.max([channel.recipe.margin for channel in channels], axis=0).tolist()
    grid = OutputGrid.around(channels[0].tile.padding, margin)
    estimates = {
        number: grid.estimate(restorer, channel.tile, channel.recipe.model)
        for number, channel in enumerate(channels)
        if (restorer := channel.recipe.restorer) and not channel.flags.all()
    }
    if len(estimates) > 1:
        estimates = dict(zip(estimates, with_one_shape(list(estimates.values())), strict=True))
    return grid, [estimates.get(number) for number in range(len(channels))]
