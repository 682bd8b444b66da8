"""How a prediction differs from the data, with the fine part of that difference amplified.

A blur passes detail weakly, so plain Richardson-Lucy spends its iterations on it. To amplify the
detail of the misfit is to project it back through a sharper kernel (Guo and others 2020). Here the
detail is each known voxel's difference from the known ones around it. That filter is symmetric at
borders and holes too, where a sharper kernel would make the iterations diverge.
"""

import math
from functools import lru_cache, partial

import numpy as np

from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.stack import StackBlur
from napari_surelet.numerics import gaussian, separable
from napari_surelet.numerics.arrays import Indices, Pixels, central
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.devices import CPU, Array
from napari_surelet.numerics.vectors import (
    LANES,
    aligned,
    larger,
    load,
    load_some,
    prefetch,
    store,
    store_some,
)
from napari_surelet.numerics.volumes import BURST, NOWHERE, STRIP, in_strips, smooth_strip
from napari_surelet.psf.varying import sharpest
from napari_surelet.restore.tile import NormalizedTile

# In widths of the PSF, the FWHM of the neighbourhood along each axis. A narrower one allows a
# higher gain, but gives it to the noise, and dim stacks lose half a dB.
NEIGHBOURHOOD = (2.8, 1.4, 1.4)
# In that FWHM, how far its Gaussian reaches.
REACH = 0.9
# The most by which an error may be overcorrected, as a multiple of a plain step's correction: with
# none of the PSF's light in its core, and with half or more. Haze steadies the iterations, while a
# compact PSF diverges from about 1.6 on.
OVERSHOOT = (2.0, 1.45)
# The gain is found for so many planes and pixels to each side of a point. No halo is smaller.
AROUND = (16, 32, 32)
# Higher gains would only lengthen the first steps beyond what dim stacks need in all.
MOST_GAIN = 8.0


