"""The line along which a point moves at an even pace during the exposure."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from napari_surelet.numerics.arrays import Floats, Shape
from napari_surelet.psf import geometric
from napari_surelet.psf.ellipse import ANGLE, WIDTH
from napari_surelet.psf.geometric import FINE, SHORTEST, SOFTNESS
from napari_surelet.psf.parametric import ParametricPSF, about
from napari_surelet.psf.parametrization import Parametrization, log_width_range

# The most softness that is looked for, as a share of the length. With more, it is an ellipse.
MOST_SOFTNESS = 0.5
# In pixels, the softnesses from which a fit may start.
FIRST_SOFTNESSES = (1.0, 2.5)


@dataclass(frozen=True)
class Motion(ParametricPSF):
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

    length: float = field(metadata=about("px", WIDTH, "Of the line."))
    angle: float = field(default=0.0, metadata=about("°", ANGLE, "The line, from x towards y."))
    softness: float = field(default=0.0, metadata=SOFTNESS)

    @cached_property
    def fwhm(self) -> tuple[float, ...]:
        """Extent in pixels, along y and x, of the part above half the peak."""
        return geometric.extents(self.kernel())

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
        return [np.array([np.log(abs(it)), np.angle(it), soft / abs(it)]) for it, soft in pairs]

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
