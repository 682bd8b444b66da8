"""A recipe on the tiles of an image: a pure function of the recipe, the tile and its position."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_surelet.imaging.borders import Padding
from napari_surelet.noise import BadPixels
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.recipe.channel_tile import ChannelTile
from napari_surelet.recipe.parameters import ChannelRecipe
from napari_surelet.restore.output.colours import with_one_shape
from napari_surelet.restore.output.components import OutputGrid, SceneEstimate, in_place
from napari_surelet.tiling import RawTile
from napari_surelet.tiling.graph import IMAGE

# Bytes for each pixel: of a tile that passes unchanged, and of each further colour of a tile.
COPY_BYTES, COLOUR_BYTES = 65, 45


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
        finders = (it.haze_finder.bytes_per_pixel for it in self.recipes if it.haze_finder)
        return max([most, *finders]) + COLOUR_BYTES * (len(self.recipes) - 1)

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
        grid, found = scene_estimates(channels)
        return [it.outputs(own, grid) for it, own in zip(channels, found, strict=True)]


class Decomposition(Application):
    """Gives the `Components` in place of the image, by their names and in the image's units."""

    def outputs(self, channels: Sequence[ChannelTile]) -> list[dict[str, Pixels]]:
        grid, found = scene_estimates(channels)
        return [it.decomposed(own, grid)._asdict() for it, own in zip(channels, found, strict=True)]


class Residuals(Application):
    """Gives (data - prediction) / noise in place of the image.

    The tile is restored again, past the image's borders and under its blank pixels. Light from
    there reaches the pixels in view, and the stored result does not hold it.
    """

    def outputs(self, channels: Sequence[ChannelTile]) -> list[dict[str, Pixels]]:
        restored = ((channel.restoration(), channel.recipe.model.noise) for channel in channels)
        return [{IMAGE: it.residual / it.noise_variance(noise) ** 0.5} for it, noise in restored]


def scene_estimates(
    channels: Sequence[ChannelTile],
) -> tuple[OutputGrid, list[SceneEstimate | None]]:
    """That of each channel on one grid, or None where there is nothing to restore."""
    needs = [(channel.recipe.margin, channel.recipe.context) for channel in channels]
    grid = OutputGrid.around(channels[0].tile.padding, *np.max(needs, axis=0).tolist())
    estimates = {
        number: grid.estimate(restorer, channel.tile, channel.recipe.model)
        for number, channel in enumerate(channels)
        if (restorer := channel.recipe.restorer) and not channel.flags.all()
    }
    if len(estimates) > 1:
        moves = [channels[number].resampling(grid) for number in estimates]
        ways = [(it, it.inverse()) if it else (in_place, in_place) for it in moves]
        estimates = dict(zip(estimates, with_one_shape([*estimates.values()], ways), strict=True))
    return grid, [estimates.get(number) for number in range(len(channels))]
