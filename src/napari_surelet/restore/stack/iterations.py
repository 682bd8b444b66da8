"""Richardson-Lucy iterations on a window of a stack, with momentum and diffusion.

No filter restores the missing cone of a widefield stack, but the bound on the light does. Each
voxel's step allows for how much of its light the window records, which leaves the scene beyond the
borders free (Bertero and Boccacci 2005). No step depends on the data as a whole, so tiles agree.
"""

from typing import NamedTuple, Self

import numpy as np

from napari_surelet.imaging.stack import SceneLayout, StackBlur
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.numerics.devices import CPU, Array, Device
from napari_surelet.restore.lucy import pedestal_for
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.stack.floor import Floor
from napari_surelet.restore.stack.misfit import Misfit
from napari_surelet.restore.stack.update import Step, couplings, updated
from napari_surelet.restore.tile import NormalizedTile

# A voxel of whose light the window records less than this share takes smaller steps. With a lower
# bound the borders glow, and with a higher one they darken.
LEAST_RECORDED = 0.1
# The momentum of step k is k / (k + this). With less damping, dark areas overshoot into holes.
DAMPING = 5.0
# The misfit is taken this share of the momentum ahead. At 1 that is Nesterov's method, whose steps
# must be half as long. At 0 it is Polyak's heavy ball, in which bright points keep swinging.
AHEAD = 0.1
# The steps are this share of the longest stable ones, which leaves room for `misfit.OVERSHOOT`.
LENGTH = 0.62
# From the flat start, each step is at most so much longer than the last.
GROWTH = 0.5
# The diffusion's rate over the step's length, and its knee in photons for each unit of the gain on
# detail. Twice this knee costs dim spots 0.2 dB, and half of it costs dim nuclei as much.
RATE, KNEE = 1.05, 0.3


class Iterate(NamedTuple):
    """In numpy: a floor, the scene's light above it, and the data that this light predicts."""

    layout: SceneLayout
    floor: Pixels
    light: Pixels
    predicted: Pixels


class Iterations:
    """The restoration of a `NormalizedTile.trimmed`, as light above a floor.

    No array that has been `light` or `predicted` is written to again, so a shallow copy stays true.
    """

    def __init__(
        self, window: NormalizedTile, model: ImageModel, floor: Floor, device: Device = CPU
    ) -> None:
        self.padding, self.device, xp = window.padding, device, device.xp
        self.blur = blur = StackBlur(model.blur, window.padding, device)
        self.layout, self.floor, level = blur.layout, floor.voxels, floor.level
        self.pedestal = pedestal = float(pedestal_for(model.noise.variance(level)))
        self.photon = float(model.reference.passband_noise / (pedestal - level))
        """The height of a photon, for which photon noise at the mean level is the image's noise."""
        self.misfit = Misfit(window, self.floor, model.blur, blur, pedestal, self.photon)
        self.recorded = xp.astype(device.put(np.isfinite(window.recorded)), xp.float32)
        least = device.put(LEAST_RECORDED * self.layout.thickness)
        self.shares = 1 / xp.maximum(blur.adjoint(self.recorded), least)
        """One over the share of each voxel's light that the data hold."""
        self.coupling, self.count = couplings(model.blur.psf.fwhm), 0
        self.light = self.last = xp.full_like(self.shares, max(-level, pedestal))
        self.predicted = self.last_predicted = blur.forward(self.light)

    @classmethod
    def above(cls, window: NormalizedTile, model: ImageModel, level: float) -> Self:
        """On the CPU, for a `level` of no light."""
        return cls(window, model, Floor.under(window, model.blur, level))

    def advance_to(self, count: int) -> None:
        """Iterate until so many steps have been taken."""
        while self.count < count:
            momentum = self.count / (self.count + DAMPING)
            stable = 2 * (1 + momentum) / (1 + 2 * AHEAD * momentum)
            length = min(LENGTH * stable, 1 + GROWTH * self.count)
            self.count += 1
            self._step(self.shares, length, momentum, RATE * length)

    def refit_outside(self) -> None:
        """Take a step that leaves the scene within the window as it is."""
        outside = self.device.xp.asarray(self.shares, copy=True)
        outside[self.layout.view] = 0.0
        self._step(outside, 1, 0, 0)

    def change(self, ahead: float = 0, gain: float = 0) -> Array:
        """The misfit, projected back to the scene."""
        return self.blur.adjoint(self.misfit(self.predicted, self.last_predicted, ahead, gain))

    def set_light(self, light: Array) -> None:
        self.last_predicted, self.last, self.light = self.predicted, self.light, light
        self.predicted = self.blur.forward(light)

    def prediction(self) -> Pixels:
        """The data that the scene predicts, in numpy."""
        return np.asarray(self.floor + self.device.get(self.predicted))

    def iterate(self) -> Iterate:
        return Iterate(self.layout, self.floor, *map(self.device.get, (self.light, self.predicted)))

    def _step(self, shares: Array, length: float, momentum: float, rate: float) -> None:
        gain = self.misfit.gain
        knee = KNEE * self.photon * (1 + gain)
        step = Step(length, momentum, rate, knee, self.coupling, self.padding.wraps[0])
        change = self.change(AHEAD * momentum, gain)
        self.set_light(updated(self.light, self.last, change, shares, step, self.device))
