"""Bright points, around which any filter rings. There a Richardson-Lucy iterate replaces it."""

from dataclasses import replace

import numpy as np

from napari_surelet.numerics import boxes, fourier
from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.restore import lucy
from napari_surelet.restore.papers import haar
from napari_surelet.restore.papers.method import TuningContext
from napari_surelet.restore.papers.risk import noise_variance, probe_step, unit_noise
from napari_surelet.restore.tile import ForwardModel, PaddedTile

# A ring dips below the darkest light by this many deviations of its noise, and by this multiple
# of the mean light. Only points on a dark sky ring so deeply; edges and filaments do not.
RING_DEVIATIONS, RING_DEPTH = 5.0, 3.0
# It also dips by this many deviations of the object's own photon noise: in a scene of points, and
# in any other, where the iterate would break dim filaments into beads.
AMONG_POINTS, AMONG_OTHERS = 2.0, 4.5
# The spectrum of a scene of points falls by less than this power of frequency; that of lines by 1.
POINT_EXPONENT = 0.85
# Under haze any object leaves a shallow dark rim, and iterations help only beyond this depth.
HAZY_DEPTH = 20.0
# Half the distance, in pixels, over which the iterate gives way to the filters again.
FADE = 3
# The iterate that is used, and the later one that the best quality tries. The data favour still
# later ones even where those break small objects into points.
STOPS = (24, 48)
# The later iterate must lower the risk of the prediction by this many noise variances.
LEAST_GAIN = 25.0


def least_dip(exponent: float) -> float:
    """In deviations of the local noise, for a scene whose spectrum falls by this power."""
    return AMONG_POINTS if exponent < POINT_EXPONENT else AMONG_OTHERS


def share(
    filtered: Pixels, variance: Pixels | None, model: ForwardModel, dip: float, reach: int
) -> Pixels | None:
    """From 1 around each ring in a Wiener filter's output to 0 away from them; None for none."""
    if model.darkest is None:
        return None
    noise = model.blur.amplification * float(model.noise.variance(model.darkest)) ** 0.5
    deep = max(RING_DEVIATIONS * noise, RING_DEPTH * -model.darkest, 1e-3)
    if filtered.min() >= model.darkest - deep:
        return None
    depth = (model.darkest - filtered) / np.float32(deep)
    if variance is not None:
        local = np.float32(dip * model.blur.amplification / deep) * np.sqrt(variance)
        depth /= np.maximum(local, 1)
        if depth.max() <= 1:
            return None
    near = boxes.running(np.maximum, np.clip(2 * depth - 2, 0, 1), (reach + FADE,) * depth.ndim)
    return boxes.mean(near, (FADE,) * depth.ndim)


def stop(tuning: TuningContext, model: ForwardModel) -> int:
    """How many Richardson-Lucy iterations to run around a sample's bright points; 0 for none.

    At the best quality it is the later of `STOPS` where that predicts the data better.
    """
    if model.darkest is None:
        return 0
    if model.blur.hazy:
        tiles = tuning.padded_tiles()
        lowest = min(it.filters.wiener(fourier.forward(it.pixels))[it.core].min() for it in tiles)
        if lowest > (1 + HAZY_DEPTH) * model.darkest:
            return 0
    if tuning.context.options["quality"] != "best":
        return STOPS[0]
    dip, reach = least_dip(tuning.context.exponent), haar.reach(tuning.levels)
    risks = [_prediction_risks(padded, model, dip, reach) for padded in tuning.padded_tiles()]
    early, late = np.sum(risks, axis=0)
    return STOPS[int(late < early - LEAST_GAIN)]


def _prediction_risks(padded: PaddedTile, model: ForwardModel, dip: float, reach: int) -> Floats:
    """SURE in the data's domain, each pixel weighted by its noise."""
    spectrum = fourier.forward(padded.pixels)
    local = padded.local_variance(model, spectrum)
    near = share(padded.filters.wiener(spectrum), local, model, dip, reach)
    if near is None:
        return np.zeros(len(STOPS))
    variance = np.maximum(noise_variance(padded, model), model.noise.sigma**2)
    weight = (near / (variance + np.float32(1e-3)))[padded.core]
    probe, step = unit_noise(padded.filters, 0) * np.sqrt(variance), np.float32(probe_step(padded))
    runs = (padded, replace(padded, pixels=padded.pixels + step * probe))
    risks = []
    for pair in zip(*(lucy.iterates(run, model, STOPS) for run in runs), strict=True):
        predicted, moved = (model.blur.blurred(iterate) for iterate in pair)
        terms = (padded.pixels - predicted) ** 2 + 2 * probe * (moved - predicted) / step
        risks.append(np.sum(weight * terms[padded.core], dtype=np.float64))
    return np.array(risks)
