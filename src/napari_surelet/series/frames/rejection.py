"""What one frame shows and the others do not: cosmic rays, trails and hot pixels.

The template is laid on the frame's own pixels, where a fault is still sharp and the noise still
independent, as for the Hubble telescope's images (Fruchter and Hook 2002).
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_surelet.noise import Noise
from napari_surelet.numerics import boxes, gaussian
from napari_surelet.numerics.arrays import Floats, Mask, Pixels, Region, Shape, grown, within
from napari_surelet.numerics.threads import side_by_side
from napari_surelet.series.frames.exposure import Samples, tiles
from napari_surelet.series.frames.projection import Footprint, resampled
from napari_surelet.series.frames.sky import Sky
from napari_surelet.series.frames.template import PhotonNoise, Template

# In standard deviations, from where a pixel or a smoothed one is rejected, and one beside it.
OUTLIER, BESIDE = 5.0, 2.0
# A frame may differ by this share of the template's contrast, and by the next for each time that
# its stars are higher or lower.
LEEWAY, FOR_SEEING = 0.6, 1.8
# In FWHMs, the smoothing that brings out a trail. It is at least the second figure, in pixels.
TRAIL, LEAST_TRAIL = 1.5, 4.0
# Its reach in those widths, and the share of the leeway that is left after it.
REACH, SMOOTHED = 2.0, 0.3
# The share of the leeway that holds beside an outlier.
BESIDE_SHARE = 0.2
# The median of the absolute value of a normal variable.
MEDIAN_SIZE = 0.6745


class CleanSamples(NamedTuple):
    """In the reference's units. The template stands in for the pixels that are not used."""

    pixels: Pixels
    weights: Pixels
    """1 for an ordinary pixel, and 0 for one that is not used."""
    rejected: int


@dataclass(frozen=True, eq=False)
class Comparison:
    """Of one grid of a frame with the template."""

    grid: Samples
    noise: Noise
    """In the frame's working units."""
    scale: float
    sky: Sky
    fwhm: float
    to_template: Floats
    template: Template

    def cleaned(self) -> CleanSamples:
        pixels, weights = (np.empty(self.grid.pixels.shape, np.float32) for _ in range(2))
        jobs = (partial(self._clean, tile, pixels, weights) for tile in tiles(pixels.shape))
        return CleanSamples(pixels, weights, self.grid.hot + sum(side_by_side(jobs)))

    @property
    def _widths(self) -> tuple[float, ...]:
        width = max(TRAIL * self.fwhm * self.grid.placement[-2, -2], LEAST_TRAIL)
        return (0, width, width)[-self.grid.pixels.ndim :]

    @property
    def _reach(self) -> Shape:
        return tuple(round(REACH * width) for width in self._widths)

    def _clean(self, tile: Region, pixels: Pixels, weights: Pixels) -> int:
        grid, template = self.grid, self.template
        halo = np.add(list(map(gaussian.reach, self._widths)), self._reach).tolist()
        box = grown(tile, halo, grid.pixels.shape)
        own, places = within(tile, box), Footprint(self.to_template, box, template.scene.shape)
        values = (grid.pixels[box] - self.sky.over(box, grid.placement)) / np.float32(self.scale)
        expected = resampled(template.scene, self.to_template, box)
        variance = PhotonNoise.of(self.noise, self.scale).of_difference(values, expected)
        weight: Pixels | float = 1.0
        if grid.variance is not None:
            # Photons lower no weight, or the sharpest frames would count least on a star.
            explained = np.maximum(self.noise.variance(grid.pixels[box]), self.noise.sigma**2)
            weight = explained / np.maximum(grid.variance[box], explained / 100)
            variance /= weight
        variance += places.nearest(template.variance)
        heights = places.nearest(template.seeing) / np.float32(self.fwhm**2)
        leeway = (LEEWAY + FOR_SEEING * abs(heights - 1)) * places.nearest(template.contrast)
        rejected = self._outliers(values - expected, np.sqrt(variance), leeway)
        # A saturated pixel is a lower limit, which tells nothing where the others show more.
        unused = rejected | np.isnan(values) | (grid.saturated[box] & (values < expected))
        pixels[tile] = np.where(unused, np.nan_to_num(expected), values)[own]
        weights[tile] = np.where(unused, 0, weight)[own]
        return int(np.count_nonzero(rejected[own]))

    def _outliers(self, excess: Pixels, noise: Pixels, leeway: Pixels) -> Mask:
        """Single pixels on either side of the template, and then broad light above it."""
        known: Mask = np.isfinite(excess + noise)
        if not known.any():
            return known
        excess, leeway = (np.where(known, it / noise, np.float32(0)) for it in (excess, leeway))
        size = max(_deviation(excess, known), 1)
        lone = _grown(abs(excess) / size, leeway / size, (0, 1, 1)[-excess.ndim :])
        limit = np.float32(OUTLIER * size)
        broad = gaussian.smoothed_mirrored(excess.clip(-limit, limit), self._widths)
        size = max(_deviation(broad, known), float(np.linalg.norm(gaussian.kernel(self._widths))))
        return known & (lone | _grown(broad / size, SMOOTHED / size * leeway, self._reach))


def _deviation(values: Pixels, known: Mask) -> float:
    """The standard deviation about 0, without outliers. It shows a noise that was understated."""
    some = np.extract(known[..., ::5, ::3], values[..., ::5, ::3])
    return float(np.median(abs(some))) / MEDIAN_SIZE if some.size else 0.0


def _grown(excess: Pixels, leeway: Pixels, reach: Shape) -> Mask:
    """The outliers, and the lesser ones within their reach, as where a trail passes a star."""
    if not (beyond := excess - leeway).max() > OUTLIER:
        return np.zeros(beyond.shape, bool)
    near = boxes.running(np.maximum, beyond, reach) > OUTLIER
    return near & (excess > BESIDE + BESIDE_SHARE * leeway)
