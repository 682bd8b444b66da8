"""The line along which a point moves at an even pace during the exposure."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from napari_surelet.numerics.arrays import Floats, Shape
from napari_surelet.psf import geometric
from napari_surelet.psf.anisotropic import ANGLE, WIDTH
from napari_surelet.psf.geometric import FINE, SHORTEST, SOFTNESS, Outline
from napari_surelet.psf.parametric import About
from napari_surelet.psf.parametrization import Parametrization, log_width_range

# The most softness that is looked for, as a share of the length. With more, it is an ellipse.
MOST_SOFTNESS = 0.5
# In pixels, the softnesses from which a fit may start.
FIRST_SOFTNESSES = (1.0, 2.5)


@dataclass(frozen=True)
class Motion(Outline):
    """A 2-D PSF that is a straight line.

    Parameters
    ----------
    length
        In pixels.
    angle
        Degrees from the x axis (columns) to the line, turning towards y (rows).
    softness
        The FWHM in pixels of a Gaussian that blurs it: the PSF without the motion.
    """

    length: Annotated[float, About("px", WIDTH, "Of the line.")]
    angle: Annotated[float, About("°", ANGLE, "The line, from x towards y.")] = 0.0
    softness: Annotated[float, SOFTNESS] = 0.0

    def kernel(self) -> Floats:
        """The PSF as an array: odd-sized, centred and summing to 1."""
        turn, half = np.exp(1j * math.radians(self.angle)), self.length / 2
        y, x = geometric.fine_offsets((half * abs(turn.imag), half * abs(turn.real)), self.softness)
        place = (x + 1j * y) / turn
        along = np.clip(FINE * (half - abs(place.real)) + 0.5, 0, 1)
        return geometric.on_pixels(along * np.maximum(1 - FINE * abs(place.imag), 0), self.softness)


def parametrization(ndim: int) -> Parametrization:
    """Lines by the logarithm of their length, their angle in radians, and a share for softness."""

    def transfer(frequencies: Floats) -> Callable[[Floats], Floats]:
        (y, x), squared_otf = geometric.softened(frequencies)

        def of_line(numbers: Floats) -> Floats:
            length, angle = math.exp(numbers[0]), numbers[1]
            along = x * math.cos(angle) + y * math.sin(angle)
            return squared_otf(np.sinc(along * length / (2 * np.pi)), numbers[2] * length)

        return of_line

    def bounds(shape: Shape) -> tuple[Floats, Floats]:
        longest = log_width_range(min(shape))[1]
        return np.array([math.log(SHORTEST), -np.pi, 0]), np.array([longest, np.pi, MOST_SOFTNESS])

    def guesses(cepstrum: Floats) -> list[Floats]:
        y, x = np.indices(cepstrum.shape) - len(cepstrum) // 2
        ends = (x + 1j * y).ravel()[geometric.dips(cepstrum, np.hypot(y, x) * (x >= 0))]
        pairs = itertools.product(ends, FIRST_SOFTNESSES)
        return [np.array([np.log(abs(end)), np.angle(end), soft / abs(end)]) for end, soft in pairs]

    def build(numbers: Floats) -> Motion:
        length, angle = math.exp(numbers[0]), (math.degrees(numbers[1]) + 90) % 180 - 90
        return Motion(length, angle, numbers[2] * length)

    return Parametrization(
        build=build,
        transfer=transfer,
        start=lambda fwhm: np.array([math.log(max(fwhm)), 0, MOST_SOFTNESS / 2]),
        bounds=bounds,
        guesses=guesses,
    )
