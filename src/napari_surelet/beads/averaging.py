"""The mean of some sources: each centred, on its own background and without its neighbours."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage.feature import peak_local_max

from napari_surelet.beads.locating import BeadImage
from napari_surelet.errors import Fault, InputError, Message
from napari_surelet.estimate.stars.cutouts import average, centred, cut_out, offsets
from napari_surelet.estimate.stars.finding import SIGMA_PER_MAD
from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.numerics.progress import checkpoint
from napari_surelet.psf.background import measure_background, without_noise
from napari_surelet.psf.beads import Beads
from napari_surelet.psf.model import kernel_shape

# In FWHMs, how far the PSF extends along each axis. A stack needs room for the cone of light.
REACH = {2: (5.0, 5.0), 3: (4.0, 10.0, 10.0)}
# In pixels; the reach stops here unless the source itself is wider.
USUAL_LIMIT = 64
# More sources add nothing to a PSF. Fewer are used if their stamps would pass this many pixels.
MOST_SOURCES, MOST_PIXELS = 100, 2**24
# Another peak is a neighbour from this share of a source's height, and this many FWHMs away.
NEIGHBOUR_SHARE, NEIGHBOUR_DISTANCE = 0.04, 2.0
# A peak counts from this many standard deviations.
SIGNIFICANT = 5.0
# Images of one PSF differ by less than this share of the core.
LARGEST_MISFIT = 0.15
# Steps of the weighted centroid, each of which at least halves its error.
CENTROID_STEPS = 8
# With fewer sources than this, an outlier cannot be told from the others.
QUORUM = 3
CHOOSE = "choose them by their positions."


@dataclass(frozen=True, eq=False)
class _Bead:
    """A source's centred image and its noise, both over its peak. NaN marks what is unknown."""

    stamp: Floats
    centre: Floats
    noise: float


def averaged(
    field: BeadImage, places: NDArray[np.intp], widths: Floats, pixel_size: Any, given: bool
) -> Beads:
    """The mean of those sources at `places` that qualify."""
    reach = np.minimum(widths * REACH[len(widths)], np.maximum(USUAL_LIMIT, 3 * widths))
    shape = kernel_shape(tuple(np.minimum(reach, np.array(field.pixels.shape) // 2)))
    places = places[np.argsort(-field.smooth[tuple(places.T)], kind="stable")]
    places = places[: min(MOST_SOURCES, max(QUORUM, MOST_PIXELS // math.prod(shape)))]
    grid = offsets(np.array(shape) // 2)
    radius = np.linalg.norm(grid.T / np.maximum(widths, 2), axis=-1).T
    measured = [_source(field.pixels, place, widths, grid, radius) for place in places]
    if not (sources := [it for it in measured if it]):
        raise nothing_found(given)
    stamps, noises = (
        np.array([it.stamp for it in sources], "f"),
        np.array([it.noise for it in sources]),
    )
    found = average(stamps, noises, radius <= 1)
    used = list(compress(sources, found.kept))

    psf = Beads(_cleared(found.mean), pixel_size, background=0)
    left_out = [place for place, one in zip(places, measured, strict=True) if one not in used]
    return psf._replace(
        positions=np.array([source.centre for source in used]),
        rejected=np.array(left_out, np.float64).reshape(-1, len(widths)),
        notes=tuple(_notes(len(used), len(left_out), float(np.median(found.misfits)))),
    )


def nothing_found(given: bool) -> InputError:
    if given:
        return Fault.NO_SOURCES(
            "positions marks no usable source: each is saturated, faint, a single pixel or cut "
            "off by the border; choose others"
        )
    return Fault.NO_SOURCES(
        "image shows no isolated, unsaturated beads or stars; pass their positions or their fwhm"
    )


def _source(
    pixels: Pixels, place: NDArray[np.intp], fwhm: Floats, grid: Floats, radius: Floats
) -> _Bead | None:
    """None if the source's core is incomplete, or does not stand out. `radius` is in FWHMs."""
    checkpoint()
    stamp, reach, core = cut_out(pixels, place, grid), np.array(radius.shape) // 2, radius <= 1
    if not np.isfinite(stamp[core]).all():
        return None
    _hide_neighbours(stamp, fwhm)
    around = measure_background(stamp, tuple(reach))
    stamp -= np.nanmedian(stamp) if around.rim is None else around.level + around.tilt
    # Among close neighbours a source has no rim to show its noise.
    noise = around.noise or SIGMA_PER_MAD * float(np.nanmedian(abs(stamp)))
    if not np.nanmean(stamp[core]) > SIGNIFICANT * noise / math.sqrt(core.sum()):
        return None

    near = (radius <= 2) & np.isfinite(stamp)
    grid, offset = grid[:, near].T, np.zeros(len(reach))
    for _ in range(CENTROID_STEPS):
        weights = np.exp(-0.5 * (((grid - offset) * FWHM_PER_SIGMA / fwhm) ** 2).sum(axis=1))
        light = weights * stamp[near]
        if not light.sum() > 0:
            return None
        offset = offset + 1.5 * (light @ grid / light.sum() - offset)
    if (abs(offset) > 1 + fwhm / 2).any():
        return None

    stamp = centred(stamp, offset)
    # The peak of the Gaussian that has as much light in its core.
    peak = np.nansum(stamp[core]) / np.sum(16.0 ** -(radius[core] ** 2))
    return _Bead(stamp / peak, place + offset, noise / peak) if peak > 0 else None


def _hide_neighbours(stamp: Floats, fwhm: Floats) -> None:
    """Mark as missing the columns that are nearer to another peak than to the middle."""
    plane = stamp.reshape(-1, *stamp.shape[-2:])
    plane = np.nan_to_num(plane - np.nanmedian(plane))
    plane = ndimage.gaussian_filter(plane, np.r_[0, fwhm][-3:] / 4).max(axis=0)
    middle, level = np.array(plane.shape) // 2, np.median(plane)
    noise = np.median(abs(plane - level))
    least = max(NEIGHBOUR_SHARE * (plane[tuple(middle)] - level), 2 * SIGNIFICANT * noise)
    window = np.ones(2 * np.ceil(fwhm[-2:]).astype(int) + 1)
    peaks = peak_local_max(plane, 1, level + least, exclude_border=False, footprint=window)
    grid = (np.moveaxis(np.indices(plane.shape), 0, -1) - middle) / np.maximum(fwhm[-2:], 2)
    for other in grid[tuple(peaks.T)]:
        if other @ other > NEIGHBOUR_DISTANCE**2:
            stamp[..., grid @ other > max(other @ other / 2, 1.5 * math.hypot(*other))] = np.nan


def _cleared(mean: Floats) -> Floats:
    around = measure_background(mean, tuple(size // 2 for size in mean.shape))
    light = np.nan_to_num(mean - around.level - around.tilt)
    clear = without_noise(light, around) if around.noise else light
    return clear if clear.any() else light


def _notes(used: int, rejected: int, misfit: float) -> Iterator[Message]:
    count = f"The PSF is the mean of {used} point sources" if used > 1 else "The PSF is one source"
    others = f"; {rejected} more did not qualify" if rejected else ""
    yield Message(f"{count}{others}.", "beads")
    if used < QUORUM:
        text = "So few sources cannot be checked against each other; make sure of each."
        yield Message(text, "few-sources")
    if misfit > LARGEST_MISFIT:
        text = f"The sources differ by {misfit:.0%}, so they may not be points, or the PSF varies"
        yield Message(f"{text} across the field; {CHOOSE}", "unlike-sources")
