"""One Wiener filter, whose strength SURE chooses. The result is linear in the data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np
from annotated_types import Interval
from scipy import optimize

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels, Shape
from napari_surelet.restore.method import Description, Traits
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.papers import method
from napari_surelet.restore.papers.method import LetParameters, TuningContext, WholeTileLet
from napari_surelet.restore.tile import PaddedTile

# The most that SURE may raise the strength which the spectrum gave.
STRONGEST = 100.0
# Frequencies are pooled in steps of this logarithm of their signal-to-noise ratio, up to a limit.
STEP, LIMIT = 0.1, 25.0


@dataclass(frozen=True, kw_only=True)
class WienerParameters(LetParameters):
    multiple: Annotated[float, Interval(ge=1e-3, le=1e3)]


class Wiener(WholeTileLet):
    """The filter of Xue, Luisier and Blu 2013, eq. 10, at `multiple` times the blur's strength."""

    Parameters = WienerParameters
    TRAITS = Traits(linear=True)
    DESCRIPTION = Description(
        f"a Wiener filter whose strength minimises {method.SURE} (Xue, Luisier and Blu 2013)",
        references=[method.XUE_2013],
    )

    def __init__(self, model: ImageModel, parameters: WienerParameters) -> None:
        self.size, self.multiple = 1, parameters.multiple
        super().__init__(model, parameters)

    @classmethod
    def tune(cls, model: ImageModel, tuning: TuningContext) -> WienerParameters:
        """For a filter the risk is a sum over frequencies, which pool by signal-to-noise ratio."""
        ratios = np.exp(np.arange(-LIMIT, LIMIT + STEP / 2, STEP))
        pools = [_pooled(padded, model, len(ratios)) for padded in tuning.padded_tiles()]
        data, noise = np.sum(pools, axis=0)
        seen = ratios / (ratios + tuning.beta)

        def risk(log_multiple: float) -> float:
            passed = ratios / (ratios + np.exp(log_multiple))
            return float(np.sum(seen * (data * (passed - 1) ** 2 + 2 * noise * passed)))

        bounds = np.log([min(tuning.beta, 1), STRONGEST])
        best = optimize.minimize_scalar(risk, bounds=bounds, options={"xatol": 0.01})
        return WienerParameters(levels=tuning.levels, weights=(), multiple=float(np.exp(best.x)))

    @cached_property
    def support(self) -> Shape:
        return replace(self.model, strength=self.multiple * self.model.strength).halo

    def images(self, padded: PaddedTile) -> Iterator[Pixels]:
        yield padded.filters.wiener(fourier.forward(padded.pixels), self.multiple)


def _pooled(padded: PaddedTile, model: ImageModel, count: int) -> Floats:
    """The power of the data and of their noise after the exact inverse, in each pool."""
    filters = padded.filters
    power = np.maximum(filters.power, np.float32(1e-20))
    ratio = np.log(power / np.maximum(filters.roughness, np.float32(1e-15)))
    pools = np.rint((np.clip(ratio, -LIMIT, LIMIT) + LIMIT) / STEP).astype(np.intp).ravel()
    variance = padded.noise_variance(model.noise)[padded.window.padding.inside]
    gain = fourier.multiplicity(filters.shape) / power
    noise = variance.sum(dtype=np.float64) * filters.colour
    data = abs(fourier.forward(padded.pixels)) ** 2 * gain.astype(np.float64)
    return np.array([np.bincount(pools, each.ravel(), count) for each in (data, gain * noise)])
