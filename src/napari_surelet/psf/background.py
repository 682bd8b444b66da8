"""The pedestal and the noise around a recorded PSF, as distinct from its wings."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from napari_surelet.numerics.arrays import Floats, Mask
from napari_surelet.psf import jinc, moffat
from napari_surelet.psf.model import half_peak_widths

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
# A crop is tight if it ends within so many FWHMs of the peak. A profile then counts if it leaves
# less than the second share of the image, and its fit weighs light as photons down to the third.
TIGHT, MOST_MISFIT, FAINT = 3.0, 0.06, 0.01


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
    tilt: Floats | float = 0.0
    """What a slope adds to the level at each pixel of a plane."""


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
    symmetric = _is_symmetric(values, peak)
    tilt = 0.0 if symmetric or values.ndim == 1 else _tilt(values, peak, ring | rim)
    values = values - tilt
    (inner, _), (outer, noise) = _sigma_clipped(values[ring]), _sigma_clipped(values[rim])

    def wings_on_rim(fall: int) -> float:
        ratio = np.mean(distance[ring] ** -fall) / np.mean(distance[rim] ** -fall)
        return float((inner - outer) / (ratio - 1))

    ended = bool(abs(inner - outer) < CORE_ENDED * (top - outer))
    if symmetric:
        ended, noise = ended and noise < EVEN * abs(outer), 0.0
    elif top - outer < CLEAR_PEAK * noise:
        return Background(outer, noise, peakless=True, rim=rim)
    elif values.ndim > 1 and (fitted := _under_wings(values[peak[:-2]], outer)):
        level, noise, wings = fitted
        return Background(level, noise, flat=abs(level) > wings, rim=rim, tilt=tilt)
    # A difference that the noise explains says nothing of wings.
    falls = inner - outer > 3 * noise * math.sqrt(1 / ring.sum() + 1 / rim.sum())
    return Background(
        level=outer - falls * wings_on_rim(USUAL_FALL),
        noise=noise,
        flat=ended and abs(wings_on_rim(SLOWEST_FALL)) < abs(outer) / 2,
        around_zero=ended and noise > 0 and bool(np.mean(values[rim] < 0) > NEGATIVE_SHARE),
        rim=rim,
        tilt=tilt,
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


def _tilt(values: Floats, peak: tuple[int, ...], outskirts: Mask) -> Floats:
    """The slope of the outskirts, about the peak. Wings fall to both sides, and so add none."""
    places = np.indices(values.shape[-2:]) - np.reshape(peak[-2:], (2, 1, 1))
    y, x = (np.broadcast_to(along, values.shape)[outskirts] for along in places)
    terms = np.c_[y, x, np.ones(len(y)), np.hypot(y, x) ** -USUAL_FALL]
    *slopes, level, _ = np.linalg.lstsq(terms, values[outskirts])[0]
    tilt = np.tensordot(slopes, places, 1)
    # A background does not fall below zero unless its offset was taken off. Lopsided wings would.
    possible = level + tilt.min() > 0 or values[outskirts].min() < -tilt.max() / 2
    return np.asarray(tilt * possible)


def _under_wings(plane: Floats, outer: float) -> tuple[float, float, float] | None:
    """The pedestal, the noise and the wings on the rim, where a crop is too tight to show them.

    They come from the better of a Moffat and a jinc. None if there is room, or if neither fits.
    """
    known, light = np.isfinite(plane), np.nan_to_num(plane - outer)
    fwhm = float(np.mean(half_peak_widths(light)))
    if min(plane.shape) > 2 * TIGHT * fwhm:
        return None
    places, values = np.argwhere(known), light[known] / light.max()
    weights = 1 / np.sqrt(np.abs(values) + FAINT)

    def explained(profile: Callable[[Floats, float], Floats], numbers: Floats) -> Floats:
        squares = np.sum(((places - numbers[:2]) / np.exp(numbers[2:4])) ** 2, axis=1)
        return np.column_stack([profile(squares, 1 + math.exp(numbers[4])), np.ones(len(values))])

    def residuals(numbers: Floats, profile: Callable[[Floats, float], Floats]) -> Floats:
        terms = explained(profile, numbers) * weights[:, None]
        return np.asarray(values * weights - terms @ np.linalg.lstsq(terms, values * weights)[0])

    centre = ndimage.center_of_mass(np.maximum(light - light.max() / 2, 0))
    start = np.r_[centre, np.log([fwhm, fwhm, 2])]
    profiles = moffat.profile, lambda squares, _: jinc.profile(np.sqrt(squares))
    fits = {
        it: optimize.least_squares(
            residuals, start, bounds=(start - 3, start + 3), args=(it,), max_nfev=30
        )
        for it in profiles
    }
    profile = min(fits, key=lambda it: fits[it].cost)
    terms, errors = explained(profile, fits[profile].x), fits[profile].fun / weights
    if np.linalg.norm(errors) > MOST_MISFIT * np.linalg.norm(values):
        return None
    height, level = np.linalg.lstsq(terms * weights[:, None], values * weights)[0] * light.max()
    far = terms[:, 0] <= np.quantile(terms[:, 0], 0.3)
    return outer + level, errors[far].std() * light.max(), height * terms[far, 0].mean()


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
