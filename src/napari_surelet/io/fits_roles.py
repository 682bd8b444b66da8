"""What each HDU of a FITS file holds, and which image it goes with. Pipelines have no standard."""

import re
from collections.abc import Sequence
from enum import Enum
from typing import Any

from napari_surelet.io.fits_header import OF_INPUT

NAMING_CARDS = ("UTYPE", "EXTNAME", "EXTTYPE", "IMAGETYP")
# The planes of the Rubin and HSC pipelines that spoil a pixel. Others mark each detected source.
BAD_PLANES = ("MP_BAD", "MP_SAT", "MP_CR", "MP_NO_DATA")
# Only the lowest bit of these telescopes' flags means "do not use".
LOWEST_BIT = ("JWST", "EUCLID")


class Role(Enum):
    """Each value matches a name, or its last word."""

    SCIENCE = r"SCI(ENCE)?"
    VARIANCE = r"VAR(IANCE)?|STAT|VARIANCEUNCERTAINTY"
    DEVIATION = r"ERR(OR)?S?|SIGMA|RMS|UNCERT(AINTY)?|STDDEV(UNCERTAINTY)?"
    INVERSE_VARIANCE = r"IVAR|INVVAR|INVERSEVARIANCE"
    MASK = r"DQ|BPM|QUAL(ITY)?|FLG|FLAGS?|(DQ|BIT|PIX)?MA?SK"
    WEIGHT = r"WHT|WGT|WMAP|WEIGHTS?(MAP)?"
    PSF = r"PSF_?(IMAGE|MODEL)?"
    GEOMETRY = r"WCSDVARR|D2IMARR|AREA|WAVE(LENGTH)?"
    OTHER = (
        r"NOISE|CON|CTX|EXP(MAP|TIME)?|SAMP|TIME|VAR_\w+|BKG|BACKGROUND|SKYMODEL|SEG(MAP)?"
        r"|COV(ERAGE)?|HITS|N(EXP|IMG|OBS)"
    )


# The power of each kind of uncertainty that is the variance.
POWERS = {Role.VARIANCE: 1, Role.DEVIATION: 2, Role.INVERSE_VARIANCE: -1}


def role_of(hdu: Any) -> Role | None:
    """None if no card tells."""
    names = (str(hdu.header.get(key, "")).upper() for key in NAMING_CARDS)
    words = (word for name in names for word in (name, re.split("[._ -]", name)[-1]))
    return next((role for word in words for role in Role if re.fullmatch(role.value, word)), None)


def of_the_sky(hdus: Any, arrays: Sequence[int]) -> list[int]:
    """Those named SCI, or else those with no other role, or else all."""
    for wanted in (Role.SCIENCE, None):
        if found := [n for n in arrays if len(hdus[n].shape) > 1 and role_of(hdus[n]) is wanted]:
            return found
    return list(arrays)


def owner_of(hdus: Any, number: int, sky: Sequence[int]) -> int | None:
    """The image that an HDU describes: the last before it of its shape and, if any is, EXTVER."""
    hdu = hdus[number]
    if (role := role_of(hdu)) is Role.GEOMETRY:
        return None
    alike = [n for n in sky if role is Role.PSF or hdus[n].shape == hdu.shape]
    alike = [n for n in alike if n < number or len(sky) == 1]
    return max([n for n in alike if hdus[n].ver == hdu.ver] or alike, default=None)


def is_outdated(hdu: Any) -> bool:
    """Whether an HDU describes the input of a restoration, and not its result."""
    return hdu.header.get(OF_INPUT) is True


def bad_bits(header: Any, primary: Any) -> int | None:
    """The bits of a mask that make a pixel unusable, or None for all."""
    planes = [header[key] for key in BAD_PLANES if header.get(key) in range(63)]
    if planes:
        return sum(1 << int(plane) for plane in set(planes))
    return 1 if str(primary.get("TELESCOP")).upper() in LOWEST_BIT else None
