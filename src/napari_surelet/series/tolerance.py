"""How much a channel's frames draw on their neighbours, from a sample of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.numerics.pixel_bins import local_means
from napari_surelet.restore.sure import Probe, Sure, unit_noise
from napari_surelet.series.fusion import Frame, Fusion

# SURE chooses among these. A greater tolerance would dim a faint flash, which it hardly sees.
TOLERANCES = (0.3, 0.6, 1.2, 2.4)


def fitted(frames: Sequence[Frame]) -> Fusion:
    """With the tolerance of least risk. Its strength is still to be set."""
    risks, logs, detail = np.sum(list(map(_trials, frames)), axis=0).T
    best, common = risks.argmin(), _common_noise(frames)
    left = common + (1 - common) * np.exp(logs[best] / max(detail[best], 1e-30))
    return Fusion(TOLERANCES[best], common, float(np.clip(left, 0.01, 1)))


def _trials(frame: Frame) -> list[tuple[float, float, float]]:
    """For each tolerance: SURE of the mean after the Wiener filter, and two sums over the detail.

    Those are of the logarithm of the variance that is left, and of 1.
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
