"""The scene as a few frames agree on it, and how far a frame of other seeing may differ from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from napari_surelet.noise import Noise
from napari_surelet.numerics import boxes, gaussian
from napari_surelet.numerics.arrays import Pixels, Region, Shape, everywhere, grown, within
from napari_surelet.numerics.pixel_bins import PixelBins
from napari_surelet.numerics.threads import side_by_side
from napari_surelet.series.frames.exposure import FrameChannel, tiles
from napari_surelet.series.frames.matching import Match
from napari_surelet.series.frames.projection import resampled
from napari_surelet.series.warping import filled

# A value so many standard deviations from the median is left out of the mean.
CLIP = 4.0
# In FWHMs: the smoothing that takes the noise out of the contrast and that which leaves only the
# slopes, the reach over which it is taken, and the width of the halo that bad seeing gives a star.
QUIET, SLOPE, NEAR, HALO = 0.6, 2.5, 0.8, 5.0
# The share of the light in that halo that counts as contrast, and that of all light, since neither
# a flat field nor thin cloud is even.
HALO_SHARE, FLATNESS = 0.3, 0.05
# In its standard deviations, the usual range of the smoothed noise within that reach.
NOISE_RANGE = 3.5


class PhotonNoise(NamedTuple):
    """That of a frame in the reference's units: its variance at the sky's level, and its gain."""

    sky: float
    gain: float

    @classmethod
    def of(cls, noise: Noise, scale: float) -> Self:
        return cls(max(noise.variance(0), noise.sigma**2) / scale**2, noise.gain / scale)

    def of_difference(self, value: Pixels, expected: Pixels) -> Pixels:
        """The variance midway, which makes a few photons no rarer than they are (Anscombe 1948)."""
        light: Pixels = np.maximum(value + expected, 0)
        return np.float32(self.sky) + np.float32(self.gain / 2) * light


class LaidChannel(NamedTuple):
    """That of a frame, on the reference's pixels and in its units."""

    pixels: Any
    """An array in memory or on disk, which `lay` has filled."""
    noise: PhotonNoise
    fwhm: float


@dataclass(frozen=True, eq=False)
class Template:
    """Of one channel, on the reference's pixels and in its units."""

    scene: Pixels
    variance: Pixels
    """Infinite where no frame shows the scene."""
    contrast: Pixels
    """About how much light a change of the seeing can bring to a pixel, or take from it."""
    seeing: Pixels
    """The mean square of the FWHM of the frames that each pixel is from."""

    @classmethod
    def of(cls, frames: Sequence[LaidChannel]) -> Self:
        shape, fwhm = frames[0].pixels.shape, float(np.median([it.fwhm for it in frames]))
        scene, variance, contrast, seeing = (np.empty(shape, np.float32) for _ in range(4))

        def average(tile: Region) -> None:
            scene[tile], variance[tile], seeing[tile] = _clipped_mean(frames, tile)

        def measure(tile: Region) -> None:
            box = grown(tile, [round(2 * HALO * fwhm)] * len(shape), shape)
            contrast[tile] = _contrast(scene[box], variance[box], fwhm)[within(tile, box)]

        side_by_side(partial(average, tile) for tile in tiles(shape))
        side_by_side(partial(measure, tile) for tile in tiles(shape))
        return cls(scene, variance, contrast, seeing)


def lay(channel: FrameChannel, match: Match, number: int, target: Any) -> None:
    """Write a frame's channel as it lies on the reference, and in its units."""
    grid = channel.grids[0]
    sky = match.skies[number].over(everywhere(grid.pixels.shape), grid.placement)
    pixels = (filled(grid.pixels) - sky) / np.float32(match.scales[number])

    def write(tile: Region) -> None:
        target[tile] = resampled(pixels, grid.placement @ match.transform, tile)

    side_by_side(partial(write, tile) for tile in tiles(target.shape))


def _clipped_mean(frames: Sequence[LaidChannel], tile: Region) -> tuple[Pixels, Pixels, Pixels]:
    """With its variance and its seeing. A median has more noise, and misses single photons."""
    values = np.array([it.pixels[tile] for it in frames])
    count = np.count_nonzero(~np.isnan(values), axis=0)
    # Of two, the lower: most faults add light. Sorting puts NaN last.
    (median,) = np.take_along_axis(np.sort(values, axis=0), (count[None] - 1) // 2, axis=0)
    sums, variances, seeing, kept = np.zeros((4, *count.shape), np.float32)
    for own, frame in zip(values, frames, strict=True):
        variance = frame.noise.of_difference(own, median)
        near = (own - median) ** 2 <= CLIP**2 * 2 * variance
        sums += np.where(near, own, 0)
        variances += np.where(near, variance, 0)
        seeing += near * np.float32(frame.fwhm**2)
        kept += near
    variances[kept == 0], kept = np.inf, np.maximum(kept, 1)
    return sums / kept, variances / kept**2, seeing / kept


def _contrast(scene: Pixels, variance: Pixels, fwhm: float) -> Pixels:
    """The range of the detail nearby, beyond that of the noise, and a halo around it.

    No seeing changes an even slope, so a trail shows on a galaxy's.
    """

    def along_axes(lateral: float, axial: int) -> Shape:
        return (axial, *[max(round(lateral), 1)] * 2)[-scene.ndim :]

    def in_planes(width: float) -> tuple[float, ...]:
        return (0, width, width)[-scene.ndim :]

    widths = in_planes(QUIET * fwhm)
    quiet = gaussian.smoothed_mirrored(scene, widths)
    reach = along_axes(NEAR * fwhm, 1)
    fine = quiet - gaussian.smoothed_mirrored(scene, in_planes(SLOPE * fwhm))
    wide = np.pad(fine, np.transpose([reach, reach]), "edge")
    spread = boxes.running(np.maximum, wide, reach) - boxes.running(np.minimum, wide, reach)
    noise = np.float32(NOISE_RANGE * np.linalg.norm(gaussian.kernel(widths))) * np.sqrt(variance)
    spread = np.maximum(spread[tuple(slice(n, -n) for n in reach)] - noise, 0)
    bins = PixelBins(along_axes(fwhm, 1), (0,) * scene.ndim, scene.shape)
    broad = bins.repeated(bins.local_means(spread, in_planes(HALO)))
    return np.asarray(spread + np.float32(HALO_SHARE) * broad + np.float32(FLATNESS) * abs(quiet))
