"""A varying PSF for a method that takes one PSF: the image is restored cell by cell.

The cells are tied to the image and not to its tiles. Each is matched to one PSF and restored with
that, and neighbours fade into each other.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels, Shape, extent, shifted_region
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import VaryingPSF, at_centre, change_along
from napari_surelet.restore import ForwardModel, NormalizedTile, resolution
from napari_surelet.restore.matching import Matching, supports
from napari_surelet.restore.method import Description, Explained, Filtering
from napari_surelet.tiling.geometry import inner_tile

# Cells are so small that the PSF changes by this much across each, as `change_along` measures it,
# but no smaller than so many halos. Those then take less than twice the cells' own time.
MOST_CHANGE, LEAST_SIDE = 0.2, 6.5
# In pixels, the width over which two cells fade into each other.
FADE = 10


class Cell(NamedTuple):
    matching: Matching
    model: ForwardModel
    method: Filtering

    def explained(self, tile: NormalizedTile) -> tuple[Pixels, Pixels]:
        padding, blur = tile.padding, replace(self.model.blur, restrained=True)
        scene = self.method.scene(self.matching.matched(tile, blur))
        spectrum = resolution.undone(fourier.forward(scene), padding.shape, self.method.finest)
        blurred = self.matching.filtered(partial(np.multiply, spectrum), padding, padding.core)
        return scene[padding.core], blurred


class CellByCell:
    """A `TileMethod`, from one that `build` makes for the model of each cell."""

    def __init__(
        self, psf: VaryingPSF, model: ForwardModel, build: Callable[[ForwardModel], Filtering]
    ) -> None:
        def local(own: PSF) -> ForwardModel:
            return replace(model, blur=replace(model.blur, psf=own))

        self.central = build(local(at_centre(psf)))
        self.edges = [_edges(psf, *each) for each in enumerate(self.central.halo)]
        self.cells: dict[Shape, Cell] = {}
        for index in np.ndindex(*(len(edges) - 1 for edges in self.edges)):
            box = [edges[at : at + 2] for edges, at in zip(self.edges, index, strict=True)]
            matching = Matching.within(psf, np.array(box))
            self.cells[index] = Cell(matching, own := local(matching.common), build(own))
        methods = [cell.method for cell in self.cells.values()]
        self.halo: Shape = tuple(np.max([it.halo for it in methods], axis=0).tolist())
        self.gap = max(it.gap for it in methods)
        self.bytes_per_pixel = max(it.bytes_per_pixel for it in methods)
        self.finest = self.central.finest

    def describe(self) -> Description:
        own, cells = self.central.describe(), " × ".join(str(len(it) - 1) for it in self.edges)
        step = (
            f"The field was restored in {cells} overlapping cells, in each of which a linear "
            "filter first matched the local PSFs to a common one."
        )
        return own._replace(steps=[step, *own.steps])

    def explained(self, tile: NormalizedTile) -> Explained:
        padding = tile.padding
        totals = np.zeros((2, *extent(padding.core)), np.float32)
        places = (np.r_[part] for part in shifted_region(padding.core, padding.origin))
        for parts in itertools.product(*map(_shares, self.edges, places)):
            index, region, shares = zip(*parts, strict=True)
            cell, first = self.cells[index], [part.start for part in padding.core_in_window]
            core, reach = shifted_region(region, first), (cell.method.halo, cell.method.gap)
            reads, inner = inner_tile(padding, tile.pixels.shape, core, *reach)
            lines, maps = np.ix_(*reads), (tile.variance, tile.least)
            variance, least = (None if it is None else it[lines] for it in maps)
            least = None if least is None or np.isnan(least).all() else least
            results = cell.explained(NormalizedTile(tile.pixels[lines], variance, inner, least))
            totals[:, *region] += reduce(np.multiply.outer, shares) * np.array(results)
        return Explained(tile, *totals)


def _edges(psf: VaryingPSF, axis: int, halo: int) -> Floats:
    """Of the cells along an axis. The outermost cells go on beyond theirs."""
    first, last = psf.nodes[axis][0], psf.nodes[axis][-1]
    wanted = math.ceil(change_along(psf, axis, (first, last)) / MOST_CHANGE)
    room = int((last - first + 1) / max(LEAST_SIDE * halo, FADE))
    return np.linspace(first, last, max(min(wanted, room), 1) + 1)


def _shares(edges: Floats, places: Floats) -> Iterator[tuple[int, slice, Pixels]]:
    """Each cell that has a share of some of the places along an axis, those, and its shares."""
    past = np.clip((places - np.r_[-np.inf, edges[1:-1], np.inf][:, None]) / FADE + 0.5, 0, 1)
    return supports(-np.diff(past, axis=0))
