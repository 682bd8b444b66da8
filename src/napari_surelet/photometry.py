"""The flux of labelled objects in a restoration, with the error that noise gives it."""

import itertools
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import Fault, invalid
from napari_surelet.imaging.tiles import Tile
from napari_surelet.inputs.image import like_image
from napari_surelet.numerics.arrays import Floats
from napari_surelet.numerics.progress import Progress, resolve_progress
from napari_surelet.recipe import Result
from napari_surelet.recipe.channel_tile import HAZE
from napari_surelet.recipe.recipe import original_of, planned
from napari_surelet.recipe.uncertainty import Probed
from napari_surelet.tiling import ImageSource, Position
from napari_surelet.tiling.graph import IMAGE, TileFunction
from napari_surelet.tiling.runner import on_threads

STAGE = "Measuring"
# An error from so many probes is itself uncertain by 1 / sqrt(2 × their number).
PROBES, MOST_PROBES = 24, 1000
# In σ of the noise. A smaller probe overstates the errors of faint stars by half, as the
# network is rough on a small scale, and a larger one draws specks in the sky.
STEP = 0.7


@dataclass(frozen=True, eq=False)
class Fluxes:
    """What `measure_flux` found.

    The last axis of each array follows `labels`. Before it come the image's axes that are not
    restored together, such as T and C, in the image's order.

    Attributes
    ----------
    labels
        The labels other than 0, rising.
    flux
        The sum of the restored pixels of each object, background included.
    error
        The standard deviation that the noise gives that sum.
    area
        The number of pixels in the sum. Blank ones are left out.
    """

    labels: NDArray[Any]
    flux: Floats
    error: Floats
    area: NDArray[np.int64]


def measure_flux(
    image: Any,
    result: Result,
    labels: Any,
    *,
    probes: int = PROBES,
    axes: str | None = None,
    mask: Any = None,
    variance: Any = None,
    progress: Progress | None = None,
) -> Fluxes:
    """Sum a restoration over the objects of a label image, and find the error of each sum.

    Restored pixels are correlated, so their uncertainties do not add in quadrature. Here the tiles
    that hold an object are restored again with simulated noise added, once for each probe,
    and the error is the scatter of the sums. It leaves out the method's bias and any error of the
    PSF or of the outlines.

    Parameters
    ----------
    image
        What was restored.
    result
        From `deconvolve` or `Recipe.apply`. It may be lazy, and needs no `uncertainty`.
    labels
        Whole numbers, with 0 for no object, in the shape of the image or of a plane or stack.
    probes
        Each takes as long as one restoration. With the default, an error is good to 15 %.
    axes, mask, variance, progress
        As for `deconvolve`. By default the result's own.

    References
    ----------
    S. Ramani, T. Blu and M. Unser (2008), "Monte-Carlo SURE", doi:10.1109/TIP.2008.2001404, on
    probing a restoration with noise.

    Examples
    --------
    >>> import napari_surelet as sl
    >>> from skimage.measure import label
    >>> from napari_surelet.samples import star_field
    >>> image = star_field().observed
    >>> result = sl.deconvolve(image)
    >>> found = sl.measure_flux(image, result, label(result.image > 5000), probes=8)
    >>> bool((found.error < 0.1 * found.flux).all())
    True
    """
    if not isinstance(result, Result):
        raise invalid("result", result, "what deconvolve returned")
    if (
        isinstance(probes, bool)
        or not isinstance(probes, Integral)
        or not 2 <= probes <= MOST_PROBES
    ):
        raise invalid("probes", probes, f"a whole number from 2 to {MOST_PROBES}")
    source, _ = original_of(image, result, {"axes": axes, "mask": mask, "variance": variance})
    layout, report = source.layout, resolve_progress(progress)
    marks = like_image("labels", labels, layout)
    if marks is None or marks.dtype.kind not in "biu":
        own = getattr(marks, "dtype", None)
        raise Fault.INVALID(f"labels has the type {own}; pass whole numbers, with 0 for no object")
    kind = partial(Probed, count=probes, step=STEP)
    tiled = planned(result.recipe, source, kind, None, result.options)
    source, functions = tiled.source, tiled.functions
    objects = ImageSource.of([marks, None, None], layout := source.layout, None)
    places, done = list(tiled.tiles()), itertools.count(1)
    graph = {
        (tiled.token, number): (partial(_sums, source, objects, functions[at.channel], at, tile),)
        for number, (at, tile) in enumerate(places)
    }
    parts = on_threads(
        graph, list(graph), lambda _: report(STAGE, next(done), len(places)), tiled.plan.threads
    )

    names = np.unique(np.concatenate([own for own, _ in parts]))
    sides = [
        1 if axis in layout.space else size
        for axis, size in zip(layout.axes, layout.shape, strict=True)
    ]
    totals = np.zeros((*sides, len(names), probes + 2))
    for (position, _), (own, sums) in zip(places, parts, strict=True):
        if own.size:
            frame = layout.index(position, (slice(0, 1),) * len(layout.space))
            block = totals[frame]
            block[..., np.searchsorted(names, own), :] += sums.reshape(
                *block.shape[:-2], own.size, -1
            )
    totals = totals.squeeze(tuple(map(layout.axes.index, layout.space)))
    error = totals[..., 2:].std(axis=-1, ddof=1)
    return Fluxes(names, totals[..., 1], error, totals[..., 0].astype(np.int64))


def _sums(
    source: ImageSource, objects: ImageSource, function: TileFunction, at: Position, tile: Tile
) -> tuple[NDArray[Any], Floats]:
    """The labels in a tile, and for each a row of its area, its flux and the probes' responses.

    The samples of a colour each have their own rows.
    """
    marks = objects.read([(at, tuple((part,) for part in tile.core))])[0].values
    names, owners = np.unique(marks[inside := marks != 0], return_inverse=True)
    if not names.size:
        return names, np.zeros(0)
    outputs, _ = function(source.read([(at, tile.runs)])[0], tile.padding)
    image, _ = outputs.pop(IMAGE), outputs.pop(HAZE, None)
    known = np.isfinite(image[inside])
    columns = (np.where(known, it[inside], 0) for it in (image, *outputs.values()))
    samples = len(marks) if source.layout.colour else 1
    owners += np.nonzero(inside)[0] * names.size if samples > 1 else 0
    sums = np.array(
        [np.bincount(owners, it, samples * names.size) for it in (known, *columns)], float
    )
    return names, sums.T.reshape(samples, names.size, -1)
