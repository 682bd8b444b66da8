"""The beam of a radio map: its PSF, and the unit of its values.

`BMAJ` and `BMIN` are its widths in degrees, and `BPA` the angle of its long axis from north
towards east.
"""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_surelet.errors import InputError
from napari_surelet.io.fits.header import ignoring_warnings
from napari_surelet.metadata import units
from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.anisotropic import Anisotropic

PER_BEAM = re.compile(r"/\s*beam|beam\s*(\^|\*\*)?\s*\(?-1", re.IGNORECASE)


def beam_of(header: Any) -> Anisotropic | None:
    """The beam in pixels, if the header states it and has celestial coordinates."""
    if (major := units.positive(header.get("BMAJ"))) is None or (steps := _steps(header)) is None:
        return None
    minor = units.positive(header.get("BMIN")) or major
    angle = math.radians(units.number(header.get("BPA")) or 0)
    sin, cos = math.sin(angle), math.cos(angle)
    long, short, (x, y) = _principal(
        np.linalg.solve(steps, [[sin, cos], [cos, -sin]]) * (major, minor)
    )
    try:
        return Anisotropic(long, short, _half_turn(math.atan2(y, x)))
    except InputError:
        return None


def set_beam(header: Any, fwhm: Sequence[float]) -> float:
    """Give a header the beam that is `fwhm` pixels wide along Y and X.

    Returns the factor for values that are stated for each beam, with which they keep their flux.
    """
    if (old := beam_of(header)) is None or (steps := _steps(header)) is None:
        return 1.0
    major, minor, (east, north) = _principal(steps * fwhm[::-1])
    header["BMAJ"], header["BMIN"] = major, minor
    header["BPA"] = _half_turn(math.atan2(east, north))
    ratio = math.prod(fwhm) / (old.major * old.minor)
    if pixels := units.positive(header.get("PPBEAM")):
        header["PPBEAM"] = ratio * pixels
    return ratio if PER_BEAM.search(str(header.get("BUNIT", ""))) else 1.0


def _steps(header: Any) -> Floats | None:
    """The degrees east and north, by row, of a step along X and along Y, by column."""
    from astropy.wcs import WCS

    try:
        with ignoring_warnings():
            plane = WCS(header, naxis=[1, 2], fix=False)
            steps = plane.pixel_scale_matrix[[plane.wcs.lng, plane.wcs.lat]]
    except (ValueError, KeyError, MemoryError):
        return None
    return steps if plane.has_celestial and np.linalg.det(steps) else None


def _principal(diameters: Floats) -> tuple[float, float, Floats]:
    """The widths of the ellipse with these columns as conjugate diameters, and its long axis."""
    directions, (long, short), _ = np.linalg.svd(diameters)
    return float(long), float(short), directions[:, 0]


def _half_turn(radians: float) -> float:
    return (math.degrees(radians) + 90) % 180 - 90
