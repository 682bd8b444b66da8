"""The noise of a detector."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from annotated_types import Interval
from numpy.typing import ArrayLike

from napari_surelet.metadata.validation import FINITE, Rule
from napari_surelet.noise import colour

NOT_NEGATIVE = Rule(Annotated[float, Interval(ge=0, lt=math.inf)], "a finite number of 0 or more")


@dataclass(frozen=True, repr=False)
class Noise:
    """Poisson-Gaussian noise, of variance ``sigma**2 + gain * (level - offset)``.

    Parameters
    ----------
    sigma
        Standard deviation, in the image's units, where the level equals `offset`.
    gain
        Image units for each photon or electron: the inverse of the e-/ADU in a FITS header.
        With 0 the noise is the same at every level.
    offset
        The level at which the noise is `sigma`. One image cannot tell read noise from the photon
        noise of the background, so an estimated model has the darkest level here.
    spectrum
        For noise that is correlated between pixels, its relative power at evenly spaced
        frequencies from 0 to Nyquist along each spatial axis, in ZYX order. Empty if it is white.
    """

    sigma: float
    gain: float = 0.0
    offset: float = 0.0
    spectrum: colour.Table = ()

    def __post_init__(self) -> None:
        for name, rule in (("sigma", NOT_NEGATIVE), ("gain", NOT_NEGATIVE), ("offset", FINITE)):
            object.__setattr__(self, name, rule(f"noise {name}", getattr(self, name)))
        object.__setattr__(self, "spectrum", colour.checked(self.spectrum))

    def variance(self, level: ArrayLike) -> Any:
        """The variance at a level, or at each of an array of levels. It is never negative."""
        return np.maximum(self.sigma**2 + self.gain * np.subtract(level, self.offset), 0)

    def __repr__(self) -> str:
        photons = f", gain={self.gain:.4g}, offset={self.offset:.6g}" if self.gain else ""
        table = f", spectrum of shape {np.shape(self.spectrum)}" if self.spectrum else ""
        return f"Noise(sigma={self.sigma:.4g}{photons}{table})"


def no_photons(noise: Noise) -> float:
    """The level at which the variance would vanish. Without gain it is infinitely low."""
    return noise.offset - noise.sigma**2 / noise.gain if noise.gain else -math.inf


def noise_fields(noise: Noise) -> dict[str, Any]:
    """Its arguments as JSON holds them. White noise has no spectrum."""
    table = {"spectrum": np.array(noise.spectrum).tolist()} if noise.spectrum else {}
    return {"sigma": noise.sigma, "gain": noise.gain, "offset": noise.offset, **table}
