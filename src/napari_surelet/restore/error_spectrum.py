"""SURE by frequency, from which the error of a result of any resolution and noise follows.

With ``u`` the error of a method's scene and ``n`` the noise, that of the result is ``P u + Q n``.
``Q`` is what the result takes of the residual, and ``P = G - Q H`` for the Gaussian ``G`` of the
resolution and the blur ``H``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Self, TypeAlias

import numpy as np
from annotated_types import Ge, Len

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Indices, Response, Shape
from napari_surelet.numerics.gaussian import kernel
from napari_surelet.restore import coarse
from napari_surelet.restore.filters import Blur

# Frequencies times the PSF's width fall into rings that are even in their root. The last but one
# ends at 15 radians, beyond what most PSFs pass.
RINGS, PER_ROOT = 24, 6.0
# What a method without training may lose to the residual's noise: 0.13 dB, which keeps it at its
# paper's figures.
AFFORDABLE = 0.03

Rings: TypeAlias = Annotated[tuple[float, ...], Len(RINGS, RINGS)]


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
    def of(cls, sums: Floats, variance: float, pixels: int) -> Self:
        """From the `ring_sums` of so many pixels, and the variance of the first one's total."""
        power, covariance, shares = sums / (pixels := max(pixels, 1))
        shares *= variance / pixels**2 / max(shares.sum(), 1e-300)
        first, second, third = (tuple(it.tolist()) for it in (power, covariance, shares))
        return cls(first, second, third, pixels)

    @property
    def total(self) -> tuple[float, float]:
        """The scene's mean squared error, and the standard deviation of that estimate."""
        return sum(self.power), math.sqrt(sum(self.variance))

    def scaled(self, factor: float) -> Self:
        """For a scene and noise that are so many times as large."""
        rings = (self.power, 2), (self.covariance, 2), (self.variance, 4)
        first, second, third = (tuple(it * factor**n for it in ring) for ring, n in rings)
        return type(self)(first, second, third, self.pixels)

    def affordable(self, blur: Blur) -> float:
        """The largest share of the coarse residual that adds next to nothing to the error."""
        none, half, whole = (self.shown(blur, (0,) * blur.ndim, 1, it)[0] for it in (0, 0.5, 1))
        shares = np.arange(21) / 20
        costs = np.polyval(np.polyfit([0, 0.5, 1], [0, half - none, whole - none], 2), shares)
        return float(shares[1:][costs[1:] <= AFFORDABLE * abs(none)].max(initial=0))

    def shown(
        self, blur: Blur, resolution: Sequence[float], denoise: float, returned: float
    ) -> tuple[float, float]:
        """The `total` of a result, against the truth at its resolution.

        It has the share `returned` of the coarse residual.
        """
        filters = blur.reference
        shape, weights = filters.shape, fourier.multiplicity(filters.shape)
        gaussian = fourier.transfer(kernel(resolution), shape).real
        taken = denoise * returned * gaussian * coarse.response(blur, shape) + (1 - denoise)
        kept, rings = gaussian - taken * filters.otf, _rings(blur, shape)
        counts = np.bincount(rings, np.broadcast_to(weights, kept.shape).ravel(), RINGS)

        def over_rings(gain: Floats, values: Sequence[float], empty: float) -> float:
            sums = np.bincount(rings, (weights * gain).ravel(), RINGS)
            return float(
                np.divide(sums, counts, np.full(RINGS, float(empty)), where=counts > 0) @ values
            )

        noise = abs(taken) ** 2 * filters.colour
        mse = over_rings(abs(kept) ** 2, self.power, 1) + float(np.sum(weights * noise))
        mse += 2 * over_rings((kept * taken.conj()).real, self.covariance, 0)
        variance = over_rings(abs(kept) ** 4, self.variance, 1)
        return mse, math.sqrt(variance + 2 * np.sum(weights * noise**2) / self.pixels)


def ring_sums(
    blur: Blur, shape: Shape, inverse: Response, probe: Response, seen: Sequence[Response]
) -> Floats:
    """SURE, the error's covariance with the noise, and what the former's variance goes with.

    `seen` has the spectra, each through the risk's `inverse` of the blur, of the residual, of the
    simulated noise `probe`, and of the prediction's response to that.
    """
    residual, echo, response = seen
    terms = (
        abs(residual) ** 2 + (echo.conj() * (2 * response - echo)).real,
        (response * probe.conj()).real,
        abs(residual * inverse) ** 2,
    )
    rings, weights = _rings(blur, shape), fourier.multiplicity(shape)
    return np.array([np.bincount(rings, (weights * it).ravel(), RINGS) for it in terms])


def _rings(blur: Blur, shape: Shape) -> Indices:
    axes = zip(blur.psf.fwhm, fourier.frequencies(shape), strict=True)
    squares = sum((np.float32(width) * omega) ** 2 for width, omega in axes)
    rings: Indices = (PER_ROOT * np.sqrt(np.sqrt(squares))).astype(np.int64)
    return np.minimum(rings, RINGS - 1).ravel()
