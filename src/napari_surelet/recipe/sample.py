"""The patches of a sample, read again with the halo that a method's fit needs."""

from collections.abc import Sequence
from functools import cache

from napari_surelet.estimate.field.survey import FieldView
from napari_surelet.numerics import arrays
from napari_surelet.numerics.arrays import Region, Shape
from napari_surelet.recipe.restorer import TileRestorer
from napari_surelet.restore import NormalizedTile, Padding
from napari_surelet.tiling import RawTile, Sample, tile_at
from napari_surelet.tiling.layout import Position
from napari_surelet.tiling.sampling import enlarged

# The halo of a patch is at most one part in this many of its side. A wider one would cost more
# than the patch, whose own borders are inferred well enough.
HALO_SHARE = 12


class FitSample:
    """A `SampleReader`. Halos that come to the same share their tiles."""

    def __init__(
        self, view: FieldView, sample: Sample, boundary: str, restorer: TileRestorer
    ) -> None:
        self.view, self.boundary, self.restorer = view, boundary, restorer
        self.extent, self.patches = view.source.layout.extent, cache(sample.for_fitting)
        self._tiles: dict[tuple[Shape, bool, Shape], list[NormalizedTile]] = {}

    def __call__(self, halo: Shape, generous: bool, zoom: Shape = (), /) -> list[NormalizedTile]:
        regions = enlarged(self.patches(generous), zoom, self.extent)
        key = self._capped(halo, regions[0][1]), generous, zoom
        if key not in self._tiles:
            self._tiles[key] = [
                self.restorer.normalized(*it)[0] for it in self._read(regions, halo)
            ]
        return self._tiles[key]

    def first(self, halo: Shape) -> tuple[RawTile, Padding]:
        """The strongest patch as it was stored."""
        patch = self.patches(False)[0]
        return self._read([(patch.position, patch.region)], halo)[0]

    def _capped(self, halo: Shape, region: Region) -> Shape:
        axes = zip(halo, arrays.extent(region), self.extent, strict=True)
        return tuple(h if side == size else min(h, side // HALO_SHARE) for h, side, size in axes)

    def _read(
        self, regions: Sequence[tuple[Position, Region]], halo: Shape
    ) -> list[tuple[RawTile, Padding]]:
        halo = self._capped(halo, regions[0][1])
        places = [(at, tile_at(region, self.extent, halo, self.boundary)) for at, region in regions]
        raws = self.view.source.read([(at, tile.runs) for at, tile in places])
        pairs = zip(raws, places, strict=True)
        return [(raw, tile.padding.moved(self.view.corner)) for raw, (_, tile) in pairs]
