"""A recipe for a whole image, and its application."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_surelet.errors import InputError
from napari_surelet.inputs.image import resolve_image
from napari_surelet.inputs.values import Delivery, resolve_delivery
from napari_surelet.noise import hot, measure_transfer
from napari_surelet.recipe import stored
from napari_surelet.recipe.channel import Channel
from napari_surelet.recipe.findings import PerChannel, warn_if_doubtful
from napari_surelet.recipe.result import Result
from napari_surelet.tiling import ImageSource, Progress, TiledImage, plan
from napari_surelet.tiling.sampling import central_patch

# Another image fits a recipe while its noise deviation and its pixel size are within these ratios.
OTHER_NOISE, OTHER_PIXEL_SIZE = 1.5, 1.02
# With fewer independent values than this, an image's noise is not judged.
FEWEST_VALUES = 50


@dataclass(frozen=True, repr=False)
class Recipe(PerChannel[Channel]):
    """All that is needed to restore an image: applying it estimates and fits nothing.

    Attributes
    ----------
    axes
        Of the image that it was fitted to.
    space
        The axes that are restored together, in the order of each PSF's axes.
    pixel_size
        Along those axes, if it was known.
    boundary
        How the borders of the image are treated.
    channels
        The PSF, noise, risk and notes of each channel.
    """

    axes: str
    space: str
    pixel_size: tuple[float, ...] | None
    boundary: str
    channels: tuple[Channel, ...]

    def apply(
        self,
        image: Any,
        *,
        axes: str | None = None,
        pixel_size: Any = None,
        mask: Any = None,
        variance: Any = None,
        tile_shape: Any = None,
        memory: int | str | None = None,
        lazy: bool = False,
        progress: Progress | None = None,
    ) -> Result:
        """Restore another image with the same PSF, noise model and weights.

        The arguments are those of `deconvolve`. `axes` defaults to the recipe's where the image has
        as many dimensions. The result is marked unreliable if the image's noise or pixel size is
        unlike that of the image which the recipe was fitted to.
        """
        if axes is None and len(getattr(image, "shape", ())) == len(self.axes):
            axes = self.axes
        source = resolve_image(
            image,
            axes=axes,
            psf_ndim=len(self.space),
            by_plane="Z" not in self.space,
            pixel_size=pixel_size,
            mask=mask,
            variance=variance,
        )
        layout = source.layout
        if (layout.space, layout.channels) != (self.space, len(self.channels)):
            raise InputError(
                f'the recipe is for {len(self.channels)} channel(s) of "{self.space}" but the '
                f'image has {layout.channels} of "{layout.space}"; check axes, or fit a new recipe'
            )
        delivery = resolve_delivery(layout, tile_shape, memory, lazy, progress)
        channels = tuple(self._checked(number, source) for number in range(layout.channels))
        result = applied(self, source, delivery)
        warn_if_doubtful(channels)
        return replace(result, channels=channels)

    def to_json(self) -> str:
        """The recipe as text, which every later release reads."""
        return stored.dumps(self)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Recipe":
        """The recipe that `to_json` wrote."""
        return cls(**stored.loads(text))

    def _checked(self, number: int, source: ImageSource) -> Channel:
        """A channel, with doubts added where the image is unlike the recipe's."""
        channel, doubts = self.channels[number], []
        treatment, raw = channel._treatment, central_patch(source, number)
        bad = treatment.defects.flags(raw.values, raw.mask) != 0
        pixels = treatment.units.working(raw.values, bad)
        pixels.reshape(-1)[hot.suspects(pixels)] = np.nan
        transfer = measure_transfer([pixels])
        ratio = transfer.excess_over(treatment.units.working_noise(channel.noise))
        ratio = math.sqrt(ratio / channel._fine_noise)
        if transfer.counts.sum() > FEWEST_VALUES and not 1 / OTHER_NOISE < ratio < OTHER_NOISE:
            doubts.append(
                f"The noise is {ratio:.2g} times as strong as the recipe expects; "
                "fit a recipe to an image taken with the same settings."
            )
        ours, theirs = self.pixel_size, source.pixel_size
        if ours and theirs and not np.allclose(theirs, ours, rtol=OTHER_PIXEL_SIZE - 1, atol=0):
            doubts.append(
                f"The pixel size is {_sizes(theirs)} and the recipe's is {_sizes(ours)}, so its "
                "PSF has the wrong width; fit a recipe to an image with these pixels."
            )
        reliable = channel.reliable and not doubts
        return replace(channel, reliable=reliable, notes=(*channel.notes, *doubts))

    def __repr__(self) -> str:
        return f"Recipe(axes={self.axes!r}, boundary={self.boundary!r}, channels={self.channels!r})"


def applied(recipe: Recipe, source: ImageSource, delivery: Delivery) -> Result:
    """The result of a recipe on an image that suits it: lazy if asked, or if the image is."""
    treatments = [channel._treatment for channel in recipe.channels]
    halo = tuple(np.max([treatment.halo for treatment in treatments], axis=0).tolist())
    cost = max(treatment.bytes_per_pixel for treatment in treatments)
    tiles = plan(
        source.layout.extent, halo, recipe.boundary, cost, delivery.tile_shape, delivery.memory
    )
    tiled = TiledImage(source, treatments, tiles, recipe.boundary)
    if delivery.lazy or source.lazy:
        return Result(source.remasked(tiled.lazily()), recipe, recipe.channels, None, tiled)
    return Result(None, recipe, recipe.channels, None, tiled).compute(delivery.progress)


def _sizes(sizes: tuple[float, ...]) -> str:
    return " × ".join(f"{size:.4g}" for size in sizes)
