"""Where the beads or stars of an image are, and how wide, with nothing known beforehand."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage.feature import peak_local_max

from napari_surelet.estimate.stars.finding import NARROWEST_STAR, SIGMA_PER_MAD, Star, find_stars
from napari_surelet.numerics.arrays import Floats, Mask, Pixels

# A peak counts from this many standard deviations of the smoothed image.
LEAST_HEIGHT = 8.0
# The width is first guessed from so many usable peaks, among so many of the brightest.
FIRST_PEAKS, MOST_PEAKS = 30, 300
# In pixels, how far from a peak its foot is looked for.
FARTHEST_FOOT = 48
# In FWHMs, the surroundings in which a source must be alone.
ALONE = 1.5
# In pixels, how far a given position may be from its source, and one step towards the peak.
SNAP = 3
# A plane is cut into this many rows and columns of blocks; the third darkest is its background.
BLOCKS = 6


class BeadImage:
    """An image in which NaN marks the pixels that are missing or saturated."""

    def __init__(self, pixels: Pixels) -> None:
        known = np.isfinite(pixels)
        self.pixels = pixels = _levelled(pixels, known) if pixels.ndim == 3 else pixels
        level = np.median(pixels[known][:: pixels.size // 100_000 + 1])
        self.smooth = ndimage.uniform_filter(np.where(known, pixels - level, 0), 3)

    def brightest(self) -> NDArray[np.intp]:
        """The highest significant peaks, of whatever kind."""
        sample = self.smooth.ravel()[:: self.smooth.size // 100_000 + 1]
        least = max(LEAST_HEIGHT * SIGMA_PER_MAD * np.median(abs(sample)), 1e-3 * self.smooth.max())
        # A hot pixel makes a plateau of 3 pixels a side, which must count as one peak.
        places = peak_local_max(self.smooth, 3, least, exclude_border=False, num_peaks=MOST_PEAKS)
        return np.asarray(places, np.intp)

    def climbed(self, position: Floats) -> NDArray[np.intp]:
        """The peak that `position` is on the slope of."""
        place = np.clip(np.rint(position).astype(np.intp), 0, np.array(self.smooth.shape) - 1)
        while True:
            corner = np.maximum(place - SNAP, 0)
            near = self.smooth[tuple(map(slice, corner, place + SNAP + 1))]
            if not near.max() > self.smooth[tuple(place)]:
                return place
            place = corner + np.unravel_index(near.argmax(), near.shape)

    def width(self, places: NDArray[np.intp]) -> Floats | None:
        """The FWHM along each axis of the narrower of the first sources at `places`."""
        found = []
        for place in places[:MOST_PEAKS]:
            widths = [self._width_along(place, axis) for axis in range(len(place))]
            if all(width > 0 for width in widths) and max(widths[-2:]) > NARROWEST_STAR:
                found.append(widths)
            if len(found) == FIRST_PEAKS:
                break
        return np.asarray(np.percentile(found, 35, axis=0)) if found else None

    def stars(self, fwhm: Floats, places: NDArray[np.intp] | None = None) -> list[Star]:
        """The isolated, unsaturated sources, or those of them that lie at some `places`."""
        reach = [
            min(math.ceil(ALONE * width) + 1, size // 3)
            for width, size in zip(fwhm, self.pixels.shape, strict=True)
        ]
        stars = find_stars(self.pixels, fwhm.tolist(), reach)
        if places is None:
            return stars
        return [it for it in stars if abs(places - it.position).max(axis=1).min() <= SNAP]

    def _width_along(self, place: NDArray[np.intp], axis: int) -> float:
        """NaN if the line through `place` has a gap near it, or does not fall on both sides."""
        line = np.moveaxis(self.pixels, axis, -1)[tuple(np.delete(place, axis))]
        first = max(place[axis] - FARTHEST_FOOT, 0)
        line, at = line[first : place[axis] + FARTHEST_FOOT + 1], place[axis] - first
        if not np.isfinite(line[at]):
            return math.nan
        excess = line - (line[at] + np.nanpercentile(line, 10)) / 2
        width = 0.0
        for side in (excess[at:], excess[at::-1]):
            end = int(np.argmin(side > 0))
            if not end:
                return math.nan
            width += end - 1 + side[end - 1] / (side[end - 1] - side[end])
        return float(width)


def _levelled(stack: Pixels, known: Mask) -> Pixels:
    """Each plane less its darkest part, since the background drifts with depth and time."""
    starts = [np.linspace(0, size, min(BLOCKS, size), False, dtype=int) for size in stack.shape[1:]]
    sums, counts = (
        np.add.reduceat(np.add.reduceat(part, starts[1], 2, np.float64), starts[0], 1)
        for part in (np.where(known, stack, 0), known)
    )
    means = np.sort(np.where(counts, sums / np.maximum(counts, 1), np.inf).reshape(len(stack), -1))
    return np.asarray(stack - np.nan_to_num(means[:, 2, None, None], posinf=0), np.float32)
