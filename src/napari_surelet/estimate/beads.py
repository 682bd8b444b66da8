"""A PSF averaged from the beads or stars in an image."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage
from skimage.feature import peak_local_max

from napari_surelet.errors import Fault, InputError, Message
from napari_surelet.estimate.field.points import CLEAR_CHANGE, from_points, shapes_of
from napari_surelet.estimate.locating import BeadImage
from napari_surelet.estimate.starfit import MOST_NARROWER, PointSource
from napari_surelet.estimate.stars import ALIKE, Star, alike, find_stars
from napari_surelet.metadata.validation import FINITE
from napari_surelet.noise.defects import saturation_level
from napari_surelet.numerics.arrays import Floats, Pixels, Shape, as_array, everywhere
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.numerics.progress import checkpoint
from napari_surelet.psf.background import measure_background, without_noise
from napari_surelet.psf.beads import Beads
from napari_surelet.psf.interpolation import shifted
from napari_surelet.psf.model import as_coordinates, kernel_shape
from napari_surelet.psf.parametric import checked_widths, widths_for
from napari_surelet.psf.varying import range_text

# In FWHMs, how far the PSF extends along each axis. A stack needs room for the cone of light.
REACH = {2: (5.0, 5.0), 3: (4.0, 10.0, 10.0)}
# In pixels; the reach stops here unless the source itself is wider.
USUAL_LIMIT = 64
# More sources add nothing to a PSF. Fewer are used if their stamps would pass this many pixels.
MOST_SOURCES, MOST_PIXELS = 100, 2**24
# Another peak is a neighbour from this share of a source's height, and this many FWHMs away.
NEIGHBOUR_SHARE, NEIGHBOUR_DISTANCE = 0.04, 2.0
# A peak, or a pixel's departure from the other sources, counts from this many standard deviations.
SIGNIFICANT = 5.0
# A source is an outlier if its core is this many times further from the median than is usual, ...
OUTLIER = 2.5
# ... and by more than this share of the core.
LEAST_MISFIT = 0.05
# Images of one PSF differ by less than this share of the core.
LARGEST_MISFIT = 0.15
# Steps of the weighted centroid, each of which at least halves its error.
CENTROID_STEPS = 8
# With fewer sources than this, an outlier cannot be told from the others.
QUORUM = 3
# Narrower sources are looked for at the first share of the width, and count below the second.
FINER, NARROWER = 0.6, 0.8
# The contrast of a clear source. Craters, cell walls and galaxies have 15 to 35.
CLEAR_CONTRAST = 55.0
# A cosmic ray is narrower than this in pixels, or longer than it is wide by this factor.
NARROWEST_CLEAR, ROUNDEST_TRACK = 2.0, 1.3
# The most pixels that an image may have; 4 GiB in float32.
LARGEST_IMAGE = 2**30
CHOOSE = "choose them by their positions."


@dataclass(frozen=True, eq=False)
class _Bead:
    """A source's image, centred and divided by its `brightness`, with NaN where it is unknown."""

    stamp: Floats
    centre: Floats
    brightness: float
    noise: float


def psf_from_beads(
    image: ArrayLike,
    positions: ArrayLike | None = None,
    *,
    pixel_size: float | Sequence[float] | None = None,
    saturation: float | None = None,
    fwhm: float | Sequence[float] | None = None,
) -> Beads:
    """Average the beads or stars of an image into a PSF.

    If they change over the image, the result also holds that change, as `Beads.varying`.

    Parameters
    ----------
    image
        One channel, YX or ZYX. NaN and masked pixels are ignored.
    positions
        Array indices of the sources, of shape (n, ndim), each to within a few pixels. By default
        the isolated, unsaturated sources are found.
    pixel_size
        That of `image`. With it, the PSF is resampled for images with other pixels.
    saturation
        The level from which a pixel is saturated. By default it is detected.
    fwhm
        The rough width of a source in pixels. By default that of the brightest sources.

    References
    ----------
    J. Anderson and I. R. King (2000), PASP 112, 1360, on PSFs that are measured from stars.

    Examples
    --------
    >>> import napari_surelet as sl
    >>> from napari_surelet.samples import star_field
    >>> abs(sl.psf_from_beads(star_field().observed).fwhm[0] - star_field().fwhm) < 0.3
    True
    """
    field = BeadImage(_pixels(image, saturation))
    if positions is None:
        places = field.brightest()
    else:
        given = _checked_positions(positions, field.pixels.shape)
        places = np.unique([field.climbed(position) for position in given], axis=0)
    stated = None if fwhm is None else widths_for(checked_widths("fwhm", fwhm), field.pixels.ndim)
    widths = np.array(stated) if stated else field.width(places)
    if widths is None:
        raise _nothing_found(positions is not None)
    if positions is not None:
        psf = _averaged(field, places, widths, pixel_size, given=True)
        return _over_field(psf, field, field.stars(widths, places)) or psf
    stars = field.stars(widths)
    places = np.array([it.position for it in alike(stars)], np.intp).reshape(-1, len(widths))
    psf = _averaged(field, places, widths, pixel_size, given=False)
    return _over_field(psf, field, stars) or _narrowest(psf, field, pixel_size)


