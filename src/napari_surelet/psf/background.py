"""The pedestal and the noise around a recorded PSF, as distinct from its wings."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_surelet.numerics.arrays import Floats, Mask

# In pixels. A smaller array has no surroundings to judge.
SMALLEST = 7
# Distances from the peak, as shares of that to the edge: a ring half way out, and the rim.
RING, RIM = (0.55, 0.75), 0.9
# Wings fall at least as the first power of the distance given here, and usually as the second.
SLOWEST_FALL, USUAL_FALL = 2, 3
# The core has ended if the ring is above the rim by less than this share of the peak.
CORE_ENDED = 0.1
# Without noise, a pedestal varies by less than this share of its level.
EVEN = 0.02
# Standard deviations of the rim from which a peak is not chance.
CLEAR_PEAK = 6.0
# Noise about zero makes at least this share of the rim negative.
NEGATIVE_SHARE = 0.25
# Light counts from this many standard deviations of its mean over a box of one of these sides.
SIGNIFICANT, BOXES = 4.0, (3, 7, 15)
# In pixels. A margin around significant light is kept, since the faint wings continue there.
MARGIN = 2
# An island with less than this share of the main one's light is a hot pixel, dirt or chance.
ISLAND_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Background:
    """What lies around a PSF, in its focal planes."""

    level: float = 0.0
    """The value that the wings tend to."""
    noise: float = 0.0
    """The standard deviation of a pixel on the rim."""
    flat: bool = False
    """Whether the rim is mostly pedestal, and not wings."""
    around_zero: bool = False
    """Whether the rim is noise whose pedestal has been removed."""
    peakless: bool = False
    """Whether the peak is no more than the rim's scatter explains."""
    rim: Mask | None = None
    """The pixels that these were measured on."""


def measure_background(values: Floats, peak: tuple[int, ...] | None = None) -> Background:
    """Compare the rim of a PSF with a ring inside it. NaN marks missing pixels."""
    if peak is None:
        values = values.squeeze()
        peak = tuple(map(int, np.unravel_index(values.argmax(), values.shape)))
    if min(values.shape[-2:], default=0) < SMALLEST:
        return Background()
    top, known = values[peak], np.isfinite(values)
    if values.ndim == 3:
        # Out of focus, the cone of a widefield PSF fills the plane as evenly as a pedestal.
        axis = values[:, peak[1], peak[2]]
        known[~(axis >= (top + np.nanmin(axis)) / 2)] = False
    squares = np.zeros(())
    for size, at in zip(values.shape[-2:], peak[-2:], strict=True):
        squares = np.add.outer(squares, ((np.arange(size) - at) / max(at, size - 1 - at)) ** 2)
    distance = np.broadcast_to(np.sqrt(squares), values.shape)
    ring, rim = known & (distance > RING[0]) & (distance < RING[1]), known & (distance > RIM)
    if not (ring.any() and rim.any()):
        return Background()
    (inner, _), (outer, noise) = _sigma_clipped(values[ring]), _sigma_clipped(values[rim])

    def wings_on_rim(fall: int) -> float:
        ratio = np.mean(distance[ring] ** -fall) / np.mean(distance[rim] ** -fall)
        return float((inner - outer) / (ratio - 1))

    ended = bool(abs(inner - outer) < CORE_ENDED * (top - outer))
    if _is_symmetric(values, peak):
        ended, noise = ended and noise < EVEN * abs(outer), 0.0
    elif top - outer < CLEAR_PEAK * noise:
        return Background(outer, noise, peakless=True, rim=rim)
    # A difference that the noise explains says nothing of wings.
    falls = inner - outer > 3 * noise * math.sqrt(1 / ring.sum() + 1 / rim.sum())
    return Background(
        level=outer - falls * wings_on_rim(USUAL_FALL),
        noise=noise,
        flat=ended and abs(wings_on_rim(SLOWEST_FALL)) < abs(outer) / 2,
        around_zero=ended and noise > 0 and bool(np.mean(values[rim] < 0) > NEGATIVE_SHARE),
        rim=rim,
    )


def without_noise(values: Floats, around: Background) -> Floats:
    """The light that stands out from the noise, cropped. Where it is faint it is smoothed."""
    rest, light = values.astype(np.float32), np.zeros(values.shape)
    taken: Mask = np.zeros(values.shape, bool)
    for side in BOXES:
        box = np.minimum(side, values.shape)
        smooth = ndimage.uniform_filter(rest, box, mode="constant")
        # A camera's stripes and drift do not average out as its noise does.
        _, uneven = _sigma_clipped(smooth.squeeze()[around.rim])
        clear = smooth > SIGNIFICANT * max(around.noise / math.sqrt(box.prod()), uneven)
        new = ndimage.maximum_filter(clear, 2 * MARGIN + 1) & ~taken
        light[new] = (values if side == BOXES[0] else smooth)[new]
        rest[new] = 0
        taken |= new
    islands, count = ndimage.label(taken)
    if not count:
        return light
    sums = np.bincount(islands[taken], light[taken])
    kept = (sums >= ISLAND_SHARE * sums.max())[islands] & taken
    return np.asarray(np.where(kept, light, 0)[ndimage.find_objects(kept.view(np.uint8))[0]])


def _is_symmetric(values: Floats, peak: tuple[int, ...]) -> bool:
    """Whether the focal plane is point-symmetric about its middle or peak, as no recording is."""
    plane, place = values[peak[:-2]], np.array(peak[-2:])
    reach = np.minimum(place, np.array(plane.shape) - 1 - place)
    box = plane[tuple(map(slice, place - reach, place + reach + 1))]
    parts = (plane, box) if reach.min() > 1 else (plane,)
    return any((abs(part - np.flip(part)) <= 1e-6 * abs(part)).all() for part in parts)


def _sigma_clipped(values: Floats) -> tuple[float, float]:
    """Mean and standard deviation without outliers. A median would round to whole counts."""
    for _ in range(5):
        mean, sigma = float(values.mean()), float(values.std())
        usual = abs(values - mean) <= 4 * sigma
        if usual.all() or not usual.any():
            break
        values = values[usual]
    return mean, sigma
