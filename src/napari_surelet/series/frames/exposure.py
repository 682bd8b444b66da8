"""One frame by itself: its colours, its bad pixels and its noise."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import Fault
from napari_surelet.noise import (
    Defects,
    Flag,
    Noise,
    Normalization,
    colour,
    find_defects,
    measure_transfer,
    outliers,
)
from napari_surelet.numerics.arrays import (
    Floats,
    Mask,
    Pixels,
    Region,
    Shape,
    even_parts,
    fitting_shape,
    grown,
    within,
)
from napari_surelet.numerics.threads import side_by_side
from napari_surelet.series.frames.projection import affine

# The pixels of a tile, whose arrays stay in the cache, and of each patch of the sample.
TILE_PIXELS, PATCH_PIXELS = 2**18, 2**15
# The least noise that is assumed, as a share of the frame's standard deviation.
LEAST_NOISE = 1e-4
# In standard deviations of the sky, the light from which a variance map shows the gain.
BRIGHT = 5.0
# Light fades into black if its faintest hundredth has less than this share of its median.
FADED = 0.1


class StoredPixels(NamedTuple):
    """As a file has them."""

    values: NDArray[Any]
    mask: Mask | None = None
    variance: NDArray[Any] | None = None

    def mapped(self, change: Callable[[NDArray[Any]], NDArray[Any]]) -> "StoredPixels":
        mask, variance = (None if it is None else change(it) for it in self[1:])
        return StoredPixels(change(self.values), mask, variance)

    def at(self, index: Any) -> "StoredPixels":
        return self.mapped(itemgetter(index))


class Camera(NamedTuple):
    """What all frames share."""

    sharpest: float | None = None
    """The least FWHM that light may have. With None, no hot pixels are sought."""
    spectrum: colour.Table = ()
    """That of the noise."""


@dataclass(frozen=True, eq=False)
class Samples:
    """The pixels of one colour that lie on an even grid, in working units. NaN is missing."""

    pixels: Pixels
    saturated: Mask
    variance: Pixels | None
    placement: Floats
    """From the frame's indices to theirs."""
    hot: int
    """How many of the missing ones are hot, dead or hit by a ray."""


@dataclass(frozen=True, eq=False)
class FrameChannel:
    """In units in which the median is 0, and the noise at the mean level is 1."""

    grids: tuple[Samples, ...]
    """Two for the green of a Bayer frame, and otherwise one."""
    units: Normalization
    noise: Noise

    @classmethod
    def of(
        cls, parts: Sequence[tuple[StoredPixels, Floats]], saturation: Any, camera: Camera
    ) -> Self:
        """From the stored pixels of each grid, and its placement."""
        patches = [_sample(parts[0][0].at(box)) for box in _patches(parts[0][0].values)]
        defects = _defects(patches, saturation)
        units, noise = _units_and_noise(patches, [defects.flags(*it[:2]) for it in patches], camera)

        def screened(stored: StoredPixels, placement: Floats) -> Samples:
            shape = stored.values.shape
            pixels, saturated = np.empty(shape, np.float32), np.zeros(shape, bool)
            variance = None if stored.variance is None else np.empty(shape, np.float32)

            def screen(tile: Region) -> int:
                box = grown(tile, (0, outliers.REACH, outliers.REACH)[-len(shape) :], shape)
                values, mask, stated = _sample(stored.at(box))
                flags, own = defects.flags(values, mask), within(tile, box)
                clipped = flags == Flag.SATURATED
                working = units.working(values, (flags != Flag.GOOD) & ~clipped)
                if stated is not None and variance is not None:
                    variance[tile] = (stated := units.working_variance(stated))[own]
                hot = _hot(working, noise, stated, camera, units.working_level(0))
                working[hot] = np.nan
                pixels[tile], saturated[tile] = working[own], (clipped & ~hot)[own]
                return int(np.count_nonzero(hot[own]))

            hot = sum(side_by_side(partial(screen, tile) for tile in tiles(shape)))
            return Samples(pixels, saturated, variance, placement, hot)

        return cls(tuple(itertools.starmap(screened, parts)), units, noise)

    @property
    def pixels(self) -> Pixels:
        """The sum of its grids, with the noise of one."""
        first, *others = (it.pixels for it in self.grids)
        return sum(others, first) / np.float32(math.sqrt(len(self.grids))) if others else first

    @property
    def placement(self) -> Floats:
        """That of those `pixels`."""
        return np.asarray(np.mean([it.placement for it in self.grids], axis=0))


