"""What each HDU of a FITS file holds, and the variance, mask or PSF that it gives an image.

There is no standard for their names, so those of the common pipelines are listed.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import Fault, InputError, Message
from napari_surelet.io.fits.header import OF_INPUT
from napari_surelet.io.image import Image, with_note
from napari_surelet.metadata import units
from napari_surelet.metadata.axes import channel_places
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import check_kernel_size

# The first two state the kind of an uncertainty, for astropy and for ESO.
NAMING_CARDS = ("UTYPE", "HDUCLAS3", "EXTNAME", "EXTTYPE", "IMAGETYP")
# What may follow a name, as in RMS_MAP or ERR2.
ENDING = r"(_?(MAP|IMAGE|IMG|PLANE))?(_?\d+)?"
# The planes of the Rubin and HSC pipelines that spoil a pixel. Others mark each detected source.
BAD_PLANES = ("MP_BAD", "MP_SAT", "MP_CR", "MP_NO_DATA")
# Only the lowest bit of these telescopes' flags means "do not use".
LOWEST_BIT = ("JWST", "EUCLID")
# Pixels along each axis, at the middle of a map, that show whether it was filled in.
PROBE = 512
# A mask that covers more than this share may mark the good pixels, or be a placeholder.
MOST_MASKED = 0.5
OVERSAMPLING_CARDS = ("DET_SAMP", "OVERSAMP")


class Role(Enum):
    """Each value matches a name, or its last words."""

    SCIENCE = r"SCI(ENCE)?"
    VARIANCE = r"VAR(IANCE)?|STAT|MSE|VARIANCEUNCERTAINTY"
    STANDARD_DEVIATION = r"ERR(OR)?S?|SIGMA|RMSE?|UNC(ERT(AINTY)?)?|STD_?DEV(UNCERTAINTY)?"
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
POWERS = {Role.VARIANCE: 1, Role.STANDARD_DEVIATION: 2, Role.INVERSE_VARIANCE: -1}


def role_of(hdu: Any) -> Role | None:
    """None if no card tells."""
    names = (re.split("[._ -]", str(hdu.header.get(key, "")).upper()) for key in NAMING_CARDS)
    tails = ("_".join(words[at:]) for words in names for at in range(len(words)))
    found = (it for tail in tails for it in Role if re.fullmatch(f"({it.value}){ENDING}", tail))
    return next(found, None)


def science_images(hdus: Any, arrays: Sequence[int]) -> list[int]:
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


def describes_pixels(hdu: Any) -> bool:
    """False for tables of geometry, and for what was copied from the input of a restoration."""
    return hdu.header.get(OF_INPUT) is not True and role_of(hdu) is not Role.GEOMETRY


def bad_bits(header: Any, primary: Any) -> int | None:
    """The bits of a mask that make a pixel unusable, or None for all."""
    planes = [header[key] for key in BAD_PLANES if header.get(key) in range(63)]
    if planes:
        return sum(1 << int(plane) for plane in set(planes))
    return 1 if str(primary.get("TELESCOP")).upper() in LOWEST_BIT else None


def with_companion(image: Image, other: Image, role: Role | None, bits: int | None) -> Image:
    """`image` with what `other` adds to it, and a note. `bits` are the bad ones of a mask."""
    changes: Mapping[str, Any] = {}
    try:
        if role in POWERS and image.variance is None:
            changes, text = {"variance": _variance(other, POWERS[role])}, "is the input's variance"
        elif role in (Role.MASK, Role.WEIGHT):
            mask = _mask(other, partial(_flagged, bits) if role is Role.MASK else _has_no_weight)
            changes = {"mask": mask if image.mask is None else image.mask | mask}
            text = "marks the pixels to ignore and fill in"
        elif role is Role.PSF and image.psf is None:
            changes, text = {"psf": _psf(other, image)}, "is the input's PSF"
        else:
            text = "is not of the sky, so it is neither restored nor applied"
    except InputError as error:
        text = f"is not used: {str(error).partition('; ')[0]}"
    note = Message(f"HDU {other.name} {text}.", next(iter(changes), "left-out"))
    return with_note(replace(image, **changes), note)


def _middle(data: Any) -> NDArray[Any]:
    middle = [slice(max(n - PROBE, 0) // 2, (n + PROBE) // 2) for n in data.shape[-2:]]
    return np.asarray(data[(*(n // 2 for n in data.shape[:-2]), *middle)].compute(scheduler="sync"))


def _mapped(function: Callable[[NDArray[Any]], NDArray[Any]], data: Any, dtype: type) -> Any:
    return data.map_blocks(function, meta=np.empty((0,) * data.ndim, dtype))


def _variance(stored: Image, power: int) -> Any:
    if np.isfinite(probe := _middle(stored.data)).any() and not (probe > 0).any():
        raise Fault.INVALID("it has no positive variances")
    return _mapped(partial(_raised, power), stored.data, np.float64)


def _raised(power: int, values: NDArray[Any]) -> NDArray[Any]:
    with np.errstate(divide="ignore", over="ignore"):
        return np.where(values > 0, values.astype(np.float64) ** power, np.nan)


def _mask(stored: Image, is_bad: Callable[[NDArray[Any]], NDArray[Any]]) -> Any:
    if is_bad(_middle(stored.data)).mean() > MOST_MASKED:
        raise Fault.INVALID("it would mask most pixels")
    return _mapped(is_bad, stored.data, bool)


def _flagged(bits: int | None, flags: NDArray[Any]) -> NDArray[Any]:
    chosen = flags.astype(np.int64) & bits if bits and flags.dtype.kind != "f" else flags
    return np.asarray(chosen != 0)


def _has_no_weight(weights: NDArray[Any]) -> NDArray[Any]:
    return ~(weights > 0)


def _psf(stored: Image, image: Image) -> Measured | list[Measured]:
    """One, or one for each channel, on the image's own pixels."""
    check_kernel_size(stored.shape)
    planes = stored.data.compute(scheduler="sync").squeeze()
    count = len(channel_places(image.sizes)) if image.axes else 1
    if planes.ndim != 2 and planes.shape[:-2] != (count,):
        raise Fault.MISMATCH("it is neither one plane nor one for each channel")
    sizes, planes = (_oversampling(stored, image),) * 2, planes.reshape(-1, *planes.shape[-2:])
    psfs = (Measured(plane, 1).resolve(2, sizes) for plane in planes)
    first, *others = (Measured.from_kernel(it.kernel(), None, it.notes) for it in psfs)
    return [first, *others] if others else first


def _oversampling(psf: Image, image: Image) -> float:
    stated = [units.positive(psf.header.get(key)) for key in OVERSAMPLING_CARDS]
    if "X" in psf.spacing.keys() & image.spacing.keys() and psf.unit == image.unit:
        stated.append(image.spacing["X"] / psf.spacing["X"])
    return next(filter(None, stated), 1.0)
