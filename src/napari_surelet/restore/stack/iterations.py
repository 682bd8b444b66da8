"""Richardson-Lucy iterations on a window of a stack, each with a step of diffusion.

No filter restores the missing cone of a widefield stack, but the bound on the light does. Each
voxel's step allows for how much of its light the window records, which leaves the scene beyond the
borders free (Bertero and Boccacci 2005).
"""

from typing import Literal

import numpy as np

from napari_surelet.imaging.operators import compose, weighting
from napari_surelet.imaging.stack import StackBlur
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.restore.lucy import RichardsonLucy, pedestal_for
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.stack import diffusion, floor
from napari_surelet.restore.tile import NormalizedTile

# A voxel of whose light the window records less than this share takes smaller steps.
LEAST_RECORDED = 0.02
# The iterations come in rounds of 5. The flat start says nothing of where they are heading, so the
# first round's change counts from its second iterate.
ROUND, SETTLED = 5, 2


class Iterations(RichardsonLucy):
    """The restoration of a `NormalizedTile.trimmed`, as light above a floor."""

    blur: StackBlur

    def __init__(self, window: NormalizedTile, model: ImageModel, level: float) -> None:
        """`level` is that of no light. Where the data are darker, the floor lies lower."""
        self.padding, blur = window.padding, StackBlur(model.blur, window.padding)
        self.floor = np.minimum(
            floor.lower_envelope(window.recorded, model.blur), np.float32(level)
        )
        data, pedestal = window.recorded - self.floor, pedestal_for(model.noise.variance(level))
        recorded = compose(weighting(np.isfinite(data)), blur).adjoint(np.ones_like(data))
        steps = 1 / np.maximum(recorded, LEAST_RECORDED * blur.thickness)
        start = np.full(blur.shape, max(-level, float(pedestal)), np.float32)
        super().__init__(blur, data, pedestal, start, steps)
        self.photon = model.reference.passband_noise / (float(pedestal) - level)
        """The height of a photon, for which photon noise at the mean level is the image's noise."""
        self.variance = (
            None if window.variance is None else window.variance / np.float32(self.photon)
        )
        self.saturated = None if window.lower_bound is None else np.isfinite(window.lower_bound)
        self.coupling, self.earlier = diffusion.couplings(model.blur.psf.fwhm), start

    def advance_round(self) -> None:
        """Take `ROUND` steps, and keep the light from before them as `earlier`."""
        stop = self.count + ROUND
        self.earlier = self.advance_to(SETTLED)
        self.advance_to(stop)

    def refit_outside(self) -> None:
        """Take a round of steps that leave the scene within the window as it is."""
        inside = self.light[self.blur.view]
        for _ in range(ROUND):
            self.light = self.step(self.light.copy())
            self.light[self.blur.view] = inside

    def misfit(self, predicted: Pixels) -> Pixels:
        """A voxel that is noisier than its photons counts less. A saturated one is a bound."""
        misfit = super().misfit(predicted)
        if self.variance is not None:
            misfit *= np.minimum((np.maximum(predicted, 0) + self.pedestal) / self.variance, 1)
        if self.saturated is not None:
            np.maximum(misfit, 0, out=misfit, where=self.saturated)
        return misfit

    def regularize(self, light: Pixels, out: Pixels) -> None:
        diffusion.diffuse(light, self.coupling, self.photon, self.padding.wraps[0], out)

    def prediction(self) -> Pixels:
        """The data that the scene predicts."""
        return np.asarray(self.floor + self.blur.forward(self.light))

    def extended(self, image: Pixels, margins: Shape, mode: Literal["edge", "constant"]) -> Pixels:
        """An image of the window with margins, which are of this `mode` unless the axis wraps."""
        axes = list(zip(margins, self.padding.wraps, strict=True))
        if any(self.padding.wraps):
            image = np.pad(image, [(n, n) if wraps else (0, 0) for n, wraps in axes], "wrap")
        return np.pad(image, [(0, 0) if wraps else (n, n) for n, wraps in axes], mode)
