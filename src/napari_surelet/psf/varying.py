"""A PSF that changes over the field or with depth."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from napari_surelet.errors import Fault, invalid
from napari_surelet.metadata.units import sizes_text
from napari_surelet.numerics.arrays import Floats, Pixels, Shape
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF, Frozen, UniformPSF, as_coordinates, normalised, stacked

Nodes: TypeAlias = tuple[tuple[float, ...], ...]
"""For each axis, the rising coordinates of a grid."""

# The most PSFs in a grid, and the farthest position in pixels.
MOST_PSFS, FARTHEST = 1024, 1e12
# In pixels. Positions that differ by less along an axis are in one row of the grid.
SAME_ROW = 0.5
# Where one node has this share of the mixture, its model is used as it is.
AT_NODE = 0.995


@dataclass(frozen=True, init=False, repr=False)
class VaryingPSF(Frozen):
    """PSFs at the nodes of a grid, mixed linearly between them and held beyond them.

    Its `fwhm`, its `kernel` and any field of its models are those at the centre.

    Parameters
    ----------
    psfs
        Models, or arrays with their axes in ZYX order.
    positions
        Where each one holds, in pixels along the spatial axes in ZYX order. They may come in any
        order and be unevenly spaced, but must fill a grid. Along an axis where they are all the
        same, the PSF does not change.

    Attributes
    ----------
    nodes
        The coordinates of the grid along each axis.
    psfs
        The PSF at each node, with the last axis running fastest.
    extent
        The shape of the plane or stack that it was measured on, or None.

    Examples
    --------
    >>> import napari_surelet as sl
    >>> tilted = sl.VaryingPSF([sl.Gaussian(3), sl.Gaussian(4)], [(0, 0), (0, 511)])
    >>> tilted.at((200, 511))
    Gaussian(fwhm=4.0)
    """

    nodes: Nodes
    psfs: tuple[PSF, ...]
    extent: Shape | None
    notes: tuple[str, ...] = field(compare=False)

    def __init__(self, psfs: Sequence[Any], positions: ArrayLike) -> None:
        nodes, order = _grid(positions, len(psfs) if hasattr(psfs, "__len__") else 0)
        models = tuple(_model(psfs[index]) for index in order)
        notes = dict.fromkeys(note for model in models for note in getattr(model, "notes", ()))
        self._set(nodes=nodes, psfs=models, extent=None, notes=tuple(notes))

    @property
    def fwhm(self) -> tuple[float, ...]:
        """Extent in pixels, along each axis, of the part above half the peak, at the centre."""
        return self._centre.fwhm

    def kernel(self) -> Floats:
        """The PSF at the centre as an array: odd-sized, centred and summing to 1."""
        return self._centre.kernel()

    def at(self, position: ArrayLike) -> PSF:
        """The PSF at a position, in pixels along the spatial axes in ZYX order."""
        ndim = len(self.nodes)
        wanted = f"{ndim} coordinates in pixels, along {'ZYX'[-ndim:]}"
        place = np.atleast_1d(as_coordinates("position", position, wanted))
        if place.shape != (ndim,):
            raise invalid("position", position, wanted)
        shares = reduce(np.multiply.outer, map(tents, self.nodes, place)).ravel()
        if shares.max() > AT_NODE:
            return self.psfs[int(shares.argmax())]
        used = np.flatnonzero(shares)
        return Measured.from_kernel(normalised(np.tensordot(shares[used], self._kernels[used], 1)))

    def resolve(self, ndim: int, pixel_size: tuple[float, ...] | None) -> "VaryingPSF":
        """For an image with `ndim` spatial axes. If its kernels are resampled, so is the grid."""
        if ndim != len(self.nodes):
            text = "psf has positions along {count} axes but the image has {ndim} spatial axes; "
            text += "pass {ndim} coordinates for each, or change {axes}"
            raise Fault.MISMATCH.naming(text, count=len(self.nodes), ndim=ndim)

        def resolved(psf: Any) -> PSF:
            if not isinstance(model := psf.resolve(ndim, pixel_size), PSF):
                raise invalid("psfs", psf, "models that leave nothing to estimate")
            return model

        first, zoom = self.psfs[0], np.ones(ndim)
        if isinstance(first, Measured) and first.pixel_size:
            new_size = first.resolve(ndim, pixel_size).pixel_size
            zoom = np.divide(first.pixel_size[-ndim:], new_size or 1)
        return cast(VaryingPSF, mapped(self, resolved, zoom))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "psfs" not in vars(self):
            raise AttributeError(name)
        return getattr(self._centre, name)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached kernels."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __repr__(self) -> str:
        return f"VaryingPSF(grid={grid_shape(self)}, fwhm={range_text(self)})"

    @cached_property
    def _centre(self) -> PSF:
        return self.at([(along[0] + along[-1]) / 2 for along in self.nodes])

    @cached_property
    def _kernels(self) -> Pixels:
        return stacked([psf.kernel() for psf in self.psfs])

    @cached_property
    def _changes(self) -> list[Floats]:
        """Along each axis, the running sum of the largest `difference` between neighbours."""
        numbers, changes = np.arange(len(self.psfs)).reshape(grid_shape(self)), []
        for axis, count in enumerate(numbers.shape):
            rows = np.moveaxis(numbers, axis, 0).reshape(count, -1)
            pairs = ((self._kernels[a], self._kernels[b]) for a, b in itertools.pairwise(rows))
            changes.append(np.cumsum([0, *(max(map(difference, *pair)) for pair in pairs)]))
        return changes


def on_grid(
    nodes: Nodes, psfs: Sequence[PSF], extent: Shape | None, notes: Sequence[str] = ()
) -> VaryingPSF:
    """From a PSF for each node, with the last axis running fastest. Nothing is checked."""
    return VaryingPSF._of(nodes=nodes, psfs=tuple(psfs), extent=extent, notes=tuple(notes))


def tents(nodes: Sequence[float], places: ArrayLike) -> Floats:
    """The weights of linear interpolation along one axis: a row for each node, at `places`."""
    return np.array(
        [np.interp(np.asarray(places, float), nodes, row) for row in np.eye(len(nodes))]
    )


def grid_shape(psf: VaryingPSF) -> Shape:
    """The number of nodes along each axis."""
    return tuple(map(len, psf.nodes))


def local_psfs(psf: PSF) -> tuple[PSF, ...]:
    """The PSF at each node, or the only one."""
    return psf.psfs if isinstance(psf, VaryingPSF) else (psf,)


def local_kernels(psf: PSF) -> Floats | Pixels:
    """Their kernels, along a first axis."""
    return psf._kernels if isinstance(psf, VaryingPSF) else psf.kernel()[None]


def at_centre(psf: PSF) -> PSF:
    """The PSF at the centre of the field, or the only one."""
    return psf._centre if isinstance(psf, VaryingPSF) else psf


def local_to(psf: PSF, position: ArrayLike) -> PSF:
    """The PSF at a position, whatever its kind."""
    return psf.at(position) if isinstance(psf, VaryingPSF) else psf


def sharpest(psf: PSF) -> PSF:
    """The narrowest of the local PSFs."""
    return min(local_psfs(psf), key=lambda each: math.prod(each.fwhm))


def width_range(psf: PSF) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The least and the greatest FWHM along each axis."""
    widths = np.array([each.fwhm for each in local_psfs(psf)])
    return tuple(widths.min(axis=0).tolist()), tuple(widths.max(axis=0).tolist())


