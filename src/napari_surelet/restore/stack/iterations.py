"""Accelerated Richardson-Lucy iterations above a floor, each with a step of smoothing.

No filter restores the missing cone of a widefield stack, but the bound on the light does. Each
voxel's step allows for how much of its light the window sees, which leaves the scene beyond the
borders unknown (Bertero and Boccacci 2005). No step size depends on the data, so tiles agree.
"""

import numpy as np

from napari_surelet.arrays import Pixels
from napari_surelet.compiled import compiled
from napari_surelet.restore.lucy import LEAST_LIGHT
from napari_surelet.restore.stack import levels
from napari_surelet.restore.stack.blur import StackBlur
from napari_surelet.restore.stack.smoothing import couplings, smooth
from napari_surelet.restore.stack.window import StackWindow
from napari_surelet.restore.tile import ForwardModel

# The step as a multiple of Richardson-Lucy's. With momentum, one over 4/3 would diverge.
STEP = 1.2
# The momentum of step k is k / (k + this).
DAMPING = 2
# No step leaves a voxel less than this share of its light.
LEAST_FACTOR = np.float32(0.1)
# A voxel of which the window sees less than this share takes smaller steps.
LEAST_SEEN = 0.02
# The iterations come in rounds of so many.
ROUND = 5


class Iterations:
    """The restoration of one window, round by round."""

    def __init__(self, window: StackWindow, model: ForwardModel, floor: float) -> None:
        """`floor` is the level of no light. Where the data are darker, it gives way."""
        psf, self.wraps, self.origin = model.blur.psf, window.wraps, window.origin
        self.blur, self.coupling = (
            StackBlur(model.blur, window.pixels.shape, self.wraps),
            couplings(psf.fwhm),
        )
        known = window.pixels if window.least is None else np.fmax(window.pixels, window.least)
        self.floor = np.minimum(levels.lowest_nearby(known, psf.fwhm), np.float32(floor))
        self.data = known - self.floor
        self.bounds = None if window.least is None else np.isfinite(window.least)
        self.pedestal = np.float32(levels.pedestal_at(floor, model))
        self.photon = levels.photon_above(floor, model)
        self.noisy = None if window.variance is None else window.variance / np.float32(self.photon)
        seen = self.blur.adjoint(np.isfinite(known).astype(np.float32))
        self.steps = np.float32(STEP) / np.maximum(seen, LEAST_SEEN * self.blur.thickness)
        self.count = 0
        self.light = np.full(self.blur.shape, max(-floor, self.pedestal), np.float32)
        """The scene above the floor. No array that has been this one is written to again."""
        self.earlier, self.ahead = self.light, self.light.copy()

    def advance(self) -> None:
        """Take a round of steps."""
        self.earlier = self.light
        for _ in range(ROUND):
            self.count += 1
            new = self.step(self.ahead)
            momentum = np.float32(self.count / (self.count + DAMPING))
            _look_ahead(self.light.reshape(-1), new.reshape(-1), momentum, self.ahead.reshape(-1))
            self.light = new

    def step(self, light: Pixels) -> Pixels:
        """The iterate that follows `light`, which is overwritten."""
        change = self.blur.adjoint(self.misfit(self.blur.blurred(light)))
        _advance(change.reshape(-1), self.steps.reshape(-1), light.reshape(-1))
        smooth(light, self.coupling, self.photon, self.wraps[0], change)
        return change

    def prediction(self) -> Pixels:
        """The scene, blurred."""
        return self.floor + self.blur.blurred(self.light)

    def misfit(self, predicted: Pixels) -> Pixels:
        """The data less their prediction, over its variance in photons."""
        misfit = np.empty_like(self.data)
        _relative(self.data, predicted, self.pedestal, misfit)
        if self.noisy is not None:
            misfit *= np.minimum((np.maximum(predicted, 0) + self.pedestal) / self.noisy, 1)
        if self.bounds is not None:
            np.maximum(misfit, 0, out=misfit, where=self.bounds)
        return misfit


@compiled
def _relative(data: Pixels, predicted: Pixels, pedestal: np.float32, out: Pixels) -> None:
    """The misfit over the prediction, and 0 where the data are missing."""
    for z in range(len(data)):
        for y in range(data.shape[1]):
            values, model, row = data[z, y], predicted[z, y], out[z, y]
            for x in range(len(row)):
                ratio = (values[x] - model[x]) / (max(model[x], np.float32(0)) + pedestal)
                row[x] = ratio if ratio == ratio else np.float32(0)


@compiled
def _advance(change: Pixels, steps: Pixels, light: Pixels) -> None:
    for i in range(light.size):
        factor = max(np.float32(1) + steps[i] * change[i], LEAST_FACTOR)
        light[i] = max(light[i] * factor, LEAST_LIGHT)


@compiled
def _look_ahead(old: Pixels, new: Pixels, momentum: np.float32, out: Pixels) -> None:
    """Multiply by (new / old) ** momentum, in its bounded Padé form."""
    more, less = np.float32(1) + momentum, np.float32(1) - momentum
    for i in range(new.size):
        out[i] = new[i] * ((more * new[i] + less * old[i]) / (less * new[i] + more * old[i]))
