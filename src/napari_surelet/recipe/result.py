"""What a restoration returns."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_surelet.inputs.region import resolve_box
from napari_surelet.inputs.values import resolve_progress
from napari_surelet.noise import BadPixels
from napari_surelet.recipe.channel import Channel, Risk
from napari_surelet.recipe.findings import PerChannel
from napari_surelet.tiling import Progress, TiledImage
from napari_surelet.tiling.storing import check_target, store_tiles

if TYPE_CHECKING:
    from napari_surelet.recipe.recipe import Recipe


@dataclass(frozen=True, eq=False, repr=False)
class Result(PerChannel[Channel]):
    """A restored image and what was learnt about it.

    Attributes
    ----------
    image
        Float32, in the input's shape and units. It is a lazy dask array if the input was a dask or
        zarr array, or with ``lazy=True``.
    recipe
        All that is needed to treat another image alike.
    channels
        The PSF, noise, risk and notes of each channel.
    bad_pixels
        How many pixels were treated as missing data. None while the image is lazy.
    """

    image: Any
    recipe: "Recipe"
    channels: tuple[Channel, ...]
    bad_pixels: BadPixels | None
    _tiled: TiledImage | None

    @property
    def risk(self) -> Risk:
        """The estimated error of the only channel."""
        return self._only("risk").risk

    def compute(self, progress: Progress | None = None) -> "Result":
        """The same result with its image in memory.

        `progress` is called with ``(stage, done, total)``; raising from it cancels.
        """
        if self._tiled is None:
            return self
        source = self._tiled.source
        stored = self.store(np.empty(source.layout.shape, np.float32), progress)
        return replace(stored, image=source.remasked(stored.image))

    def part(self, index: Any) -> Any:
        """``image[index]`` in memory, restoring only those pixels if the image is lazy.

        `index` holds numbers, and slices without a step.
        """
        box = resolve_box("index", index, self.image.shape)
        pixels = np.asarray(self.image[box]) if self._tiled is None else self._tiled.part(box)
        parts = index if isinstance(index, tuple) else (index,)
        return pixels[tuple(slice(None) if isinstance(part, slice) else 0 for part in parts)]

    def store(self, target: Any, progress: Progress | None = None) -> "Result":
        """Write the image into an array, tile by tile, and return the result that holds that array.

        Parameters
        ----------
        target
            A float32 numpy or zarr array of the image's shape. Tiles are written at the same time,
            so a zarr array's chunks, or its shards, must divide ``image.chunksize``.
        progress
            As for `compute`.
        """
        if self._tiled is None:
            check_target(target, self.image.shape)
            target[...] = self.image[...]
            return replace(self, image=target)
        counts = store_tiles(self._tiled, target, resolve_progress(progress))
        return replace(self, image=target, bad_pixels=counts, _tiled=None)

    def __repr__(self) -> str:
        kind = "float32" if self._tiled is None else "lazy float32"
        found = f"{len(self.channels)} channels"
        if len(self.channels) == 1:
            found = f"psf={self.psf!r}, noise={self.noise!r}"
        return f"Result(image={kind} {self.image.shape}, {found}, reliable={self.reliable})"
