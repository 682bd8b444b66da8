"""Any method, on the mean of a frame and its neighbours in time.

The mean is restored with the variance that it has left. The residual is still the frame's own, so
its return gives the frame its own flux.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_surelet.errors import Message
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.numerics.pixel_bins import local_means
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
from napari_surelet.restore.sure import Probe, Sure, unit_noise
from napari_surelet.restore.tile import NormalizedTile
from napari_surelet.series.fusion import FRAMES, REACH, Frame, Fusion, steps_for

# SURE chooses among these. A greater tolerance would dim a faint flash, which it hardly sees.
TOLERANCES = (0.3, 0.6, 1.2, 2.4)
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
    frames = [Frame(tile, model) for tile in context.tiles((0,) * model.blur.ndim)]
    sums = np.sum(list(map(_trials, frames)), axis=0)
    best = sums[:, 0].argmin()
    common, left = _common_noise(frames), np.exp(sums[best, 1] / max(sums[best, 2], 1e-30))
    left = float(np.clip(common + (1 - common) * left, 0.01, 1))
    cutoff, strength = regularised(left)
    fusion = Fusion(TOLERANCES[best], common, left, strength)
    fused = {}

    def means(read: SampleReader) -> SampleReader:
        def of(*arguments: Any) -> list[NormalizedTile]:
            for tile in (found := read(*arguments)):
                if id(tile) not in fused:
                    fused[id(tile)] = tile, fusion.fused(tile, model)
            return [fused[id(tile)][1] for tile in found]

        return of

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
    notes = (*fit.notes, *[UNMATCHED] * (left > LITTLE_GAIN))
    return fusion, MethodFit(fit.parameters, fit.errors and fit.errors.scaled(left**0.5), notes)


def _trials(frame: Frame) -> list[tuple[float, float, float]]:
    """For each tolerance: SURE of the mean after the Wiener filter, then the sums for `left`.

    The neighbours' noise is independent of the frame's, so only the frame needs a probe.
    """
    model, own = frame.model, frame.tile.pixels
    probe = Probe.of(_deviation(frame) * unit_noise(own.shape, model.noise.spectrum), own)
    wiener = model.filters(own.shape).response()
    sure = Sure(own, probe, lambda it: fourier.filtered(np.nan_to_num(it), wiener))
    probed = Frame(replace(frame.tile, pixels=sure.perturbed), model)
    others, perturbed = list(frame.neighbours()), list(probed.neighbours())
    level = frame.bins.local_means(own, frame.widths)
    detail = np.nan_to_num(level - local_means(level, 2 * frame.widths)) ** 2
    trials = []
    for fusion in map(Fusion, TOLERANCES):
        mean, left = fusion.mean(frame, others)
        risk = sure.risk(mean, fusion.mean(probed, perturbed)[0])
        trials.append((risk, float(np.vdot(detail, np.log(left))), float(detail.sum())))
    return trials


def _common_noise(frames: Sequence[Frame]) -> float:
    """The share of the noise that frames have in common, as a fixed pattern or a repeated frame.

    Their finest detail then differs less than the model says, and is correlated. A model that is
    wrong gives only the first sign, and a sharp scene at rest only the second.
    """
    sums = np.zeros(3)
    for frame in frames:
        tile, deviation = frame.tile, _deviation(frame)
        noise = _finest(unit_noise(tile.pixels.shape, frame.model.noise.spectrum))
        for other in tile.neighbours:
            pair = tile.pixels - other.pixels, tile.pixels + other.pixels
            apart, together = (_finest(it) / deviation for it in pair)
            if (known := np.isfinite(apart)).any():
                sums += [np.median(abs(it[known])) for it in (apart, together, noise)]
    of_difference, of_sum, of_noise = (sums**2).tolist()
    if not of_sum * of_noise:
        return 0.0
    signs = 1 - of_difference / (2 * of_noise), (of_sum - of_difference) / (of_sum + of_difference)
    return float(np.clip(min(signs), 0, 1))


def _deviation(frame: Frame) -> Pixels:
    return np.sqrt(frame.bins.repeated(frame.variance))


def _finest(pixels: Pixels) -> Pixels:
    """Second differences along the axes of a plane."""
    for axis in range(pixels.ndim)[-2:]:
        pixels = np.roll(pixels, 1, axis) + np.roll(pixels, -1, axis) - 2 * pixels
    return pixels