@dataclass(frozen=True, eq=False)
class Exposure:
    """A frame's channels."""

    channels: tuple[FrameChannel, ...]
    shape: Shape
    """Of the frame, along its spatial axes."""
    guides: tuple[int, ...]
    """The channels that show where it lies. They share their placement."""

    @classmethod
    def of(cls, stored: StoredPixels, pattern: str, saturation: Any, camera: Camera) -> Self:
        """From pixels with the channels first. A Bayer `pattern` gives red, green and blue."""
        count, *shape = stored.values.shape
        parts = [[(stored.at(at), np.eye(len(shape) + 1))] for at in range(count)]
        if pattern:
            corners = [[divmod(at, 2) for at in range(4) if pattern[at] == it] for it in "RGB"]
            odd = [(0, size % 2) for size in shape]
            even = stored.mapped(lambda it: np.pad(it[0], odd, "reflect"))
            parts = [
                [(even.at(np.s_[y::2, x::2]), affine(0.5, (-y / 2, -x / 2))) for y, x in own]
                for own in corners
            ]
        channels = tuple(FrameChannel.of(own, saturation, camera) for own in parts)
        return cls(channels, tuple(shape), (1,) if pattern else tuple(range(count)))


def tiles(shape: Shape) -> list[Region]:
    sides = zip(shape, fitting_shape(shape, TILE_PIXELS), strict=True)
    return list(itertools.product(*(even_parts(0, size, side) for size, side in sides)))


def _patches(values: NDArray[Any]) -> list[Region]:
    """Nine that are spread over the field, and one around the brightest pixel."""
    shape = np.array(values.shape)
    if values.size < 10 * PATCH_PIXELS:
        return [tuple(map(slice, shape))]
    sides = np.array(fitting_shape(values.shape, PATCH_PIXELS))
    shares = itertools.product(*[[0.5], [0, 0.5, 1], [0, 0.5, 1]][-len(shape) :])
    corners = [(it * (shape - sides)).astype(int) for it in shares]
    peak = np.unravel_index(np.argmax(values == np.fmax.reduce(values, None)), values.shape)
    corners.append((peak - sides // 2).clip(0, shape - sides))
    return [tuple(map(slice, corner, corner + sides)) for corner in corners]


def _sample(stored: StoredPixels) -> StoredPixels:
    """With the pixels that have no usable variance masked."""
    if stored.variance is None:
        return stored
    unusable = ~((stored.variance > 0) & (stored.variance < np.inf))
    return stored._replace(mask=unusable if stored.mask is None else unusable | stored.mask)


def _defects(patches: Sequence[StoredPixels], saturation: Any) -> Defects:
    """Black that the light fades into, as around a planet, is sky and no padding."""
    defects = find_defects([it.values for it in patches], [it.mask for it in patches], saturation)
    if defects.padding is None:
        return defects
    above = np.concatenate([it.values.ravel() for it in patches]) - np.float64(defects.padding)
    above = above[np.isfinite(above) & (above != 0)]
    least, faint, usual = np.quantile(above, [0, 0.01, 0.5]) if above.size else (1, 0, 1)
    return replace(defects, padding=None) if least > 0 and faint < FADED * usual else defects


def _units_and_noise(
    patches: Sequence[StoredPixels], flags: Sequence[NDArray[np.uint8]], camera: Camera
) -> tuple[Normalization, Noise]:
    pairs = list(zip(patches, flags, strict=True))
    values = np.concatenate([it.values[own == 0] for it, own in pairs]).astype(np.float64)
    if not values.size:
        raise Fault.NO_PIXELS("all of its pixels are NaN, masked or saturated")
    rough = Normalization(float(np.median(values[::7])), float(values.std()) or 1.0)
    levels = rough.working(values)
    if patches[0].variance is None:
        working = [rough.working(it.values, own != 0) for it, own in pairs]
        darkest = float(np.quantile(levels[::7], 0.05))
        noise = measure_transfer(working, camera.spectrum).fitted(darkest)
    else:
        stated = np.concatenate([np.asarray(it.variance)[own == 0] for it, own in pairs])
        noise = _line_through(levels, rough.working_variance(stated))
    noise = replace(noise, sigma=max(noise.sigma, LEAST_NOISE), spectrum=camera.spectrum)
    sigma = math.sqrt(max(noise.variance(levels.mean()), noise.sigma**2))
    units = Normalization(rough.level, rough.scale * sigma)
    return units, Normalization(0, sigma).working_noise(noise)


def _line_through(levels: Pixels, variances: Pixels) -> Noise:
    """The part of a variance map that the light explains."""
    sky = float(np.median(variances[levels <= 0][::7]))
    bright = levels > BRIGHT * math.sqrt(sky)
    gain = np.median((variances[bright] - sky) / levels[bright]) if bright.any() else 0
    return Noise(math.sqrt(sky), max(float(gain), 0))


def _hot(
    pixels: Pixels, noise: Noise, variance: Pixels | None, camera: Camera, zero: float
) -> Mask:
    """Hot pixels and sharp rays, which would mislead the registration.

    Unless the frames are dithered, the first lie alike in all, and no comparison shows them.
    """
    hot = np.zeros(pixels.shape, bool)
    if camera.sharpest:
        where, kinds = outliers.find(pixels, noise, variance, camera.sharpest, zero)
        np.put(hot, where[np.isin(kinds, (outliers.Outlier.HOT, outliers.Outlier.RAY))], True)
    return hot
