"""Bright points, around which any filter rings. There a positive iterate stands alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from napari_surelet.arrays import Floats, Pixels
from napari_surelet.restore import boxes, fourier, haar, lucy
from napari_surelet.restore.frame import Frame, Setup
from napari_surelet.restore.risk import noise_variance, probe_step, white_noise

# A ring dips below the darkest light by this many deviations of its noise, and by this multiple
# of the mean light. Only points on a dark sky ring so deeply; edges and filaments do not.
RING_DEVIATIONS, RING_DEPTH = 5.0, 3.0
# Under haze any object leaves a shallow dark rim, and iterations pay only beyond this depth.
HAZY_DEPTH = 20.0
# Half the distance, in pixels, over which the iterate gives way to the filters again.
FADE = 3
# The iterate that is used, and the later one that the best quality tries. The data favour still
# later ones even where those break small objects into points.
STOPS = (24, 48)
# The later iterate must lower the risk of the prediction by this many noise variances.
LEAST_GAIN = 25.0


def share(filtered: Pixels, setup: Setup) -> Pixels | None:
    """From 1 around each ring in a Wiener filter's output to 0 away from them; None for none."""
    if setup.darkest is None:
        return None
    noise = setup.blur.amplification * float(setup.noise.variance(setup.darkest)) ** 0.5
    deep = max(RING_DEVIATIONS * noise, RING_DEPTH * -setup.darkest, 1e-3)
    if filtered.min() >= setup.darkest - deep:
        return None
    depth = (setup.darkest - filtered) / np.float32(deep)
    reach = (haar.reach(setup.levels) + FADE,) * depth.ndim
    near = boxes.running(np.maximum, np.clip(2 * depth - 2, 0, 1), reach)
    return boxes.mean(near, (FADE,) * depth.ndim)


def with_flux_of(filtered: Pixels, iterate: Pixels, setup: Setup) -> Pixels:
    """An iterate keeps flux only once it has converged; a filter always does."""
    reach = (haar.reach(setup.levels),) * iterate.ndim
    return iterate + boxes.mean(filtered - iterate, reach, passes=3)


def stop(frames: Callable[[], Sequence[Frame]], setup: Setup, thorough: bool) -> int:
    """The iterate for the points of a sample, or 0 for none.

    If `thorough`, it is the later of `STOPS` where that predicts the data better.
    """
    if setup.darkest is None:
        return 0
    if setup.blur.hazy:
        lowest = min(f.filters.wiener(fourier.forward(f.pixels))[f.core].min() for f in frames())
        if lowest > (1 + HAZY_DEPTH) * setup.darkest:
            return 0
    if not thorough:
        return STOPS[0]
    early, late = np.sum([_prediction_risks(frame, setup) for frame in frames()], axis=0)
    return STOPS[int(late < early - LEAST_GAIN)]


def _prediction_risks(frame: Frame, setup: Setup) -> Floats:
    """SURE in the data's domain, each pixel weighted by its noise."""
    near = share(frame.filters.wiener(fourier.forward(frame.pixels)), setup)
    if near is None:
        return np.zeros(len(STOPS))
    variance = np.maximum(noise_variance(frame.pixels, frame.variance, setup), setup.noise.sigma**2)
    weight = (near / (variance + np.float32(1e-3)))[frame.core]
    probe, step = white_noise(near.shape, 0) * np.sqrt(variance), np.float32(probe_step(frame))
    runs = (frame, replace(frame, pixels=frame.pixels + step * probe))
    risks = []
    for pair in zip(*(lucy.iterates(run, setup, STOPS) for run in runs), strict=True):
        model, moved = (setup.blur.blurred(iterate) for iterate in pair)
        terms = (frame.pixels - model) ** 2 + 2 * probe * (moved - model) / step
        risks.append(np.sum(weight * terms[frame.core], dtype=np.float64))
    return np.array(risks)
