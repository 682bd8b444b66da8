"""Accelerated Richardson-Lucy iterations above a floor, each with a step of smoothing.

No filter restores the missing cone of a widefield stack, but the bound on the light does. Each
voxel's step allows for how much of its light the window sees, which leaves the scene beyond the
borders unknown (Bertero and Boccacci 2005). No step size depends on the data, so tiles agree.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.threads import in_parts
from napari_surelet.restore.lucy import LEAST_LIGHT
from napari_surelet.restore.stack import levels
from napari_surelet.restore.stack.blur import StackBlur
from napari_surelet.restore.stack.smoothing import ONE, couplings, smooth
from napari_surelet.restore.stack.window import StackWindow
from napari_surelet.restore.tile import ForwardModel

# Richardson-Lucy's factor is raised to 1 plus this power. With momentum, 1/3 would diverge.
EXCESS = np.float32(0.2)
# The momentum of step k is k / (k + this).
DAMPING = 2
# No step leaves a voxel less than this share of its light.
LEAST_FACTOR = np.float32(0.1)
# A voxel of which the window sees less than this share takes smaller steps.
LEAST_SEEN = 0.02
# The iterations come in rounds of so many. The first one's change counts from the second number on.
ROUND, SETTLED = 5, 2


class Iterations:
    """The restoration of one window, round by round."""

    def __init__(self, window: StackWindow, model: ForwardModel, floor: float) -> None:
        """`floor` is the level of no light. Where the data are darker, it gives way."""
        psf, self.window = model.blur.psf, window
        self.blur = StackBlur(model.blur, window.pixels.shape, window.wraps, window.origin)
        self.coupling = couplings(psf.fwhm)
        known = window.pixels if window.least is None else np.fmax(window.pixels, window.least)
        self.floor = np.minimum(levels.lowest_nearby(known, psf.fwhm), np.float32(floor))
        self.data = known - self.floor
        self.bounds = None if window.least is None else np.isfinite(window.least)
        self.pedestal = np.float32(levels.pedestal_at(floor, model))
        self.photon = levels.photon_above(floor, model)
        self.noisy = None if window.variance is None else window.variance / np.float32(self.photon)
        seen = self.blur.adjoint(np.isfinite(known).astype(np.float32))
        self.steps = 1 / np.maximum(seen, LEAST_SEEN * self.blur.thickness)
        self.count = 0
        self.light = np.full(self.blur.shape, max(-floor, self.pedestal), np.float32)
        """The scene above the floor. No array that has been this one is written to again."""
        self.earlier, self.ahead = self.light, self.light.copy()

    def advance(self) -> None:
        """Take a round of steps."""
        self.earlier = self.light
        for _ in range(ROUND):
            # The flat start says nothing of where the iterations are heading.
            self.earlier = self.light if self.count == SETTLED else self.earlier
            self.count += 1
            new = self.step(self.ahead)
            momentum = np.float32(self.count / (self.count + DAMPING))
            _on_voxels(partial(_look_ahead, momentum), self.light, new, self.ahead)
            self.light = new

    def settle_outside(self) -> None:
        """Take a round of steps that leave the scene within the window as it is."""
        inside = self.light[self.blur.view]
        for _ in range(ROUND):
            self.light = self.step(self.light.copy())
            self.light[self.blur.view] = inside

    def step(self, light: Pixels) -> Pixels:
        """The iterate that follows `light`, which is overwritten."""
        change = self.blur.adjoint(self.misfit(self.blur.blurred(light)))
        _on_voxels(_advance, change, self.steps, light)
        smooth(light, self.coupling, self.photon, self.window.wraps[0], change)
        return change

    def prediction(self) -> Pixels:
        """The scene, blurred."""
        return self.floor + self.blur.blurred(self.light)

    def extended(self, image: Pixels, margins: Shape, mode: Literal["edge", "constant"]) -> Pixels:
        """An image of the window with margins, which are of this `mode` unless the axis wraps."""
        axes = list(zip(margins, self.window.wraps, strict=True))
        if any(self.window.wraps):
            image = np.pad(image, [(more * wraps,) * 2 for more, wraps in axes], "wrap")
        return np.pad(image, [(more * (not wraps),) * 2 for more, wraps in axes], mode)

    def misfit(self, predicted: Pixels) -> Pixels:
        """The data less their prediction, over its variance in photons."""
        misfit = np.empty(self.data.shape, np.float32)
        _on_voxels(partial(_relative, self.pedestal), self.data, predicted, misfit)
        if self.noisy is not None:
            misfit *= np.minimum((np.maximum(predicted, 0) + self.pedestal) / self.noisy, 1)
        if self.bounds is not None:
            np.maximum(misfit, 0, out=misfit, where=self.bounds)
        return misfit


def _on_voxels(loop: Callable[..., None], *volumes: Pixels) -> None:
    """Run a loop over the flat planes of some volumes. The last, which it writes, is contiguous."""
    flat = [each.reshape(len(each), -1) for each in volumes]
    in_parts(lambda part: loop(*(each[part] for each in flat)), len(flat[0]))


@compiled
def _relative(pedestal: np.float32, data: Pixels, predicted: Pixels, out: Pixels) -> None:
    """The misfit over the prediction, and 0 where the data are missing."""
    for z in range(len(out)):
        for i in range(out.shape[1]):
            model = predicted[z, i]
            ratio = (data[z, i] - model) / (max(model, np.float32(0)) + pedestal)
            out[z, i] = ratio if ratio == ratio else np.float32(0)


@compiled
def _advance(change: Pixels, steps: Pixels, light: Pixels) -> None:
    for z in range(len(light)):
        for i in range(light.shape[1]):
            factor = max(ONE + steps[z, i] * change[z, i], LEAST_FACTOR)
            light[z, i] = max(light[z, i] * factor * _power(factor, ONE, EXCESS), LEAST_LIGHT)


@compiled
def _look_ahead(momentum: np.float32, old: Pixels, new: Pixels, out: Pixels) -> None:
    for z in range(len(out)):
        for i in range(out.shape[1]):
            out[z, i] = new[z, i] * _power(new[z, i], old[z, i], momentum)


@compiled
def _power(top: np.float32, bottom: np.float32, exponent: np.float32) -> np.float32:
    """(top / bottom) ** exponent, in its bounded Padé form."""
    more, less = ONE + exponent, ONE - exponent
    return (more * top + less * bottom) / (less * top + more * bottom)