def _over_field(psf: Beads, field: BeadImage, stars: Sequence[Star]) -> Beads | None:
    """`psf` with the change that some sources show, if they clearly do."""
    sources = [PointSource(it, field.pixels, it.position + it.offset) for it in stars]
    shapes, extent = shapes_of(sources, CLEAR_CHANGE), field.pixels.shape
    if shapes is None:
        return None
    if (varying := from_points(psf, sources, shapes, everywhere(extent), extent)) is None:
        return None
    text = f"{shapes.members.sum()} sources show a PSF that changes, from {range_text(varying)} px."
    return psf._replace(varying=varying, notes=(*psf.notes, Message(text, "beads-vary")))


def _narrowest(psf: Beads, field: BeadImage, pixel_size: float | Sequence[float] | None) -> Beads:
    """`psf`, unless narrower sources show that it is the mean of galaxies or clumps."""
    found = find_stars(field.pixels, np.multiply(psf.fwhm, FINER).tolist())
    narrower = [star for star in found if np.mean(star.fwhm / psf.fwhm) < NARROWER]
    if len(narrower) <= MOST_NARROWER * len(psf.positions):
        return psf
    star = max(narrower, key=lambda star: star.contrast)
    minor, major = FWHM_PER_SIGMA * np.sqrt(np.linalg.eigvalsh(star.covariance[-2:, -2:]))
    if star.contrast >= CLEAR_CONTRAST and minor >= max(NARROWEST_CLEAR, major / ROUNDEST_TRACK):
        like = [s.position for s in narrower if abs(np.log(s.fwhm / star.fwhm)).max() < ALIKE]
        with suppress(InputError):
            points = _averaged(field, np.array(like), star.fwhm, pixel_size, given=False)
            note = Message("Wider sources were taken for galaxies or clumps.", "galaxies-left-out")
            rejected = np.vstack([points.rejected, psf.positions])
            return points._replace(rejected=rejected, notes=(*points.notes, note))
    text = f"{len(narrower)} other source(s) are narrower, so these may not be points; {CHOOSE}"
    return psf._replace(notes=(*psf.notes, Message(text, "narrower-sources")))


