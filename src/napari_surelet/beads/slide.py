"""A PSF averaged from the beads or stars in an image."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from napari_surelet.beads.averaging import CHOOSE, REACH, averaged, nothing_found
from napari_surelet.beads.locating import BeadImage
from napari_surelet.errors import Fault, InputError, Message
from napari_surelet.estimate.field.points import CLEAR_CHANGE, from_points, shapes_of
from napari_surelet.estimate.stars.candidate import MOST_NARROWER
from napari_surelet.estimate.stars.finding import ALIKE, PointSource, Star, alike, find_stars
from napari_surelet.metadata.validation import FINITE
from napari_surelet.noise.defects import saturation_level
from napari_surelet.numerics.arrays import Floats, Pixels, Shape, as_array, everywhere
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.psf.beads import Beads
from napari_surelet.psf.model import as_coordinates
from napari_surelet.psf.parametric import checked_widths, widths_for
from napari_surelet.psf.varying import range_text

# Narrower sources are looked for at the first share of the width, and count below the second.
FINER, NARROWER = 0.6, 0.8
# The contrast of a clear source. Craters, cell walls and galaxies have 15 to 35.
CLEAR_CONTRAST = 55.0
# A cosmic ray is narrower than this in pixels, or longer than it is wide by this factor.
NARROWEST_CLEAR, ROUNDEST_TRACK = 2.0, 1.3
# The most pixels that an image may have; 4 GiB in float32.
LARGEST_IMAGE = 2**30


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
        raise nothing_found(positions is not None)
    if positions is not None:
        psf = averaged(field, places, widths, pixel_size, given=True)
        return _over_field(psf, field, field.stars(widths, places)) or psf
    stars = field.stars(widths)
    places = np.array([it.position for it in alike(stars)], np.intp).reshape(-1, len(widths))
    psf = averaged(field, places, widths, pixel_size, given=False)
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
            points = averaged(field, np.array(like), star.fwhm, pixel_size, given=False)
            note = Message("Wider sources were taken for galaxies or clumps.", "galaxies-left-out")
            rejected = np.vstack([points.rejected, psf.positions])
            return points._replace(rejected=rejected, notes=(*points.notes, note))
    text = f"{len(narrower)} other source(s) are narrower, so these may not be points; {CHOOSE}"
    return psf._replace(notes=(*psf.notes, Message(text, "narrower-sources")))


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
