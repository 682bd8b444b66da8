"""What each HDU of a FITS file holds, and which image it goes with. Pipelines have no standard."""

import re
from collections.abc import Sequence
from enum import Enum
from typing import Any

from napari_surelet.io.fits_header import OF_INPUT

# The first two state the kind of an uncertainty, for astropy and for ESO.
NAMING_CARDS = ("UTYPE", "HDUCLAS3", "EXTNAME", "EXTTYPE", "IMAGETYP")
# What may follow a name, as in RMS_MAP or ERR2.
ENDING = r"(_?(MAP|IMAGE|IMG|PLANE))?(_?\d+)?"
# The planes of the Rubin and HSC pipelines that spoil a pixel. Others mark each detected source.
BAD_PLANES = ("MP_BAD", "MP_SAT", "MP_CR", "MP_NO_DATA")
# Only the lowest bit of these telescopes' flags means "do not use".
LOWEST_BIT = ("JWST", "EUCLID")


class Role(Enum):
    """Each value matches a name, or its last words."""

    SCIENCE = r"SCI(ENCE)?"
    VARIANCE = r"VAR(IANCE)?|STAT|MSE|VARIANCEUNCERTAINTY"
    DEVIATION = r"ERR(OR)?S?|SIGMA|RMSE?|UNC(ERT(AINTY)?)?|STD_?DEV(UNCERTAINTY)?"
    INVERSE_VARIANCE = r"(I|INV_?|INVERSE_?)(VAR(IANCE)?|MSE)"
    MASK = r"DQ|BPM|BAD_?PIX(ELS?)?|QUAL(ITY)?|FLG|FLAGS?|(DQ|BIT|PIX)?MA?SK"
    WEIGHT = r"WHT|WGT|WMAP|WEIGHTS?"
    PSF = r"PSF(_?MODEL)?"
    GEOMETRY = r"WCSDVARR|D2IMARR|AREA|WAVE(LENGTH)?"
    OTHER = (
        r"NOISE|CON|CTX|EXPTIME|SAMP|TIME|VAR_\w+|BKG|BACKGROUND|SKYMODEL|INVRMSE"
        r"|COV(ERAGE)?|HITS|N(EXP|IMG|OBS)"
        # With a number, these are exposures of the sky and segments of a detector.
        r"|(EXP(OSURE)?|SEG)(?!_?\d)"
    )


# The power of each kind of uncertainty that is the variance.
POWERS = {Role.VARIANCE: 1, Role.DEVIATION: 2, Role.INVERSE_VARIANCE: -1}


def role_of(hdu: Any) -> Role | None:
    """None if no card tells."""
    names = (re.split("[._ -]", str(hdu.header.get(key, "")).upper()) for key in NAMING_CARDS)
    tails = ("_".join(words[at:]) for words in names for at in range(len(words)))
    found = (it for tail in tails for it in Role if re.fullmatch(f"({it.value}){ENDING}", tail))
    return next(found, None)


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