class Misfit:
    """For the data of one window, which lie above a floor."""

    def __init__(
        self,
        window: NormalizedTile,
        floor: Pixels,
        blur: Blur,
        imaging: StackBlur,
        pedestal: float,
        photon: float,
    ) -> None:
        """`pedestal` is added to the prediction to keep it positive. `photon` is one's height."""
        device, xp, layout = imaging.device, imaging.device.xp, imaging.layout
        self.device, self.memory, self.pedestal = device, imaging.memory, pedestal
        self.gain, self.taps = stable_gain(blur, min(layout.window[0] // 2, AROUND[0])), _taps(blur)
        self.lines = layout.inside(layout.around([len(it) // 2 for it in self.taps]))
        self.smoothed = device.correlation(layout.window, self.lines, self.taps)
        """The sum over each voxel's neighbourhood within the window."""
        self.data = device.put(window.pixels) - device.put(floor)
        missing = xp.isnan(self.data)
        self.data[missing], self.weights = 0.0, xp.astype(~missing, xp.float32)
        self.around = self.smoothed(self.weights)
        if window.variance is not None:
            # A voxel that is noisier than its photons counts less.
            level = self.smoothed(self.data) / xp.clip(self.around, min=1e-3)
            photons = (xp.clip(level, min=0.0) + pedestal) * photon
            self.weights *= xp.clip(photons / device.put(window.variance), max=1.0)
            self.around = self.smoothed(self.weights)
        self.bounds = None
        if window.lower_bound is not None:
            self.bounds = device.put(np.nan_to_num(window.lower_bound - floor, nan=-pedestal))

    def __call__(self, predicted: Array, last: Array, ahead: float, gain: float) -> Array:
        """The data less their prediction, over the prediction, plus `gain` times its detail.

        The prediction is first carried on by the share `ahead` of its change since the `last`.
        """
        xp = self.device.xp
        if self.device is CPU:
            misfit = self.memory.empty(predicted.shape)
            numbers = np.array([self.pedestal, ahead, gain], np.float32)
            arrays = self.data, predicted, last, self.weights, self.around, misfit
            job = partial(_amplified, *arrays, numbers, tuple(self.taps), tuple(self.lines))
            in_strips(job, misfit.shape[1])
        else:
            misfit = self.weights * self._relative(
                self.data, predicted + ahead * (predicted - last)
            )
            misfit += gain * (self.around * misfit - self.weights * self.smoothed(misfit))
        if self.bounds is not None:
            # A saturated voxel only says that the light is no less.
            misfit += xp.clip(self._relative(self.bounds, xp.clip(predicted, min=0.0)), min=0.0)
        return misfit

    def _relative(self, data: Array, predicted: Array) -> Array:
        return (data - predicted) / (self.device.xp.clip(predicted, min=0.0) + self.pedestal)


@lru_cache(maxsize=8)
def stable_gain(blur: Blur, planes: int) -> float:
    """The highest gain at which no point is overcorrected by more than `OVERSHOOT`.

    If the point's image is ``h`` on a background ``b``, an error in its flux leaves a misfit in
    proportion to ``h / (h + b)``. It is seen in so many `planes` to each side.
    """
    kernel = central(sharpest(blur.psf).kernel(), (planes, *AROUND[1:])).clip(0)
    kernel, taps = (kernel / kernel.sum()).astype(np.float32), _taps(blur)
    margins = [(len(it) // 2,) * 2 for it in taps]
    smooth = separable.correlated(np.pad(kernel, margins), taps)
    detail = kernel - central(smooth, np.array(kernel.shape) // 2)
    gains, most = [MOST_GAIN], np.interp(blur.core_share, (0, 0.5), OVERSHOOT)
    for background in kernel.max() * np.logspace(-5, 0, 11, dtype=np.float32):
        misfit = kernel / (kernel + background)
        gains.append((most - np.vdot(kernel, misfit)) / np.vdot(detail, misfit))
    return float(min(gain for gain in gains if gain > 0))


def _taps(blur: Blur) -> list[Pixels]:
    widths = np.multiply(NEIGHBOURHOOD, blur.psf.fwhm)
    lines = (central(gaussian.taps(it), [math.ceil(REACH * it)]) for it in widths)
    return [line / line.sum() for line in lines]


@compiled
def _amplified(
    data: Pixels,
    predicted: Pixels,
    last: Pixels,
    weights: Pixels,
    around: Pixels,
    out: Pixels,
    numbers: Pixels,
    taps: tuple[Pixels, ...],
    lines: tuple[Indices, ...],
    edges: Indices,
) -> None:
    """Sweep along Z, with the plain misfit of a strip and its margin in a ring of planes."""
    (_, height, width), (planes, rows, columns) = out.shape, lines
    pedestal, ahead, gain = numbers
    deep, down, across = len(taps[0]), len(taps[1]), len(taps[2])
    pitch = -(-len(columns) // LANES) * LANES + LANES
    size = pitch * (STRIP + down) + BURST
    ring, first, second = aligned(deep * size), aligned(size), aligned(size)
    zero = load(first, 0)
    for strip in range(len(edges) - 1):
        top, count = edges[strip], edges[strip + 1] - edges[strip]
        for step, z in enumerate(planes):
            for y in range(count + down - 1):
                start = step % deep * size + y * pitch + across // 2
                row, found = (z * height + rows[top + y]) * width, min(z, rows[top + y]) >= 0
                for x in range(0, width, LANES):
                    misfit, left = zero, width - x
                    if found:
                        model = load_some(predicted, row + x, left)
                        prefetch(data, row + x + height * width)
                        prefetch(predicted, row + x + height * width)
                        model += ahead * (model - load_some(last, row + x, left))
                        misfit = load_some(data, row + x, left) - model
                        misfit *= load_some(weights, row + x, left)
                        misfit /= larger(model, zero) + pedestal
                    store(ring, start + x, misfit)
                for x in range(across // 2 if columns[0] != NOWHERE else 0):
                    ring[start - 1 - x] = ring[start + width - 1 - x % width]
                    ring[start + width + x] = ring[start + x]
            if step < deep - 1:
                continue
            smooth_strip(ring, step, pitch, count, taps, second, first)
            for y in range(count):
                row = ((step - deep + 1) * height + top + y) * width
                start = (step - deep // 2) % deep * size + (y + down // 2) * pitch + across // 2
                for x in range(0, width, LANES):
                    own, near, left = load(ring, start + x), load(first, y * pitch + x), width - x
                    detail = own * load_some(around, row + x, left)
                    detail -= near * load_some(weights, row + x, left)
                    store_some(out, row + x, left, own + gain * detail)
