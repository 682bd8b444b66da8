"""Accelerated Richardson-Lucy iterations under any operator.

An estimate that is kept above its background cannot ring, and that bound recovers detail which the
blur removed. No step size depends on the data, so an iterate is a smooth, local function of them,
and tiles agree.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from napari_surelet.imaging.operators import Operator
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.threads import in_parts

# Richardson-Lucy's factor is raised to 1 plus this power. With momentum, 1/3 would diverge.
EXCESS = np.float32(0.2)
# The momentum of step k is k / (k + this).
DAMPING = 2
# No step leaves a pixel less than this share of its light, or less light than this.
LEAST_FACTOR, LEAST_LIGHT = np.float32(0.1), np.float32(1e-6)
# The pedestal in standard deviations of the background's noise, and the least of those.
PEDESTAL, LEAST_NOISE = 3.0, 0.05
ZERO, ONE = np.float32(0), np.float32(1)


class RichardsonLucy:
    """The light above a background. No array that has been `light` is written to again."""

    def __init__(
        self, blur: Operator, data: Pixels, pedestal: Pixels, start: Pixels, steps: Pixels
    ) -> None:
        """`data` lie above the background too, and are NaN where missing.

        `pedestal`, a number or an array, is added to them and to their prediction to keep both
        positive. `steps` is one over the share of each pixel's light that the data hold.
        """
        self.blur, self.data, self.pedestal, self.steps = blur, data, pedestal, steps
        self.light, self.ahead, self.count = start, start.copy(), 0
        self._pedestals = pedestal if pedestal.ndim else np.full(data.shape[-2:], pedestal)

    def advance_to(self, count: int) -> Pixels:
        """Iterate until so many steps have been taken in all, and return the light."""
        while self.count < count:
            self.count += 1
            new = self.step(self.ahead)
            momentum = np.float32(self.count / (self.count + DAMPING))
            _on_planes(partial(_look_ahead, momentum), self.light, new, self.ahead)
            self.light = new
        return self.light

    def step(self, light: Pixels) -> Pixels:
        """The iterate that follows `light`, which is overwritten."""
        change = self.blur.adjoint(self.misfit(self.blur.forward(light)))
        _on_planes(_multiply, change, self.steps, light)
        self.regularize(light, change)
        return change

    def misfit(self, predicted: Pixels) -> Pixels:
        """The data less their prediction, over the prediction, and 0 where they are missing."""
        misfit = np.empty(self.data.shape, np.float32)
        _on_planes(_relative, self._pedestals, self.data, predicted, misfit)
        return misfit

    def regularize(self, light: Pixels, out: Pixels) -> None:
        """Write to `out` what a step leaves of the light."""
        np.copyto(out, light)


def pedestal_for(variance: Pixels | float) -> Pixels:
    """For a background with this noise variance."""
    return np.asarray(PEDESTAL * np.maximum(np.sqrt(variance), LEAST_NOISE), np.float32)


def _rows(array: Pixels) -> Pixels:
    """Each plane as a row. Threads part only between planes, so their number changes no bit."""
    return array.reshape(len(array) if array.ndim == 3 else 1, -1)


def _on_planes(loop: Callable[..., None], *arrays: Pixels) -> None:
    """Run a loop over the `_rows` of some arrays. The last, which it writes, must be contiguous.

    An array of one row serves all the planes.
    """
    rows = list(map(_rows, arrays))
    in_parts(lambda part: loop(*(it[part] if len(it) > 1 else it for it in rows)), len(rows[-1]))


@compiled
def _relative(pedestal: Pixels, data: Pixels, predicted: Pixels, out: Pixels) -> None:
    for z in range(len(out)):
        level = pedestal[z % len(pedestal)]
        for i in range(out.shape[1]):
            model = predicted[z, i]
            ratio = (data[z, i] - model) / (max(model, ZERO) + level[i])
            out[z, i] = ratio if ratio == ratio else ZERO


@compiled
def _multiply(change: Pixels, steps: Pixels, light: Pixels) -> None:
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
