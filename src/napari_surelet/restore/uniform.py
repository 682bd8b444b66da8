"""The base of methods that restore a periodic array under one PSF.

Under a varying PSF such a method runs cell by cell. The cells are tied to the image and not to its
tiles. In each, a filter that changes from pixel to pixel matches the local PSFs to a common one.
Neighbouring cells fade into each other.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, reduce
from operator import itemgetter
from typing import Any, NamedTuple, Self

import numpy as np

from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.tiles import inner_tile
from napari_surelet.imaging.varying import Modes
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels, Response, Shape, extent, shifted_region
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import VaryingPSF, at_centre, change_along
from napari_surelet.restore.method import (
    Description,
    FitContext,
    MethodFit,
    Restoration,
    TileMethod,
)
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.output.resolution import unsmoothing
from napari_surelet.restore.tile import NormalizedTile, PaddedTile

# The PSF changes by this much across a cell, as `change_along` measures it. No cell is under so
# many halos wide, so that the halos take less than twice the cells' own time.
MOST_CHANGE, LEAST_SIDE = 0.2, 6.5
# In pixels, the width over which two cells fade into each other.
FADE = 10
# The change of the PSF between the nodes at which a cell has a matching filter.
NODE_CHANGE = 0.15
# That filter changes no frequency by more than so many times itself, and leaves alone those that
# the local PSF passes less well than this.
MOST_GAIN, LEAST_RESPONSE = 2.0, 0.02
# The common PSF has at most this many times the energy of the softest, and so is at most a tenth
# narrower. Beyond that, the filter turns noise and errors of the PSF into specks.
MOST_ENERGY = 1.2
# The places that are tried for the common PSF, from the middle of the cell to its softest node.
TRIES = 9


class UniformMethod(ABC):
    """A `Method` and its `TileMethod`. A subclass is made from a model and its parameters."""

    model: ImageModel
    finest: tuple[float, ...]
    gap: int

    @property
    @abstractmethod
    def halo(self) -> Shape: ...
    @property
    @abstractmethod
    def bytes_per_pixel(self) -> int: ...
    @abstractmethod
    def describe(self) -> Description: ...

    @classmethod
    @abstractmethod
    def fit_uniform(cls, context: FitContext) -> MethodFit:
        """Choose the parameters for one PSF."""

    @abstractmethod
    def scene(self, tile: NormalizedTile) -> Pixels:
        """The restoration of the tile's whole periodic array."""

    @classmethod
    def fit(cls, context: FitContext) -> MethodFit:
        """A varying PSF is fitted where it is typical."""
        if context.typical is None:
            return cls.fit_uniform(context)
        tiles, psf = context.typical()
        model = replace(context.model, blur=Blur(psf))
        fit = cls.fit_uniform(replace(context, tiles=tiles, model=model))
        return fit._replace(restoration=None)

    @classmethod
    def build(cls, model: ImageModel, parameters: Any) -> TileMethod:
        kind: Callable[..., UniformMethod] = cls
        if isinstance(psf := model.blur.psf, VaryingPSF):
            return CellByCell(psf, lambda own: kind(replace(model, blur=Blur(own)), parameters))
        return kind(model, parameters)

    def restore(self, tile: NormalizedTile) -> Restoration:
        return restoration_of(tile, self.scene(tile), self.model.blur, self.finest)


def restoration_of(
    tile: NormalizedTile, scene: Pixels, blur: Blur, finest: tuple[float, ...]
) -> Restoration:
    """From a scene on the tile's whole periodic array, which is blurred by `finest` already."""
    core = tile.padding.core
    if not any(finest):
        return Restoration(tile, scene[core], blur.forward(scene)[core])
    predicted = fourier.low_passed(scene, _remaining_blur(blur, finest, scene.shape))
    return Restoration(tile, scene[core], predicted[core])


@lru_cache(maxsize=4)
def _remaining_blur(blur: Blur, finest: tuple[float, ...], shape: Shape) -> Response:
    return fourier.passband(blur.otf(shape) * unsmoothing(shape, finest))


