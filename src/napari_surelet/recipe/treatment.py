"""What is done to each tile of one channel."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.arrays import Pixels, Shape
from napari_surelet.noise import BadPixels, Defects, Flag, Noise, Normalization, hot
from napari_surelet.psf.model import PSF
from napari_surelet.restore import (
    METHODS,
    Expansion,
    ForwardModel,
    NormalizedTile,
    Padding,
    nonnegative,
)
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.let.refined import Refined
from napari_surelet.tiling import RawTile

# Bounds on a variance map in working units. Pixels above the upper one carry no information.
LEAST_VARIANCE, MOST_VARIANCE = 1e-6, 1e6
# Bytes for each pixel of a tile with holes, counting half of the filters, which two threads share:
# of any method, of Richardson-Lucy iterations, and of a second stage. See `benchmarks/scale.py`.
PLAIN_BYTES, POSITIVE_BYTES, REFINED_BYTES = 65, 45, 65
# What a method takes beyond that, in each of its stages.
FURTHER_BYTES = {"frame-sure": 35}


@dataclass(frozen=True)
class Treatment:
    """A pure function from a window of the image to its restored core.

    Attributes
    ----------
    noise
        In the image's units.
    strength
        See `Blur`.
    levels, darkest
        See `ForwardModel`.
    constants
        The method's own, by name.
    weights
        Of the method's elements. With none, the image passes unchanged.
    refinement
        The weights of the second stage, if there is one.
    """

    method: str
    psf: PSF
    noise: Noise
    units: Normalization
    defects: Defects
    hot_pixels: bool
    nonnegative: bool
    strength: float
    levels: int
    darkest: float | None
    constants: tuple[tuple[str, float], ...] = ()
    weights: tuple[float, ...] = ()
    refinement: tuple[float, ...] = ()

    @cached_property
    def model(self) -> ForwardModel:
        """The blur and the noise in working units."""
        blur, noise = Blur(self.psf, self.strength), self.units.working_noise(self.noise)
        return ForwardModel(blur, noise, self.levels, self.darkest)

    @cached_property
    def first_stage(self) -> Expansion:
        """The method's elements, which `weights` belong to."""
        return METHODS[self.method](self.model, **dict(self.constants))

    @cached_property
    def last_stage(self) -> Expansion:
        """The elements that the result is made of."""
        first = self.first_stage
        return Refined(first, np.array(self.weights)) if self.refinement else first

    @cached_property
    def halo(self) -> Shape:
        """How far from a core its window must reach."""
        if not self.weights:
            return (0,) * self.model.blur.ndim
        margin = nonnegative.reach(self.psf) if self.nonnegative else 0
        return tuple(np.add(self.last_stage.halo, margin).tolist())

    @property
    def bytes_per_pixel(self) -> int:
        """The peak memory of a call, for each pixel of its transform."""
        iterates = dict(self.constants).get("point_stop", 0) > 0
        more = POSITIVE_BYTES * iterates + REFINED_BYTES * bool(self.refinement)
        further = FURTHER_BYTES.get(self.method, 0) * (1 + bool(self.refinement))
        return PLAIN_BYTES + more + further

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached filters, which are large and soon made again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def window(self, raw: RawTile, padding: Padding) -> tuple[NormalizedTile, NDArray[np.uint8]]:
        """The tile in working units with NaN for bad pixels, and the `Flag` of each pixel."""
        flags = self.defects.flags(raw.values, raw.mask)
        pixels, variance = self.units.working(raw.values), None
        if raw.variance is not None:
            variance = Normalization(0.0, self.units.scale**2).working(
                raw.variance.astype(np.float64)
            )
            flags[(variance > MOST_VARIANCE) & (flags == Flag.GOOD)] = Flag.MASKED
            variance[~(variance <= MOST_VARIANCE) | (variance <= 0)] = 1
            np.maximum(variance, LEAST_VARIANCE, out=variance)
        if flagged := flags.any():
            pixels[(flags != Flag.GOOD) & (flags != Flag.SATURATED)] = np.nan
        if self.hot_pixels:
            where = hot.hot_pixels(pixels, self._spill, self.model.noise, variance)
            flags.reshape(-1)[where], pixels.reshape(-1)[where] = Flag.HOT, np.nan
        least = None
        if flagged and (saturated := flags == Flag.SATURATED).any():
            least = np.where(saturated, pixels, np.float32(np.nan))
            pixels[saturated] = np.nan
        return NormalizedTile(pixels, variance, padding, least), flags

    def __call__(self, raw: RawTile, padding: Padding) -> tuple[Pixels, BadPixels]:
        window, flags = self.window(raw, padding)
        core = padding.core_in_window
        flags, values = flags[core], raw.values[core]
        if not self.weights or flags.all():
            with np.errstate(over="ignore"):
                pixels = values.astype(np.float32)
        elif self.nonnegative:
            wide, inner = padding.widened(nonnegative.reach(self.psf))
            pixels = self._restored(replace(window, padding=wide))
            pixels = nonnegative.nonnegative(pixels, self.psf)[inner]
        else:
            pixels = self._restored(window)
        counts = BadPixels.count(flags)
        if counts.blank:
            pixels[flags == Flag.BLANK] = np.nan
        if counts.padding:
            pixels[flags == Flag.PADDING] = self.defects.padding
        return np.maximum(pixels, 0) if self.nonnegative else pixels, counts

    def _restored(self, window: NormalizedTile) -> Pixels:
        weights = np.array(self.refinement or self.weights)
        return self.units.original(self.last_stage.restore(window, weights))

    @cached_property
    def _spill(self) -> float:
        return hot.spill(self.psf.kernel())
