"""A window of the image (a tile and its halo), padded to a periodic array for the FFT."""

from dataclasses import dataclass, replace

import numpy as np

from napari_surelet.noise import Noise
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import (
    Pixels,
    Region,
    Response,
    Shape,
    everywhere,
    shifted_region,
    within,
    wrapped,
)
from napari_surelet.numerics.compiled import compiled
from napari_surelet.restore.fill import faded, filled
from napari_surelet.restore.filters import Blur, Filters

# Thresholds never assume less noise variance than this, or than half of the background's.
LEAST_VARIANCE = 1e-3


@dataclass(frozen=True)
class ForwardModel:
    """What a method knows of the image, in working units, where the mean noise variance is 1."""

    blur: Blur
    noise: Noise
    darkest: float | None
    """The darkest level, where the mean is 0, if the scene is light on a darker background."""
    resolution: tuple[float, ...] = ()
    """The FWHM at which the result will be shown, along each axis."""

    @property
    def positive(self) -> bool:
        """Whether Richardson-Lucy iterations suit the scene."""
        return self.darkest is not None


@dataclass(frozen=True)
class Padding:
    """Where a window lies in a periodic array."""

    shape: Shape
    """Of the periodic array."""
    mirror: tuple[tuple[int, int], ...]
    """How many mirrored pixels extend the window, before and after it on each axis."""
    place: Region
    """Where the extended window lies. The rest of the array is unknown. A window that is longer
    than the array overhangs both its ends, and the two overhangs fade into each other."""
    core: Region
    """The part to restore."""
    origin: Shape
    """Where the array's first pixel lies in the image."""

    @property
    def window(self) -> Region:
        """Where the window lies before it is extended."""
        sides = zip(self.place, self.mirror, strict=True)
        return tuple(slice(part.start + more[0], part.stop - more[1]) for part, more in sides)

    @property
    def corner(self) -> Shape:
        """Where the window's first pixel lies in the image."""
        return tuple(part.start for part in shifted_region(self.window, self.origin))

    def moved(self, offsets: Shape) -> "Padding":
        """The same, so much further along the image."""
        return replace(self, origin=tuple(np.add(self.origin, offsets).tolist()))

    @property
    def core_in_window(self) -> Region:
        """The core, counted from the corner of the window before it is extended."""
        return within(self.core, self.window)

    @property
    def inside(self) -> Region:
        """The part of the array that the extended window covers."""
        sides = zip(self.place, self.shape, strict=True)
        return tuple(slice(max(part.start, 0), min(part.stop, length)) for part, length in sides)

    @property
    def seamless(self) -> bool:
        """Whether the window leaves nothing to be inferred or mirrored."""
        return self.inside == everywhere(self.shape) and not any(map(any, self.mirror))

    @property
    def wraps(self) -> tuple[bool, ...]:
        """Along each axis, whether the array is one whole period of a periodic image."""
        return tuple(a == b for a, b in zip(self.place, everywhere(self.shape), strict=True))

    def around_window(self, array: Pixels) -> Pixels:
        """The pixels of a periodic array that lie under the window."""
        for axis, part in enumerate(self.window):
            array = wrapped(array, axis, part.start, part.stop)
        return array

    def widened(self, margin: Shape) -> tuple["Padding", Region]:
        """The same with a wider core, and where this core lies in that one."""
        wide = tuple(
            slice(
                min(max(core.start - more, inside.start), core.start),
                max(min(core.stop + more, inside.stop), core.stop),
            )
            for core, inside, more in zip(self.core, self.inside, margin, strict=True)
        )
        return replace(self, core=wide), within(self.core, wide)

    def extended(self, window: Pixels) -> Pixels:
        """The window with its mirrored pixels."""
        return np.pad(window, self.mirror, "symmetric") if any(map(any, self.mirror)) else window

    def folded(self, window: Pixels) -> Pixels:
        """The extended window, with its overhanging ends faded into each other."""
        window = self.extended(window)
        for axis, part in enumerate(self.place):
            window = faded(window, axis, -part.start) if part.start < 0 else window
        return window

    def complete(self, window: Pixels, blur: Blur) -> Pixels:
        """The periodic array that holds `window`, with its NaNs and surroundings filled in."""
        return filled(self.folded(window), self.inside, self.shape, blur)


@dataclass(frozen=True)
class NormalizedTile:
    """Part of an image, in working units."""

    pixels: Pixels
    """NaN where missing."""
    variance: Pixels | None
    """The noise variance of each pixel, if the user gave it."""
    padding: Padding
    least: Pixels | None = None
    """A lower bound on each missing pixel, or NaN for none. Saturation sets one."""

    @property
    def missing(self) -> Pixels:
        """The periodic array that is 1 where the data have to be inferred, and else 0."""
        missing, holes = np.ones(self.padding.shape, np.float32), np.isnan(self.pixels)
        missing[self.padding.inside] = holes.any() and self.padding.folded(holes.astype(np.float32))
        return missing


@dataclass(frozen=True)
class PaddedTile:
    """A complete periodic array, its variance if given, and the parts of its `Padding`."""

    pixels: Pixels
    variance: Pixels | None
    place: Region
    core: Region
    origin: Shape
    filters: Filters
    window: NormalizedTile
    """What it was made from."""

    @classmethod
    def around(cls, window: NormalizedTile, blur: Blur) -> "PaddedTile":
        """Fill in what `window` lacks."""
        padding, variance = window.padding, window.variance
        filters = blur.on(padding.shape)
        if variance is not None:
            sides = zip(padding.inside, padding.shape, strict=True)
            margins = [(part.start, length - part.stop) for part, length in sides]
            variance = np.pad(padding.folded(variance), margins, "symmetric")
        pixels = window.pixels
        if window.least is not None:
            guess = padding.around_window(padding.complete(pixels, blur.for_peaks))
            pixels = np.where(np.isnan(window.least), pixels, np.fmax(guess, window.least))
        pixels = padding.complete(pixels, blur)
        return cls(pixels, variance, padding.inside, padding.core, padding.origin, filters, window)

    def local_variance(self, model: ForwardModel, spectrum: Response) -> Pixels | None:
        """The noise variance as the Wiener filter averages it, or None where it is 1 everywhere."""
        if self.variance is None and not model.noise.gain:
            return None
        envelope = self.filters.envelope
        if self.variance is None:
            return variance_at(fourier.inverse(spectrum * envelope, self.pixels.shape), model.noise)
        variance = fourier.filtered(self.variance, envelope)
        return np.maximum(variance, max(float(self.variance.min()), LEAST_VARIANCE), out=variance)


def least_variance(noise: Noise) -> float:
    """The floor of a variance that is taken from a smoothed level."""
    return max(noise.sigma**2 / 2, LEAST_VARIANCE)


def variance_at(level: Pixels, noise: Noise) -> Pixels:
    """The variance at a smoothed level."""
    variance = np.empty(level.shape, np.float32)
    numbers = map(np.float32, (noise.sigma**2, noise.gain, noise.offset, least_variance(noise)))
    _line(level.ravel(), variance.reshape(-1), *numbers)
    return variance


@compiled
def _line(
    x: Pixels, out: Pixels, base: np.float32, slope: np.float32, at: np.float32, least: np.float32
) -> None:
    for i in range(x.size):
        out[i] = max(base + slope * (x[i] - at), least)
