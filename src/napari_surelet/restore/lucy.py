"""Accelerated Richardson-Lucy iterates above a local background.

An estimate that is kept above its background cannot ring, and that constraint recovers detail
which the blur removed. The steps are fixed, so an iterate is a smooth, local function of the data.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from napari_surelet.numerics import boxes
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.numerics.compiled import compiled
from napari_surelet.psf.model import PSF
from napari_surelet.restore.tile import ForwardModel, PaddedTile

# The background is the least level within this many PSF widths to each side.
BACKGROUND_WIDTHS = 2.0
# Added to data and model, in deviations of the background's noise, to keep both positive.
PEDESTAL = 3.0
# The least noise deviation and the least light, in working units.
LEAST_NOISE, LEAST_LIGHT = 0.05, np.float32(1e-6)


def background_reach(psf: PSF) -> Shape:
    """How far to each side the background is sought."""
    return tuple(max(round(BACKGROUND_WIDTHS * width), 2) for width in psf.fwhm)


def iterates(padded: PaddedTile, model: ForwardModel, stops: Sequence[int]) -> Iterator[Pixels]:
    """The estimate after each of `stops` iterations, computed when it is asked for."""
    blurred = model.blur.blurred
    smooth = blurred(padded.pixels, adjoint=True)
    if model.blur.hazy:
        # The least level nearby is then the haze of the objects themselves.
        background = np.full_like(smooth, model.darkest)
    else:
        reach = background_reach(model.blur.psf)
        background = boxes.mean(boxes.running(np.minimum, smooth, reach), reach)
    deviation = np.maximum(np.sqrt(model.noise.variance(background)), LEAST_NOISE)
    pedestal = PEDESTAL * deviation
    counts = np.maximum(padded.pixels - background + pedestal, 0)
    light = np.maximum(smooth - background, 0.1 * deviation)
    ahead = light.copy()
    for step in range(1, stops[-1] + 1):
        ratio = blurred(ahead)
        _ratio(counts.reshape(-1), pedestal.reshape(-1), ratio.reshape(-1))
        correction = blurred(ratio, adjoint=True)
        momentum = np.float32(step / (step + 3))
        _advance(correction.reshape(-1), momentum, light.reshape(-1), ahead.reshape(-1))
        if step in stops:
            yield light + background


@compiled
def _ratio(counts: Pixels, pedestal: Pixels, model: Pixels) -> None:
    for i in range(model.size):
        model[i] = counts[i] / (max(model[i], np.float32(0)) + pedestal[i])


@compiled
def _advance(correction: Pixels, momentum: np.float32, light: Pixels, ahead: Pixels) -> None:
    """Take a step, then look ahead by (new / old) ** momentum, in its bounded Padé form."""
    more, less = np.float32(1) + momentum, np.float32(1) - momentum
    for i in range(light.size):
        old, new = light[i], max(ahead[i] * correction[i], LEAST_LIGHT)
        light[i] = new
        ahead[i] = new * (more * new + less * old) / (less * new + more * old)
