"""What the frames' FITS headers say of where they lie, and the header of their combination."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_surelet.io.image import BAYER_CARDS, FILTER_ARRAY, Image
from napari_surelet.io.writing.restored import with_input_cards_marked
from napari_surelet.metadata import units
from napari_surelet.metadata.frames import FrameSummary
from napari_surelet.numerics.arrays import Floats

EXPOSURE_CARDS = ("EXPTIME", "EXPOSURE", "XPOSURE")
# These describe one frame's noise or raw pixels, or an earlier combination.
OF_ONE_FRAME = re.compile(r"E?GAIN|R(EA)?D_?NOISE?|RON|[XY]BAYROFF|IMCMB\w+|NCOMBINE|LIVETIME")
# The HDUs that a WCS may refer to.
WCS_TABLES = ("WCSDVARR", "D2IMARR", "WCS-TAB")


def exposure_of(image: Image) -> float | None:
    """In seconds."""
    return units.positive(image.card(*EXPOSURE_CARDS))


def wcs_of(image: Image) -> Any:
    """The celestial coordinates of its planes, or None."""
    if image.header is None or "CRVAL1" not in image.header or image.named_axes()[-2:] != "YX":
        return None
    from astropy.wcs import WCS

    from napari_surelet.io.fits.header import ignoring_warnings

    try:
        with ignoring_warnings():
            wcs = WCS(image.header, naxis=2, fix=False)
    except (ValueError, KeyError, MemoryError):
        return None
    return wcs if wcs.has_celestial else None


def stated_transform(own: Any, other: Any, shape: Sequence[int]) -> Floats | None:
    """From the indices of a plane with one WCS to those of a plane with another."""
    if own is None or other is None:
        return None
    from astropy.wcs import NoConvergence, utils
    from skimage.transform import estimate_transform

    places = np.mgrid[: shape[-2] : 5j, : shape[-1] : 5j].reshape(2, -1)
    try:
        moved = np.array(utils.pixel_to_pixel(own, other, *places[::-1]))[::-1]
    except (ValueError, NoConvergence):
        return None
    if not np.isfinite(moved).all():
        return None
    matrix = getattr(estimate_transform("projective", places.T, moved.T), "params", np.nan)
    return np.asarray(matrix) if np.isfinite(matrix).all() else None


def without_axis(header: Any, number: int, count: int) -> Any:
    """The header of one slice of a cube, along the axis with this number."""
    if number != count:
        return header
    header = header.copy()
    own = re.compile(rf"C[A-Z]+{number}|(CD|PC)({number}_\d|\d_{number})|WCSAXES")
    for key in set(filter(own.fullmatch, header)):
        del header[key]
    return header


def combined_header(first: Any, frames: Sequence[FrameSummary], demosaiced: bool) -> Any:
    """The first frame's, or a new one. `EXPTIME` stays, since the values are still per that."""
    from napari_surelet.io.fits.header import list_frames

    header = with_input_cards_marked(first, OF_ONE_FRAME)
    for key in BAYER_CARDS if demosaiced else ():
        if FILTER_ARRAY.fullmatch(str(header.get(key)).upper()):
            del header[key]
    list_frames(header, frames)
    return header
