"""The patches of a sample, read again with the halo that a method's fit needs."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from napari_surelet.estimate.patches import FieldView
from napari_surelet.imaging.tiles import tile_at
from napari_surelet.numerics.arrays import Region, Shape, extent
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import local_to
from napari_surelet.recipe.channel_tile import ChannelTile
from napari_surelet.recipe.parameters import ChannelRecipe, with_neighbours
from napari_surelet.restore.tile import NormalizedTile
from napari_surelet.tiling import Position
from napari_surelet.tiling.sampling import enlarged

# The halo of a patch is at most a twelfth of its side. A wider one would cost more than the patch,
# whose own borders are inferred well enough.
HALO_SHARE = 12
# Under a varying PSF: the share of the sample with the most contrast, and the share of that whose
# PSF is nearest to the usual one.
WITH_SIGNAL, TYPICAL = 0.75, 1 / 3


class FitSample:
    """A `SampleReader`. Halos that come to the same share their tiles."""

    def __init__(self, view: FieldView, boundary: str, recipe: ChannelRecipe) -> None:
        self.view, self.boundary, self.recipe = view, boundary, recipe
        self.extent, self.patches = view.source.layout.extent, cache(view.sample.for_fitting)
        self._tiles: dict[tuple[Shape, bool, Shape], list[NormalizedTile]] = {}

    def __call__(
        self, halo: Shape, generous: bool = False, zoom: Shape = (), /
    ) -> list[NormalizedTile]:
        places = enlarged(self.patches(generous), zoom, self.extent)
        key = self._capped(halo, places[0][1]), generous, zoom
        if key not in self._tiles:
            self._tiles[key] = [channel.tile for channel in self._read(self.recipe, places, halo)]
        return self._tiles[key]

    def first(self, recipe: ChannelRecipe) -> ChannelTile:
        """The patch with the most contrast, for the fitted recipe."""
        patch = self.patches(False)[0]
        return self._read(recipe, [(patch.position, patch.region)], recipe.halo)[0]

    def typical(self) -> tuple["FitSample", PSF]:
        """The parts where a varying PSF is most nearly its usual one, and that PSF."""
        view, parts = self.view, self.view.sample.parts()
        parts = parts[: math.ceil(len(parts) * WITH_SIGNAL)]
        middles = ([(side.start + side.stop - 1) / 2 for side in part.region] for part in parts)
        psfs = [local_to(self.recipe.model.blur.psf, np.add(view.corner, at)) for at in middles]
        widths = np.log([psf.fwhm for psf in psfs])
        usual = np.argsort(widths.sum(axis=1))[len(parts) // 2]
        nearest = np.argsort(abs(widths - widths[usual]).sum(axis=1), kind="stable")
        kept = sorted(nearest[: math.ceil(len(parts) * TYPICAL)].tolist())
        sample = replace(view.sample, patches=[parts[at] for at in kept])
        return FitSample(replace(view, sample=sample), self.boundary, self.recipe), psfs[usual]

    def _capped(self, halo: Shape, region: Region) -> Shape:
        axes = zip(halo, extent(region), self.extent, strict=True)
        return tuple(n if side == size else min(n, side // HALO_SHARE) for n, side, size in axes)

    def _read(
        self, recipe: ChannelRecipe, places: list[tuple[Position, Region]], halo: Shape
    ) -> list[ChannelTile]:
        halo = self._capped(halo, places[0][1])
        tiles = [(at, tile_at(region, self.extent, halo, self.boundary)) for at, region in places]
        source = with_neighbours(self.view.source, [recipe])
        raws = source.read([(at, tile.runs) for at, tile in tiles])
        paddings = (tile.padding.moved(self.view.corner) for _, tile in tiles)
        return [ChannelTile.of(recipe, *pair) for pair in zip(raws, paddings, strict=True)]
