"""Any method, on the mean of a frame and its neighbours in time.

The mean is restored with the variance that it has left. The residual is still the frame's own, so
its return gives the frame its own flux.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from napari_surelet.errors import Message
from napari_surelet.numerics.arrays import Shape
from napari_surelet.restore.method import (
    Description,
    FitContext,
    Method,
    MethodFit,
    Restoration,
    SampleReader,
    TileMethod,
)
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.papers.method import SURE
from napari_surelet.restore.tile import NormalizedTile
from napari_surelet.series.fusion import FRAMES, REACH, Frame, Fusion, steps_for
from napari_surelet.series.tolerance import fitted

# For each pixel of a tile: each neighbour as stored and in working units, and the mean.
BYTES = 2 * FRAMES * 10 + 20
# With more than this share of the variance left, the gain is under half a dB.
LITTLE_GAIN = 0.8
UNMATCHED = Message(
    "The frames' detail hardly matches that of their neighbours, so the result is nearly that of "
    "single frames.",
    "frames-unmatched",
)

REFERENCES = (
    "B. D. Lucas and T. Kanade, “An iterative image registration technique with an application to "
    "stereo vision”, International Joint Conference on Artificial Intelligence, 1981.",
)


class AcrossTime:
    """A `TileMethod`, from the one that `build` makes for the mean of the frames."""

    def __init__(
        self, fusion: Fusion, model: ImageModel, build: Callable[[ImageModel], TileMethod]
    ) -> None:
        self.fusion, self.model, self.method = fusion, model, build(fusion.model(model))
        self.gap, self.finest = self.method.gap, self.method.finest
        reach = np.multiply(REACH, steps_for(model))
        self.halo: Shape = tuple(np.add(self.method.halo, reach).tolist())
        self.bytes_per_pixel = self.method.bytes_per_pixel + BYTES

    def describe(self) -> Description:
        own = self.method.describe()
        step = (
            f"Each frame was first averaged with up to {FRAMES} frames to each side, which optical "
            "flow (Lucas and Kanade 1981) laid on it. They counted where they matched it, within a "
            f"tolerance that {SURE} chose, and the residual was taken against the frame alone."
        )
        return Description(own.summary, [step, *own.steps], [*own.references, *REFERENCES])

    def restore(self, tile: NormalizedTile) -> Restoration:
        done, factor = self.method.restore(self.fusion.fused(tile, self.model)), self.fusion.factor
        floor, widened = done.floor, done.widened
        return Restoration(
            tile,
            done.scene / factor,
            done.predicted / factor,
            done.exposure,
            None if floor is None else floor / factor,
            widened and (lambda margins: widened(margins) / factor),
        )


def fit_across_time(
    method: type[Method], context: FitContext, regularised: Callable[[float], tuple[float, float]]
) -> tuple[Fusion, MethodFit]:
    """The fusion, and the method's fit to the means.

    `regularised` gives the cutoff and the strength for a share of the noise's variance.
    """
    model = context.model
    fusion = fitted([Frame(tile, model) for tile in context.tiles((0,) * model.blur.ndim)])
    cutoff, strength = regularised(fusion.left)
    fusion = replace(fusion, strength=strength)

    def means(read: SampleReader) -> SampleReader:
        return cache(lambda *arguments: [fusion.fused(tile, model) for tile in read(*arguments)])

    typical = context.typical
    context = replace(
        context,
        model=fusion.model(model),
        tiles=means(context.tiles),
        cutoff=cutoff,
        zero=context.zero * float(fusion.factor),
        typical=typical and (lambda: (means((found := typical())[0]), found[1])),
    )
    fit = method.fit(context)
    notes = (*fit.notes, *[UNMATCHED] * (fusion.left > LITTLE_GAIN))
    errors = fit.errors and fit.errors.scaled(1 / float(fusion.factor))
    return fusion, MethodFit(fit.parameters, errors, notes)
