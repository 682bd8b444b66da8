"""What a FITS header says of its axes and pixels, and which cards an output keeps."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from napari_surelet.metadata import units
from napari_surelet.metadata.frames import FrameSummary
from napari_surelet.metadata.units import ARCSECOND, MICROMETRE

RECORD_HDU, RECORD_COLUMN = "SURELET", "JSON"
# Marks an HDU that was copied beside a restoration.
OF_INPUT = "SLINPUT"
# The types of axis in Greisen et al. 2006 and Rots et al. 2015, with older spellings.
SPECTRAL = re.compile("FREQ|ENER|WAV|VRAD|VOPT|ZOPT|AWAV|VELO|FELO|BETA|LAMBDA")
TEMPORAL = re.compile("TIME|UTC|TAI|TT|TDB|TCB|TCG|GPS|MJD|JD")
CELESTIAL = re.compile(r"(RA|DEC)(-|$)|.(LON|LAT)|..(LN|LT)(-|$)|SOLAR.?[XY]")
# The header names so many combined frames. The record names all.
MOST_LISTED = 999
SECTIONS = ("ZX", "ZY")
# Cards that describe how the pixels were stored, or values that they no longer have.
STORAGE_CARDS = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|GROUPS|BSCALE|BZERO|Z?BLANK|CHECKSUM"
    r"|ZHECKSUM|Z?DATASUM|DATA(MIN|MAX)|NEXTEND|SL(VERS|RELIAB)|END"
)
NOT_INHERITED = re.compile(r"|COMMENT|HISTORY|EXT(NAME|VER|LEVEL|TYPE)|HDU\w+|SL(INPUT|FWHM.)")


@contextmanager
def ignoring_warnings() -> Iterator[None]:
    """Real headers break the standard in many small ways, none of which a user can act on."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        yield


def repaired(header: Any) -> Any:
    """A copy that obeys the standard, without `STORAGE_CARDS`. A broken card becomes a comment."""
    kept = fits.Header()
    for card in header.copy().cards:
        if STORAGE_CARDS.fullmatch(card.keyword):
            continue
        try:
            card.verify("silentfix+exception")
            card = fits.Card.fromstring(card.image)
            card.verify("exception")
            kept.append(card, useblanks=False, end=True)
        except (fits.VerifyError, ValueError):
            text = ascii_text(" ".join(str(card._image).split()))
            kept.append(("COMMENT", text), useblanks=False, end=True)
    return kept


def inherited(header: Any, primary: Any) -> Any:
    """An extension's header, with the primary's further cards if it says INHERIT = T."""
    if header.get("INHERIT") is not True:
        return header
    header = header.copy()
    for card in primary.copy().cards:
        if card.keyword not in header and not NOT_INHERITED.fullmatch(card.keyword):
            header.append(card, useblanks=False, end=True)
    return header


def ascii_text(text: str) -> str:
    """Text as a card can hold it: what is not printable ASCII is spelled as an escape."""
    return re.sub("[^ -~]", lambda found: ascii(found[0])[1:-1], text)


def list_frames(header: Any, frames: Sequence[FrameSummary]) -> None:
    """Name those that an image is the mean of, with the keywords of IRAF and of Siril."""
    used = [it for it in frames if not it.left_out]
    header["NCOMBINE"] = len(used), "frames in the weighted mean"
    if all(times := [it.exposure or 0 for it in used]):
        header["LIVETIME"] = sum(times), "[s] their total exposure"
    for number, frame in enumerate(used[:MOST_LISTED], 1):
        header[f"IMCMB{number:03}"] = ascii_text(frame.name)


def axes_of(header: Any, shape: tuple[int, ...]) -> str | None:
    """The letters of the array's axes, if the header tells them.

    A spectral axis is C and a Stokes axis is S, so that their planes are restored apart.
    """
    if len(shape) <= 2:
        named = "".join(str(header.get(f"CTYPE{number}")) for number in (2, 1))
        return named if named in SECTIONS and len(shape) == 2 else "YX"[-len(shape) :]
    letters: list[str | None] = []
    for number in range(1, len(shape) + 1):
        kind = str(header.get(f"CTYPE{number}", "")).upper()
        letter = "C" if SPECTRAL.match(kind) else "T" if TEMPORAL.match(kind) else None
        letter = {"STOKES": "S", "RGB": "S", "CHANNEL": "C", "Z": "Z"}.get(kind, letter)
        letter = letter or next((axis for axis in "XY" if axis not in letters), None)
        letters.append(None if letter in letters else letter)
    spare = (axis for axis in "TCSZ" if axis not in letters)
    pairs = zip(reversed(letters), shape, strict=True)
    axes = "".join(letter or (next(spare, "") if size == 1 else "") for letter, size in pairs)
    return axes if len(axes) == len(shape) and "X" in axes else None


def is_plain_colour(header: Any, shape: tuple[int, ...]) -> bool:
    """Whether it is three planes of no stated kind, as astronomers' programs save RGB."""
    return len(shape) == 3 and shape[0] == 3 and not str(header.get("CTYPE3", "")).strip()


def spacing_of(header: Any, axes: str) -> tuple[dict[str, float], str]:
    """The size of a pixel along each spatial axis that has one, and its unit."""
    numbers = {axis: len(axes) - axes.index(axis) for axis in "ZYX" if axis in axes}
    steps = {axis: _step(header, number, numbers.values()) for axis, number in numbers.items()}
    lengths = {a: (steps[a], header.get(f"CUNIT{number}")) for a, number in numbers.items()}
    if spacing := units.valid_pixel_sizes(lengths):
        return spacing, MICROMETRE
    for axis, number in numbers.items():
        if CELESTIAL.match(str(header.get(f"CTYPE{number}", "")).upper()) and steps[axis] != 1:
            unit = str(header.get(f"CUNIT{number}") or "deg").strip().lower()
            unit = "deg" if unit.startswith("deg") else unit
            angle = units.physical(steps[axis], unit)
            if steps[axis] and angle and angle[1] == ARCSECOND:
                spacing[axis] = angle[0]
    stated = (units.positive(header.get(key)) for key in ("PIXSCALE", "SECPIX", "PIXSCAL1"))
    if not spacing and (size := next(filter(None, stated), 1)) != 1:
        spacing = {axis: size for axis in "YX" if axis in axes}
    return spacing, ARCSECOND


def _step(header: Any, number: int, spatial: Any) -> float:
    """How far the world coordinates move with one pixel (Greisen and Calabretta 2002, eq. 1-3)."""

    def value(key: str, default: float) -> float:
        found = units.number(header.get(key))
        return default if found is None else found

    rows = list(spatial)
    matrices = {m for m in ("CD", "PC") for i in rows for j in rows if f"{m}{i}_{j}" in header}
    if matrices == {"CD"}:
        return math.hypot(*(value(f"CD{row}_{number}", 0) for row in rows))
    return math.hypot(
        *(value(f"CDELT{row}", 1) * value(f"PC{row}_{number}", row == number) for row in rows)
    )