def _averaged(
    field: BeadImage, places: NDArray[np.intp], widths: Floats, pixel_size: Any, given: bool
) -> Beads:
    """The mean of those sources at `places` that qualify."""
    reach = np.minimum(widths * REACH[len(widths)], np.maximum(USUAL_LIMIT, 3 * widths))
    shape = kernel_shape(tuple(np.minimum(reach, np.array(field.pixels.shape) // 2)))
    places = places[np.argsort(-field.smooth[tuple(places.T)], kind="stable")]
    places = places[: min(MOST_SOURCES, max(QUORUM, MOST_PIXELS // math.prod(shape)))]
    squares = _squared_distances(shape, widths)
    measured = [_source(field.pixels, place, widths, squares) for place in places]
    if not any(measured):
        raise _nothing_found(given)
    used, misfit = _typical([source for source in measured if source], squares <= 1)

    psf = Beads(_cleared(_mean(used)), pixel_size, background=0)
    left_out = [place for place, one in zip(places, measured, strict=True) if one not in used]
    return psf._replace(
        positions=np.array([source.centre for source in used]),
        rejected=np.array(left_out, np.float64).reshape(-1, len(widths)),
        notes=tuple(_notes(len(used), len(left_out), misfit)),
    )


def _pixels(image: ArrayLike, saturation: float | None) -> Pixels:
    if math.prod(getattr(image, "shape", ())) > LARGEST_IMAGE:
        raise Fault.OVER_LIMIT(
            f"image has over {LARGEST_IMAGE:,} pixels; crop it to a few dozen beads"
        )
    values = as_array("image", image)
    if values.dtype.kind not in "iuf" or values.ndim not in REACH or min(values.shape) < 5:
        raise Fault.INVALID(
            f"image has shape {values.shape} and type {values.dtype}; pass one channel of real "
            "numbers, YX or ZYX, with at least 5 pixels along each axis"
        )
    pixels = values.astype(np.float32)
    pixels[np.ma.getmask(image) | ~np.isfinite(pixels)] = np.nan
    if saturation is None and (known := ~np.isnan(pixels)).any():
        saturation = saturation_level(values[known], eager=True)
    if saturation not in (None, math.inf):
        pixels[pixels >= FINITE("saturation", saturation)] = np.nan
    if not np.isfinite(pixels).any():
        raise Fault.NO_PIXELS("image is all flat, missing or saturated; pass one that shows beads")
    return pixels


def _checked_positions(positions: ArrayLike, shape: Shape) -> Floats:
    expected = f"a row of {len(shape)} array indices for each source"
    points = np.atleast_2d(as_coordinates("positions", positions, expected))
    if points.shape[1:] != (len(shape),) or not len(points):
        raise Fault.INVALID(f"positions has shape {points.shape}; pass {expected}")
    inside = ((points > -1) & (points < shape)).all(axis=1)
    if not inside.all():
        raise Fault.INVALID(
            f"position {points[~inside][0].tolist()} is outside the image of shape {shape}; "
            f"pass {expected}, in the order {'ZYX'[-len(shape) :]}"
        )
    return points


def _nothing_found(given: bool) -> InputError:
    if given:
        return Fault.NO_SOURCES(
            "positions marks no usable source: each is saturated, faint, a single pixel or cut "
            "off by the border; choose others"
        )
    return Fault.NO_SOURCES(
        "image shows no isolated, unsaturated beads or stars; pass their positions or their fwhm"
    )


def _squared_distances(shape: Shape, fwhm: Floats) -> Floats:
    """From the middle of a stamp, in FWHMs, each of which is taken as at least two pixels."""
    grid = np.indices(shape, sparse=True)
    steps = zip(grid, shape, np.maximum(fwhm, 2), strict=True)
    return np.asarray(sum(((along - size // 2) / width) ** 2 for along, size, width in steps))


def _source(pixels: Pixels, place: NDArray[np.intp], fwhm: Floats, squares: Floats) -> _Bead | None:
    """None if the source's core is incomplete, or does not stand out."""
    checkpoint()
    reach, core = np.array(squares.shape) // 2, squares <= 1
    first, last = np.maximum(place - reach, 0), np.minimum(place + reach + 1, pixels.shape)
    stamp = np.full(squares.shape, np.nan)
    within = tuple(map(slice, first - place + reach, last - place + reach))
    stamp[within] = pixels[tuple(map(slice, first, last))]
    if not np.isfinite(stamp[core]).all():
        return None
    _hide_neighbours(stamp, fwhm)
    around = measure_background(stamp, tuple(reach))
    stamp -= np.nanmedian(stamp) if around.rim is None else around.level + around.tilt
    if not np.nanmean(stamp[core]) > SIGNIFICANT * around.noise / math.sqrt(core.sum()):
        return None

    near = (squares <= 4) & np.isfinite(stamp)
    grid, offset = np.argwhere(near) - reach, np.zeros(len(reach))
    for _ in range(CENTROID_STEPS):
        weights = np.exp(-0.5 * (((grid - offset) * FWHM_PER_SIGMA / fwhm) ** 2).sum(axis=1))
        light = weights * stamp[near]
        if not light.sum() > 0:
            return None
        offset = offset + 1.5 * (light @ grid / light.sum() - offset)
    if (abs(offset) > 1 + fwhm / 2).any():
        return None

    missing = np.isnan(stamp)
    stamp[missing] = 0
    for axis, distance in enumerate(offset):
        whole = round(distance)
        stamp = shifted(np.roll(stamp, -whole, axis), axis, whole - distance)
        missing = ndimage.shift(missing, -whole * np.eye(len(reach))[axis], order=0, cval=True)
    stamp[missing] = np.nan
    brightness = float(stamp[core].sum())
    if not brightness > 0:
        return None
    return _Bead(stamp / brightness, place + offset, brightness, around.noise / brightness)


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


def _typical(sources: list[_Bead], core: NDArray[np.bool_]) -> tuple[list[_Bead], float]:
    """Without clumps and galaxies; and how far a usual core is from the median, beyond noise."""
    cores = np.array([source.stamp[core] for source in sources])
    median = np.median(cores, axis=0)
    variances = np.mean((cores - median) ** 2, axis=1) - [source.noise**2 for source in sources]
    misfits = np.sqrt(np.maximum(variances, 0) / np.mean(median**2))
    usual = float(np.median(misfits))
    limit = max(OUTLIER * usual, LEAST_MISFIT)
    return [one for one, misfit in zip(sources, misfits, strict=True) if misfit <= limit], usual


def _mean(sources: list[_Bead]) -> Floats:
    """Weighted by brightness, without the pixels in which a source is far from the median."""
    stamps = np.array([source.stamp for source in sources], np.float32)
    counts = np.isfinite(stamps).sum(axis=0)
    # Sorting puts NaN last, so this is the median of the known values.
    median = np.take_along_axis(np.sort(stamps, axis=0), (counts[None] - 1) // 2, axis=0)[0]
    total, weight = np.zeros(counts.shape), np.zeros(counts.shape)
    noise = np.median([source.noise for source in sources])
    for source, stamp in zip(sources, stamps, strict=True):
        leeway = SIGNIFICANT * math.hypot(source.noise, noise) + abs(median)
        good = np.isfinite(stamp) & ((counts < QUORUM) | (abs(stamp - median) <= leeway))
        total[good] += source.brightness * stamp[good]
        weight[good] += source.brightness
    return total / np.where(weight > 0, weight, np.nan)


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
