"""SURE by frequency, from which the error of a result of any resolution and noise follows.

With ``u`` the error of a method's scene and ``n`` the noise, that of the result is ``P u + Q n``.
``Q`` is what the result takes of the residual, and ``P = G - Q H`` for the Gaussian ``G`` of the
resolution and the blur ``H``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, Self, TypeAlias

import numpy as np
from annotated_types import Ge, Len
from numpy.typing import NDArray

from napari_surelet.imaging.blur import Blur
from napari_surelet.numerics import fourier, gaussian
from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Response, Shape
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.output import coarse
from napari_surelet.restore.sure import RiskTerms

# Frequencies times the PSF's width fall into rings that are evenly spaced in their square root. The
# last but one ends at 15 radians, beyond what most PSFs pass.
RINGS, PER_ROOT = 24, 6.0
# The share by which the residual's noise may raise the error of a method without training. This is
# 0.13 dB, which keeps it at its paper's figures.
AFFORDABLE = 0.03

Rings: TypeAlias = Annotated[tuple[float, ...], Len(RINGS, RINGS)]


class ErrorSums(NamedTuple):
    """The sums over one tile that an `ErrorSpectrum` is made of."""

    rings: Floats
    """By ring: SURE, the error's covariance with the noise, and what SURE's variance grows with."""
    residual_variance: float
    """The first term of SURE's variance (Pesquet, Benazza-Benyahia and Chaux 2009, eq. 35)."""
    probe_variance: float
    """Its other two terms."""
    pixels: int

    @classmethod
    def of(
        cls,
        model: ImageModel,
        inverse: Response,
        terms: RiskTerms,
        probe: Pixels,
        variance: Pixels,
        pixels: int,
    ) -> Self:
        """From the terms under an `inverse` of the blur, the probe and the noise variance."""
        shape = probe.shape
        spectra = RiskTerms._make(map(fourier.forward, terms))
        by_frequency = (
            spectra.risk.real,
            (spectra.response * fourier.forward(probe).conj()).real,
            abs(spectra.residual * inverse) ** 2,
        )
        rings, weights = _rings(model.blur, shape), fourier.multiplicity(shape)
        sums = [np.bincount(rings, (weights * term).ravel(), RINGS) for term in by_frequency]
        onto_noise = inverse.conj() * np.sqrt(model.filters(shape).colour)
        residual, noise, response = (
            float(np.sum(variance * fourier.inverse(term * onto_noise, shape) ** 2, dtype=float))
            for term in spectra
        )
        return cls(np.array(sums), 4 * residual, 4 * response - 2 * noise, pixels)


@dataclass(frozen=True)
class ErrorSpectrum:
    """Each ring's share of a mean over the pixels, in working units."""

    power: Rings
    """Of the scene's error, as far as the PSF passes it."""
    covariance: Rings
    """Of that error with the noise."""
    variance: Rings
    """Of `power`, about what it estimates."""
    pixels: Annotated[int, Ge(1)]

    @classmethod
    def of(cls, tiles: Sequence[ErrorSums]) -> Self:
        rings, first, rest, count = (np.sum(sums, axis=0) for sums in zip(*tiles, strict=True))
        pixels = max(int(count), 1)
        power, covariance, shares = rings / pixels
        variance = shares / max(shares.sum(), 1e-300) * max(first + rest, first / 4) / pixels**2
        return cls(
            tuple(power.tolist()), tuple(covariance.tolist()), tuple(variance.tolist()), pixels
        )

    @property
    def total(self) -> tuple[float, float]:
        """The scene's mean squared error, and the standard deviation of that estimate."""
        return sum(self.power), math.sqrt(sum(self.variance))

    def scaled(self, factor: float) -> Self:
        """For a scene and noise that are so many times as large."""
        return replace(
            self,
            power=tuple(factor**2 * ring for ring in self.power),
            covariance=tuple(factor**2 * ring for ring in self.covariance),
            variance=tuple(factor**4 * ring for ring in self.variance),
        )

    def affordable_share(self, model: ImageModel) -> float:
        """The largest share of the coarse residual that adds next to nothing to the error."""
        sharpest = (0,) * model.blur.ndim
        none, half, whole = (self.shown(model, sharpest, 1, share)[0] for share in (0, 0.5, 1))
        shares = np.arange(21) / 20
        costs = np.polyval(np.polyfit([0, 0.5, 1], [0, half - none, whole - none], 2), shares)
        return float(shares[1:][costs[1:] <= AFFORDABLE * abs(none)].max(initial=0))

    def shown(
        self, model: ImageModel, resolution: Sequence[float], denoise: float, residual_share: float
    ) -> tuple[float, float]:
        """The `total` of a result, against the truth at its resolution."""
        filters = model.reference
        shape, weights = filters.shape, fourier.multiplicity(filters.shape)
        smoothing = fourier.transfer(gaussian.kernel(resolution), shape).real
        taken = denoise * residual_share * smoothing * coarse.response(model.blur, shape)
        taken += 1 - denoise
        kept, rings = smoothing - taken * filters.otf, _rings(model.blur, shape)
        counts = np.bincount(rings, np.broadcast_to(weights, kept.shape).ravel(), RINGS)

        def over_rings(gain: NDArray[Any], values: Sequence[float], empty: float) -> float:
            sums = np.bincount(rings, (weights * gain).ravel(), RINGS)
            return float(np.divide(sums, counts, np.full(RINGS, empty), where=counts > 0) @ values)

        noise = abs(taken) ** 2 * filters.colour
        mse = over_rings(abs(kept) ** 2, self.power, 1.0) + float(np.sum(weights * noise))
        mse += 2 * over_rings((kept * taken.conj()).real, self.covariance, 0.0)
        variance = over_rings(abs(kept) ** 4, self.variance, 1.0)
        return mse, math.sqrt(variance + 2 * np.sum(weights * noise**2) / self.pixels)


def _rings(blur: Blur, shape: Shape) -> Indices:
    axes = zip(blur.psf.fwhm, fourier.frequencies(shape), strict=True)
    squares = sum((np.float32(width) * omega) ** 2 for width, omega in axes)
    rings: Indices = (PER_ROOT * np.sqrt(np.sqrt(squares))).astype(np.int64)
    return np.minimum(rings, RINGS - 1).ravel()
