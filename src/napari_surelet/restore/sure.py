"""Monte-Carlo SURE (Ramani, Blu and Unser 2008), for every method and every check.

A restoration runs on the data, and on the data plus a little simulated noise, the probe ``p``. Let
``r`` be the data less their prediction, ``d`` the prediction's response to the probe, and ``A`` any
linear weighting. An unbiased estimate of the squared error of the weighted prediction is then::

    (A r)**2 - (A p)**2 + 2 (A p) (A d)

This holds for any method, border, mask and noise model. If ``A`` inverts the blur, it is the error
of the scene.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple, Self

import numpy as np

from napari_surelet.noise import colour
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.numerics.threads import side_by_side
from napari_surelet.restore.model import ImageModel

# The usual size of a probe, in standard deviations of the noise.
PROBE_SIZE = 0.1
# The strength of the inverse that weights a scene's risk, over the noise-to-signal ratio.
BETA = 0.02
# The smallest probe that float32 resolves, as a share of the data's peak.
RESOLVED = 1e-5


class Probe(NamedTuple):
    """Simulated noise as strong as the data's, and how much of it is added to them."""

    noise: Pixels
    step: np.float32

    @classmethod
    def of(cls, noise: Pixels, data: Pixels, size: float = PROBE_SIZE) -> Self:
        return cls(noise, probe_step(data, size))

    def added_to(self, data: Pixels) -> Pixels:
        return data + self.step * self.noise

    def response(self, plain: Pixels, perturbed: Pixels) -> Pixels:
        """The derivative of a result along the probe, from its values without and with it."""
        return (perturbed - plain) / self.step


class RiskTerms(NamedTuple):
    """``A r``, ``A p`` and ``A d``."""

    residual: Pixels
    probe: Pixels
    response: Pixels

    @property
    def risk(self) -> Pixels:
        """Each pixel's share of SURE. Of spectra, its real part is each frequency's share."""
        residual, probe, response = self
        return np.asarray(abs(residual) ** 2 + probe.conj() * (2 * response - probe))


class Sure:
    """The risk of predictions of some data, under a linear `weighting`."""

    def __init__(self, data: Pixels, probe: Probe, weighting: Callable[[Pixels], Pixels]) -> None:
        self.data, self.probe, self.weighting = data, probe, weighting
        self.perturbed = probe.added_to(data)
        self.weighted_probe = weighting(probe.noise)

    def terms(self, plain: Pixels, perturbed: Pixels) -> RiskTerms:
        """From the predictions that a restoration makes of `data` and of `perturbed`."""
        residual, response = self.data - plain, self.probe.response(plain, perturbed)
        residual, response = side_by_side(
            partial(self.weighting, it) for it in (residual, response)
        )
        return RiskTerms(residual, self.weighted_probe, response)

    def risk(self, plain: Pixels, perturbed: Pixels) -> float:
        """The sum over all pixels."""
        return float(self.terms(plain, perturbed).risk.sum(dtype=np.float64))


def probe_step(data: Pixels, size: float) -> np.float32:
    """`size`, or more where float32 would not resolve that on the data."""
    peak = max(np.fmax.reduce(data, None, initial=0), -np.fmin.reduce(data, None, initial=0))
    return np.float32(max(size, RESOLVED * peak))


def risk_strength(model: ImageModel, amplification: float) -> float:
    """`BETA`, or the larger multiple of the strength that keeps to a bound on the noise's gain."""
    weak = replace(model, strength=BETA * model.strength)
    bounded = weak.limited(amplification)
    return BETA if bounded is weak else bounded.strength / model.strength


def unit_noise(shape: Shape, spectrum: colour.Table, seed: int = 0) -> Pixels:
    """Noise of variance 1 with exactly this spectrum, so that a filter's risk has no scatter."""
    noise = _white_noise(shape, seed)
    return fourier.filtered(noise, np.sqrt(colour.on_grid(spectrum, shape))) if spectrum else noise


@lru_cache(maxsize=12)
def _white_noise(shape: Shape, seed: int) -> Pixels:
    spectrum = fourier.forward(np.random.default_rng(seed).standard_normal(shape, np.float32))
    spectrum *= np.float32(np.sqrt(np.prod(shape))) / np.maximum(abs(spectrum), np.float32(1e-20))
    noise = fourier.inverse(spectrum, shape)
    noise.flags.writeable = False
    return noise