class Cell(NamedTuple):
    """The local PSFs of a box, and the method for the one that they are matched to."""

    modes: Modes
    method: UniformMethod

    @classmethod
    def within(cls, psf: VaryingPSF, box: Floats, build: Callable[[PSF], UniformMethod]) -> Self:
        """`box` has the two ends of each axis."""
        nodes = tuple(
            tuple(
                np.linspace(
                    start, stop, math.ceil(change_along(psf, axis, (start, stop)) / NODE_CHANGE) + 1
                )
            )
            for axis, (start, stop) in enumerate(box)
        )
        modes = Modes.at_nodes(psf, nodes)
        energies = (np.sum(kernel**2) for kernel in modes.kernels)
        least, softest = min(zip(energies, itertools.product(*nodes), strict=True))
        tried = map(psf.at, np.linspace(box.mean(axis=1), softest, TRIES))
        return cls(modes, build(next(it for it in tried if Blur(it).energy <= MOST_ENERGY * least)))

    def restore(self, tile: NormalizedTile) -> tuple[Pixels, Pixels]:
        """The scene and its prediction, on the tile's core."""
        padding, scene = tile.padding, self.method.scene(self._matched(tile))
        sharpening = unsmoothing(padding.shape, self.method.finest)
        predicted = self.modes.periodic(padding, lambda otf: otf * sharpening).forward(scene)
        return scene[padding.core], predicted[padding.core]

    def _matched(self, tile: NormalizedTile) -> NormalizedTile:
        """The tile as the common PSF would show it."""
        padding, model = tile.padding, replace(self.method.model, restrained=True)

        def correction(otf: Response) -> Response:
            # The limit on the gain has no corner, which would ring far around a bright star.
            lacking = model.blur.otf(padding.shape) - otf
            power = abs(otf) ** 2 + (abs(lacking) / (2 * MOST_GAIN)) ** 2 + LEAST_RESPONSE**2
            return np.asarray(lacking.conj() * otf / power)

        # The adjoint filters first and weights afterwards, so each pixel gets its own filter.
        change = self.modes.periodic(padding, correction).adjoint(
            PaddedTile.around(tile, model).pixels
        )
        return replace(tile, pixels=tile.pixels + padding.under_window(change))


class CellByCell:
    """A `TileMethod`, from the one that `build` makes for the common PSF of each cell."""

    def __init__(self, psf: VaryingPSF, build: Callable[[PSF], UniformMethod]) -> None:
        self.central = build(at_centre(psf))
        self.edges = [_edges(psf, axis, halo) for axis, halo in enumerate(self.central.halo)]
        self.cells: dict[Shape, Cell] = {}
        for index in np.ndindex(*(len(edges) - 1 for edges in self.edges)):
            box = [edges[at : at + 2] for edges, at in zip(self.edges, index, strict=True)]
            self.cells[index] = Cell.within(psf, np.array(box), build)
        methods = [cell.method for cell in self.cells.values()]
        self.halo: Shape = tuple(np.max([method.halo for method in methods], axis=0).tolist())
        self.gap = max(method.gap for method in methods)
        self.bytes_per_pixel = max(method.bytes_per_pixel for method in methods)
        self.finest = self.central.finest

    def describe(self) -> Description:
        central, cells = self.central.describe(), " × ".join(str(len(it) - 1) for it in self.edges)
        step = (
            f"The field was restored in {cells} overlapping cells, in each of which a linear "
            "filter first matched the local PSFs to a common one."
        )
        return central._replace(steps=[step, *central.steps])

    def restore(self, tile: NormalizedTile) -> Restoration:
        padding = tile.padding
        totals = np.zeros((2, *extent(padding.core)), np.float32)
        places = (np.r_[part] for part in shifted_region(padding.core, padding.origin))
        for parts in itertools.product(*map(_shares, self.edges, places)):
            index, region, shares = zip(*parts, strict=True)
            cell = self.cells[index]
            core = shifted_region(region, [part.start for part in padding.core_in_window])
            lines, inner = inner_tile(
                padding, tile.pixels.shape, core, cell.method.halo, cell.method.gap
            )
            results = cell.restore(tile.cut(itemgetter(lines), inner))
            totals[:, *region] += reduce(np.multiply.outer, shares) * np.array(results)
        return Restoration(tile, *totals)


def _edges(psf: VaryingPSF, axis: int, halo: int) -> Floats:
    """Of the cells along an axis. The outermost cells go on beyond theirs."""
    first, last = psf.nodes[axis][0], psf.nodes[axis][-1]
    wanted = math.ceil(change_along(psf, axis, (first, last)) / MOST_CHANGE)
    room = int((last - first + 1) / max(LEAST_SIDE * halo, FADE))
    return np.linspace(first, last, max(min(wanted, room), 1) + 1)


def _shares(edges: Floats, places: Floats) -> Iterator[tuple[int, slice, Pixels]]:
    """Each cell that has a share of some of the places along an axis, those, and its shares."""
    past = np.clip((places - np.r_[-np.inf, edges[1:-1], np.inf][:, None]) / FADE + 0.5, 0, 1)
    for cell, shares in enumerate(-np.diff(past, axis=0).astype(np.float32)):
        if used := np.flatnonzero(shares).tolist():
            yield cell, slice(used[0], used[-1] + 1), shares[used]
