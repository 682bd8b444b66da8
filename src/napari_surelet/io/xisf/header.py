"""The FITS header that an XISF image holds as keywords and properties, and the way back."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from astropy.io import fits

from napari_surelet.io.fits.header import ascii_text, ignoring_warnings, repaired
from napari_surelet.io.xisf.blocks import DataBlock

COMMENTARY = ("COMMENT", "HISTORY", "")
# PixInsight once put "PCL:" before these names.
SOLUTION = re.compile(r"(?:PCL:)?AstrometricSolution:(.*)")
PROJECTIONS = {
    "Gnomonic": "TAN",
    "Stereographic": "STG",
    "ZenithalEqualArea": "ZEA",
    "Orthographic": "SIN",
    "PlateCarree": "CAR",
    "Mercator": "MER",
    "HammerAitoff": "AIT",
}
LINEAR = "ReferenceCelestialCoordinates", "ReferenceImageCoordinates", "LinearTransformationMatrix"
WCS_CARDS = re.compile(
    r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)[12]|(CD|PC|PV)[12]_\d+|L(ON|AT)POLE|[AB]P?_(ORDER|\d+_\d+)"
)


def header_of(children: Sequence[Element], path: Path) -> Any:
    """The header of an image with these child elements."""
    with ignoring_warnings():
        header = repaired(fits.Header([_card(it) for it in children if it.tag == "FITSKeyword"]))
    header.setdefault("ROWORDER", "TOP-DOWN")
    for pattern in (it.get("pattern", "") for it in children if it.tag == "ColorFilterArray"):
        header["BAYERPAT"] = ascii_text(pattern)
    # A solution overrules the keywords, which PixInsight writes for rows in the other order.
    if cards := _solution(children, path):
        for key in set(filter(WCS_CARDS.fullmatch, header)):
            header.remove(key, remove_all=True)
        header.update(cards)
    return header


def keywords_of(header: Any) -> Iterator[Element]:
    """An element for each card. A long keyword goes, as in FITS, into the comment of HIERARCH."""
    for card in header.cards:
        name, value, comment = card.keyword, _value_text(card.value), card.comment
        if name in COMMENTARY:
            name, value, comment = name or "COMMENT", "", str(card.value)
        elif card.image.startswith("HIERARCH"):
            name, value, comment = "HIERARCH", "", card.image.removeprefix("HIERARCH").strip()
        yield Element("FITSKeyword", name=name, value=value, comment=comment)


def _value_text(value: Any) -> str:
    if isinstance(value, bool):
        return "FT"[value]
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return "" if isinstance(value, fits.Undefined) else str(value).upper()


def _card(keyword: Element) -> Any:
    """One that FITS cannot hold becomes a comment."""
    name, text, comment = (
        ascii_text(keyword.get(it, "").strip()) for it in ("name", "value", "comment")
    )
    if name.upper() in COMMENTARY:
        return fits.Card(name, comment or text)
    with suppress(ValueError, fits.VerifyError):
        if name == "HIERARCH":
            card = fits.Card.fromstring(f"{name} {text}{comment}")
            return fits.Card(f"{name} {card.keyword}", card.value, card.comment)
        return fits.Card(name, _value(text), comment)
    return fits.Card("COMMENT", f"{name} = {text} / {comment}")


def _value(text: str) -> Any:
    if text.startswith("'"):
        return text[1:].removesuffix("'").replace("''", "'").rstrip()
    # Some programs leave out the quotes of a string.
    with suppress(fits.VerifyError):
        return fits.Card.fromstring(f"VALUE   = {text}").value if "/" not in text else text
    return text


def _solution(children: Sequence[Element], path: Path) -> dict[str, Any]:
    """The linear part of a plate solution, as cards for the rows in the order of the file."""
    named = ((SOLUTION.fullmatch(it.get("id", "")), it) for it in children if it.tag == "Property")
    parts = {name[1]: it for name, it in named if name}
    if not {"ProjectionSystem", *LINEAR} <= parts.keys():
        return {}
    system = parts["ProjectionSystem"]
    if not (projection := PROJECTIONS.get((system.text or system.get("value", "")).strip())):
        return {}

    def numbers(name: str) -> Any:
        return DataBlock.of(parts[name], path).values("float64").tolist() if name in parts else []

    sky, pixel, matrix = map(numbers, LINEAR)
    values = {
        ("CTYPE1", "CTYPE2"): (f"RA---{projection}", f"DEC--{projection}"),
        ("CRVAL1", "CRVAL2"): sky,
        # XISF has the first pixel's centre at 0.5, and FITS at 1.
        ("CRPIX1", "CRPIX2"): [at + 0.5 for at in pixel],
        ("CD1_1", "CD1_2", "CD2_1", "CD2_2"): matrix,
        ("PV1_1", "PV1_2"): numbers("ReferenceNativeCoordinates"),
        ("LONPOLE", "LATPOLE"): numbers("CelestialPoleNativeCoordinates"),
    }
    return {key: it for keys, own in values.items() for key, it in zip(keys, own, strict=False)}
