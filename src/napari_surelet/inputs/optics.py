"""From a family's fields, as a flag or a form gives them, and a file's optics to a PSF model."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from napari_surelet.errors import Fault, InputError, Message, message
from napari_surelet.psf.confocal import WIDEST_PINHOLE
from napari_surelet.psf.families import FAMILIES, AutoWithOptics

# The modes of acquisition for which each family is a fair model.
SUITED = {
    "widefield": ("widefield", "tirf", "brightfield"),
    "confocal": ("confocal", "spinning-disk"),
    "spinning-disk": ("spinning-disk",),
    "two-photon": ("multiphoton",),
    "light-sheet": ("light-sheet",),
    "sted": ("sted",),
}
# By mode, the families that "auto" may take. No file states all that a sheet or STED needs.
MICROSCOPES: Mapping[str | None, tuple[str, ...]] = {
    **{mode: (name,) for name, modes in SUITED.items() for mode in modes},
    None: ("widefield", "confocal"),
}


@dataclass(frozen=True)
class FamilyFields:
    """A family's name and some of its fields, for a file's optics to complete."""

    name: str
    fields: Mapping[str, Any]


def auto_psf(optics: Mapping[str, Any], unit: str | None) -> Any:
    """What "auto" stands for in a file that states these optics and the unit of its pixel size."""
    mode, microscopes = optics.get("mode"), []
    for name in MICROSCOPES.get(mode, ()):
        with suppress(InputError):
            model = psf_from_fields(name, {}, {**optics, "mode": None}, unit, False)[0]
            if not isinstance(model, str):
                microscopes.append(model)
    # The raw frames of structured illumination are widefield, and its reconstructions are not.
    # With a wide open pinhole, the haze has to be measured on the sample.
    unknown = mode in (None, "sim") or (optics.get("pinhole") or 0) > WIDEST_PINHOLE
    widefield = None if unknown else mode in SUITED["widefield"]
    known = microscopes or widefield is not None
    return AutoWithOptics(tuple(microscopes), widefield) if known else "auto"


def psf_from_fields(
    name: str, given: Mapping[str, Any], optics: Mapping[str, Any], unit: str | None, refine: bool
) -> tuple[Any, list[Message]]:
    """The model, or the family's name if it is to be estimated, and what was assumed.

    `optics` are what the file states, and complete the fields. `unit` is that of the image's pixel
    size, if it has one. With `refine`, a microscope's aperture is only a starting point.
    """
    family, fields, notes = FAMILIES[name], dict(given), []
    known = family.parameters
    needed = [key for key in known if known[key].required]
    if family.is_microscope and "fwhm" not in given:
        stated = {key: value for key, value in optics.items() if key in known and value is not None}
        if name == "two-photon" and stated.get("excitation", 0) <= (optics.get("wavelength") or 0):
            # That is the dye's own wavelength, and not the laser's.
            stated.pop("excitation", None)
        if "pinhole" in stated:
            # A wider pinhole than this passes no more of the light from the focus.
            stated["pinhole"] = min(stated["pinhole"], WIDEST_PINHOLE)
        fields, needed = {"refine": refine} | stated | fields, needed or ["na", "wavelength"]
        if (mode := optics.get("mode")) and mode not in SUITED.get(name, (mode,)):
            text = f"The file says that the image is {mode}, but the PSF is a {family.title} one."
            notes.append(Message(text, "other-mode"))
    lacking = [key for key in needed if key not in fields]
    mentions = " and ".join(f"{{{key}}}" for key in lacking)
    if not given and (lacking or not fields):
        if family.is_microscope:
            text = f"The metadata lacks {mentions}, so the PSF was estimated from the image."
            notes.append(message("optics-unstated", text))
        return name, notes
    if lacking:
        raise Fault.MISSING_FIELD.naming(
            f"the {family.title} PSF needs {mentions}; give {{them}}, or leave every field out to "
            "estimate it",
            them="them" if lacking[1:] else "it",
            example=",".join(f"{key}=..." for key in lacking),
        )
    physical = not {"na", "wavelength"}.isdisjoint(fields) and "pixel_size" not in fields
    if physical and (wanted := known["pixel_size"].unit) != unit:
        text = "the image does not state its pixel size in {unit}; give the PSF one"
        raise Fault.MISSING_PIXEL_SIZE.naming(text, unit=wanted)
    if "pinhole" in known.keys() - fields.keys():
        text = "The file does not state the pinhole, so 1 Airy unit was assumed."
        notes.append(Message(text, "pinhole-assumed"))
    return family.model(**fields), notes
