"""The even disc into which a lens that is far out of focus spreads a point."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy import special

from napari_surelet.numerics.arrays import Floats, Shape
from napari_surelet.psf import geometric
from napari_surelet.psf.anisotropic import WIDTH
from napari_surelet.psf.geometric import FINE, SHORTEST, SOFTNESS, Outline
from napari_surelet.psf.parametric import About
from napari_surelet.psf.parametrization import Parametrization, log_width_range

# The most softness that is looked for, as a share of the diameter. With more, round objects of one
# size under any blur would pass for the images of points.
MOST_SOFTNESS = 0.15
# In pixels, the width of the rings in which a cepstrum is averaged.
RING = 0.5
# A disc's dip lies inside its diameter by up to one such ring, or by this share.
INSIDE = 0.04


@dataclass(frozen=True)
class Defocus(Outline):
    """A 2-D PSF that is an even disc.

    Parameters
    ----------
    diameter
        In pixels.
    softness
        The FWHM in pixels of a Gaussian that blurs its edge.
    """

    diameter: Annotated[float, About("px", WIDTH, "Of the disc.")]
    softness: Annotated[float, SOFTNESS] = 0.0

    def kernel(self) -> Floats:
        """The PSF as an array: odd-sized, centred and summing to 1."""
        radius = self.diameter / 2
        depth = radius - np.hypot(*geometric.fine_offsets((radius, radius), self.softness))
        return geometric.on_pixels(np.clip(FINE * depth + 0.5, 0, 1), self.softness)


def parametrization(ndim: int) -> Parametrization:
    """Discs by the logarithm of their diameter, and their softness as a share of it."""

    def transfer(frequencies: Floats) -> Callable[[Floats], Floats]:
        omega, squared_otf = geometric.softened(frequencies)
        radius = np.hypot(*omega)

        def of_disc(numbers: Floats) -> Floats:
            phase = radius * (diameter := math.exp(numbers[0])) / 2
            return squared_otf(2 * special.j1(phase) / phase, numbers[1] * diameter)

        return of_disc

    def bounds(shape: Shape) -> tuple[Floats, Floats]:
        widest = log_width_range(min(shape))[1]
        return np.array([math.log(SHORTEST), 0]), np.array([widest, MOST_SOFTNESS])

    def guesses(cepstrum: Floats) -> list[Floats]:
        distances = np.hypot(*(np.indices(cepstrum.shape) - len(cepstrum) // 2))
        radii = np.arange(SHORTEST - RING, len(cepstrum) // 2, RING)
        rings = np.maximum(1 - abs(distances.ravel() - radii[:, None]) / (2 * RING), 0)
        depths = rings @ cepstrum.ravel() / np.sqrt(rings.sum(axis=1))
        dips = radii[geometric.dips(depths, radii)]
        sizes = np.log([*dips, *(dips + np.maximum(RING, INSIDE * dips))])
        return [np.array([size, MOST_SOFTNESS / 3]) for size in sizes]

    return Parametrization(
        build=lambda numbers: Defocus(math.exp(numbers[0]), numbers[1] * math.exp(numbers[0])),
        transfer=transfer,
        start=lambda fwhm: np.array([math.log(fwhm[0]), MOST_SOFTNESS / 3]),
        bounds=bounds,
        guesses=guesses,
    )
