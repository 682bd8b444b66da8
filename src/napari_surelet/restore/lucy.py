"""Accelerated Richardson-Lucy iterates above a local background.

Light that may not fall below its background cannot ring, and the constraint recovers detail that
the blur removed. The schedule is fixed, so each iterate is a smooth, local function of the data.
"""

import numpy as np

from napari_surelet.arrays import Pixels, Shape
from napari_surelet.compiled import compiled
from napari_surelet.psf import PSF
from napari_surelet.restore import fourier
from napari_surelet.restore.frame import Frame, Setup

# The iterations that are kept: one for diffuse light and one for sharp peaks.
STOPS = (6, 12)
# The background is the least level within this many PSF widths to each side.
BACKGROUND_WIDTHS = 2.0
# Added to data and model, in deviations of the background's noise, to keep both positive.
PEDESTAL = 3.0
# The least noise deviation and the least light, in working units.
LEAST_NOISE, LEAST_LIGHT = 0.05, np.float32(1e-6)


def background_reach(psf: PSF) -> Shape:
    """How far to each side the background is sought."""
    return tuple(max(round(BACKGROUND_WIDTHS * width), 2) for width in psf.fwhm)


def iterates(frame: Frame, setup: Setup) -> list[Pixels]:
    """The estimate after each of `STOPS` iterations."""
    otf, adjoint = frame.filters.otf, frame.filters.otf.conj()
    smooth = fourier.filtered(frame.pixels, adjoint)
    background = _lower_envelope(smooth, background_reach(setup.blur.psf))
    deviation = np.maximum(np.sqrt(setup.noise.variance(background)), LEAST_NOISE)
    pedestal = PEDESTAL * deviation
    counts = np.maximum(frame.pixels - background + pedestal, 0)
    light = np.maximum(smooth - background, 0.1 * deviation)
    ahead, kept = light.copy(), []
    for step in range(1, STOPS[-1] + 1):
        model = fourier.filtered(ahead, otf)
        _ratio(counts.reshape(-1), pedestal.reshape(-1), model.reshape(-1))
        correction = fourier.filtered(model, adjoint)
        momentum = np.float32(step / (step + 3))
        _advance(correction.reshape(-1), momentum, light.reshape(-1), ahead.reshape(-1))
        if step in STOPS:
            kept.append(light + background)
    return kept


def _lower_envelope(smooth: Pixels, reach: Shape) -> Pixels:
    """A running minimum, then a running mean over the same box."""
    least, box = smooth, np.ones((1,) * smooth.ndim, np.float32)
    for axis, (radius, omega) in enumerate(
        zip(reach, fourier.frequencies(smooth.shape), strict=True)
    ):
        width, covered = 2 * radius + 1, 1
        least = np.roll(least, radius, axis)
        while covered < width:
            step = min(covered, width - covered)
            least = np.minimum(least, np.roll(least, -step, axis))
            covered += step
        cycles = omega / np.float32(2 * np.pi)
        box = box * (np.sinc(width * cycles) / np.sinc(cycles))
    return fourier.filtered(least, box)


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