def range_text(psf: PSF, zoom: float = 1) -> str:
    """The range of the FWHM as text without a unit, or the widths of a uniform PSF."""
    return " to ".join(dict.fromkeys(map(sizes_text, np.multiply(width_range(psf), zoom))))


def mapped(psf: PSF, change: Callable[[Any], PSF], zoom: ArrayLike = 1.0) -> PSF:
    """Apply `change` to the PSF at each node, and move the nodes to `zoom` times the pixels."""
    if not isinstance(psf, VaryingPSF):
        return change(psf)
    factors = np.broadcast_to(zoom, len(psf.nodes)).tolist()
    pairs = zip(psf.nodes, factors, strict=True)
    nodes = tuple(tuple((at + 0.5) * factor - 0.5 for at in along) for along, factor in pairs)
    extent = psf.extent and tuple(map(round, np.multiply(psf.extent, factors).tolist()))
    return on_grid(nodes, list(map(change, psf.psfs)), extent, psf.notes)


def change_along(psf: VaryingPSF, axis: int, ends: ArrayLike) -> float:
    """The most that the PSF changes between two places on an axis, as a sum of `difference`s."""
    first, last = np.interp(np.asarray(ends, float), psf.nodes[axis], psf._changes[axis]).tolist()
    return float(last - first)


def difference(first: Pixels, second: Pixels) -> float:
    """The relative distance of two kernels. A Gaussian 10 % wider in Y and X gives 0.13."""
    return float(2 * np.linalg.norm(first - second) / np.linalg.norm(first + second))


def _model(psf: Any) -> PSF:
    if isinstance(psf, str | type | VaryingPSF):
        raise invalid("psfs", psf, "a model such as Gaussian(fwhm=3), or an array, for each node")
    if isinstance(psf, UniformPSF):
        return cast(PSF, psf)
    return Measured(psf.kernel(), background=0) if isinstance(psf, PSF) else Measured(psf)


def _grid(positions: ArrayLike, count: int) -> tuple[Nodes, list[int]]:
    """The nodes, and for each the index of its position."""
    wanted = "a row of 1 to 3 coordinates in pixels for each PSF"
    if count > MOST_PSFS:
        raise Fault.OVER_LIMIT(f"psfs has {count} PSFs, over the limit of {MOST_PSFS}; pass fewer")
    points = as_coordinates("positions", positions, wanted)
    if points.ndim != 2 or not 0 < points.shape[1] <= 3 or not (abs(points) < FARTHEST).all():
        raise invalid("positions", positions, wanted)
    if len(points) != count or not count:
        raise Fault.MISMATCH(f"there are {count} psfs and {len(points)} positions; pass {wanted}")
    nodes, indices = [], []
    for along in points.T:
        rising = np.sort(along)
        rows = np.split(rising, np.flatnonzero(np.diff(rising) >= SAME_ROW) + 1)
        nodes.append(tuple(float(np.median(row)) for row in rows))
        indices.append(np.searchsorted([row[-1] for row in rows], along).tolist())
    position_at = {node: index for index, node in enumerate(zip(*indices, strict=True))}
    shape = tuple(map(len, nodes))
    if not len(position_at) == count == math.prod(shape):
        raise Fault.MISMATCH(
            f"the {count} positions span a grid of {' × '.join(map(str, shape))}, and do not fill "
            "it; pass one PSF for each crossing of the rows and columns"
        )
    return tuple(nodes), [position_at[node] for node in itertools.product(*map(range, shape))]
