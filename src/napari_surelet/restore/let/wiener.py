"""One Wiener filter, whose strength SURE chooses. The result is linear in the data."""

from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import optimize

from napari_surelet import fourier
from napari_surelet.arrays import Floats, Pixels, Shape
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.let.expansion import TuningContext, WholeTileExpansion
from napari_surelet.restore.let.risk import noise_variance
from napari_surelet.restore.tile import ForwardModel, PaddedTile

# The most that SURE may raise the strength which the spectrum gave.
STRONGEST = 100.0
# Frequencies are pooled in steps of this logarithm of their signal-to-noise ratio, up to a limit.
STEP, LIMIT = 0.1, 25.0


class Wiener(WholeTileExpansion):
    """The filter of Xue, Luisier and Blu 2013, eq. 10, at `multiple` times the blur's strength."""

    CONSTANTS: ClassVar = {"multiple": (1e-3, 1e3)}
    size = 1

    @classmethod
    def tune(cls, model: ForwardModel, tuning: TuningContext) -> dict[str, float]:
        """For a filter the risk is a sum over frequencies, which pool by signal-to-noise ratio."""
        ratios = np.exp(np.arange(-LIMIT, LIMIT + STEP / 2, STEP))
        data, noise = np.sum(
            [_pooled(padded, model, len(ratios)) for padded in tuning.padded_tiles()], axis=0
        )
        seen = ratios / (ratios + tuning.weakest)

        def risk(log_multiple: float) -> float:
            passed = ratios / (ratios + np.exp(log_multiple))
            return float(np.sum(seen * (data * (passed - 1) ** 2 + 2 * noise * passed)))

        bounds = np.log([min(tuning.weakest, 1), STRONGEST])
        best = optimize.minimize_scalar(risk, bounds=bounds, options={"xatol": 0.01})
        return {"multiple": float(np.exp(best.x))}

    @cached_property
    def halo(self) -> Shape:
        blur = self.model.blur
        return Blur(blur.psf, self.constants["multiple"] * blur.strength).halo

    def images(self, padded: PaddedTile) -> Iterator[Pixels]:
        yield padded.filters.wiener(fourier.forward(padded.pixels), self.constants["multiple"])


def _pooled(padded: PaddedTile, model: ForwardModel, count: int) -> Floats:
    """The power of the data and of their noise after the exact inverse, in each pool."""
    filters = padded.filters
    power = np.maximum(filters.power, np.float32(1e-20))
    ratio = np.log(power / np.maximum(filters.roughness, np.float32(1e-15)))
    pools = np.rint((np.clip(ratio, -LIMIT, LIMIT) + LIMIT) / STEP).astype(np.intp).ravel()
    gain = fourier.multiplicity(filters.shape) / power
    noise = noise_variance(padded.pixels, padded.variance, model)[padded.place].sum(
        dtype=np.float64
    )
    data = abs(fourier.forward(padded.pixels)) ** 2 * gain.astype(np.float64)
    return np.array([np.bincount(pools, each.ravel(), count) for each in (data, gain * noise)])
