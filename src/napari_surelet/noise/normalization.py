"""The working units, in which float32 holds any image and no constant depends on the camera."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from annotated_types import Gt
from numpy.typing import NDArray

from napari_surelet.noise.model import Noise
from napari_surelet.numerics.arrays import Mask, Pixels


@dataclass(frozen=True)
class Normalization:
    """A value of the image is ``level + scale * x``, for ``x`` in working units."""

    level: float
    scale: Annotated[float, Gt(0)]

    def working(self, values: NDArray[Any], missing: Mask | None = None) -> Pixels:
        """A new array in working units, with NaN where `missing`."""
        exact = np.result_type(values.dtype, np.float32).newbyteorder("=")
        # A missing pixel may hold any value, such as the largest of its type.
        with np.errstate(over="ignore", invalid="ignore"):
            shifted = np.subtract(values, self.level, dtype=exact, order="C")
            shifted /= self.scale
            pixels: Pixels = shifted.astype(np.float32, copy=False)
        if missing is not None:
            pixels[missing] = np.nan
        return pixels

    def original(self, pixels: Pixels) -> Pixels:
        """A new array in the image's units."""
        values = pixels * np.float32(self.scale)
        values += np.float32(self.level)
        return values

    def working_variance(self, variance: NDArray[Any]) -> Pixels:
        """A variance map in working units."""
        return Normalization(0.0, self.scale**2).working(variance.astype(np.float64))

    def working_level(self, value: float) -> float:
        """One level in working units."""
        return (value - self.level) / self.scale

    def working_noise(self, noise: Noise) -> Noise:
        """The same noise, in working units."""
        offset = self.working_level(noise.offset)
        return Noise(noise.sigma / self.scale, noise.gain / self.scale, offset, noise.spectrum)

    def original_noise(self, noise: Noise) -> Noise:
        """The same noise, in the image's units."""
        offset = self.level + noise.offset * self.scale if noise.gain else 0.0
        return Noise(noise.sigma * self.scale, noise.gain * self.scale, offset, noise.spectrum)
