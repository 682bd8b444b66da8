"""A recipe on the tiles of an image: a pure function of the recipe, the tile and its position."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_surelet.noise import BadPixels, Flag
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.recipe.restorer import TileRestorer
from napari_surelet.restore import NormalizedTile, Padding
from napari_surelet.restore.colours import with_one_shape
from napari_surelet.restore.components import Components, Frame
from napari_surelet.tiling import RawTile
from napari_surelet.tiling.graph import IMAGE

# What each further colour of a tile keeps for each pixel.
COLOUR_BYTES = 45


class ChannelTile(NamedTuple):
    """One channel of a tile, as it was stored and in working units."""

    restorer: TileRestorer
    raw: RawTile
    tile: NormalizedTile
    window_flags: NDArray[np.uint8]

    @property
    def flags(self) -> NDArray[np.uint8]:
        """The `Flag` of each pixel of the core."""
        return self.window_flags[self.tile.padding.core_in_window]

    def finished(self, restored: Pixels | None) -> Pixels:
        """The core with its blank pixels and its padding. With None it passes unchanged."""
        recipe = self.restorer.recipe
        if restored is None:
            with np.errstate(over="ignore"):
                restored = self.raw.values[self.tile.padding.core_in_window].astype(np.float32)
        for flag, value in ((Flag.BLANK, np.nan), (Flag.PADDING, recipe.defects.padding)):
            if (where := self.flags == flag).any():
                restored[where] = value
        return np.maximum(restored, 0) if recipe.options["nonnegative"] else restored


@dataclass(frozen=True)
class Application:
    """Restores one channel or, along a first axis of the tile, the samples of a colour image."""

    restorers: tuple[TileRestorer, ...]

    @property
    def halo(self) -> Shape:
        return tuple(np.max([it.halo for it in self.restorers], axis=0).tolist())

    @property
    def gap(self) -> int:
        return max(it.gap for it in self.restorers)

    @property
    def bytes_per_pixel(self) -> int:
        more = COLOUR_BYTES * (len(self.restorers) - 1)
        return max(it.bytes_per_pixel for it in self.restorers) + more

    def __call__(self, raw: RawTile, padding: Padding) -> tuple[dict[str, Pixels], BadPixels]:
        pairs = zip(self.restorers, raw.samples(len(self.restorers)), strict=True)
        channels = [ChannelTile(it, own, *it.normalized(own, padding)) for it, own in pairs]
        first, *others = outputs = self.outputs(channels)
        if others:
            first = {name: np.stack([it[name] for it in outputs]) for name in first}
        return first, sum((BadPixels.count(it.flags) for it in channels), BadPixels())

    def outputs(self, channels: Sequence[ChannelTile]) -> list[dict[str, Pixels]]:
        """What is made of each channel."""
        return [{IMAGE: image} for image in images(channels)]


class Decomposition(Application):
    """Gives the `Components` in place of the image, by their names and in the image's units."""

    def outputs(self, channels: Sequence[ChannelTile]) -> list[dict[str, Pixels]]:
        frame, found = components(channels)
        outputs = []
        for channel, own in zip(channels, found, strict=True):
            units = channel.restorer.recipe.units
            scene = channel.finished(own and units.original(own.scene[frame.core]))
            others = [it[frame.core] for it in own[1:]] if own else [np.zeros_like(scene)] * 2
            scale = np.float32(units.scale) * (channel.flags != Flag.PADDING)
            outputs.append(Components(scene, *(scale * it for it in others))._asdict())
        return outputs


def images(channels: Sequence[ChannelTile]) -> list[Pixels]:
    """The restored core of each channel."""
    frame, found = components(channels)
    return [
        it.finished(own and it.restorer.shown(own)[frame.core])
        for it, own in zip(channels, found, strict=True)
    ]


def components(channels: Sequence[ChannelTile]) -> tuple[Frame, list[Components | None]]:
    """Those of each channel on one frame, or None where there is nothing to restore."""
    margin = np.max([it.restorer.margin for it in channels], axis=0).tolist()
    frame = Frame.around(channels[0].tile.padding, margin)
    restored = {
        number: frame.restored(method, it.tile, it.restorer.recipe.model)
        for number, it in enumerate(channels)
        if (method := it.restorer.method) and not it.flags.all()
    }
    if len(restored) > 1:
        restored = dict(zip(restored, with_one_shape(list(restored.values())), strict=True))
    return frame, [
        it.restorer.components(restored[number]) if number in restored else None
        for number, it in enumerate(channels)
    ]
