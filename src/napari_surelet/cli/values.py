"""From the text of a flag to numbers, fields and images."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from napari_surelet.errors import Fault, InputError, invalid
from napari_surelet.io import Image
from napari_surelet.io.reading import open_images, pick_series, read_hdu, small_in_memory
from napari_surelet.noise import Noise

SWITCHES = {"true": True, "yes": True, "false": False, "no": False}


def numbers(name: str, text: str) -> tuple[float, ...]:
    """Numbers with commas or x between them."""
    try:
        return tuple(map(float, re.split("[,xX×]", text)))
    except ValueError:
        raise invalid(name, text, "a number such as 2.5, or several with commas") from None


def fields(name: str, text: str, known: Collection[str]) -> dict[str, Any]:
    """The fields in ``fwhm=6,3,3,refine=true``."""
    parsed: dict[str, Any] = {}
    for pair in re.split(r"[,:]\s*(?=[\w-]+\s*=)", text) if text.strip() else ():
        key, equals, value = (part.strip() for part in pair.partition("="))
        key = key.lower().replace("-", "_")
        if not equals or key not in known:
            guess = (
                f"did you mean {close[0]}? " if (close := get_close_matches(key, known, 1)) else ""
            )
            raise Fault.INVALID(
                f"{name} has no field {key!r:.40}; {guess}pass NAME=VALUE for {', '.join(known)}"
            )
        if key in parsed:
            raise Fault.CONFLICT(f"{name} gives {key} twice; keep one of them")
        several = (SWITCHES[value.lower()],) if value.lower() in SWITCHES else numbers(key, value)
        parsed[key] = several[0] if len(several) == 1 else several
    return parsed


def noise(texts: list[str]) -> Any:
    """A noise model, or a list with one for each channel."""
    models = [_noise(text.strip()) for text in texts]
    return models[0] if len(models) == 1 else models


def _noise(text: str) -> Noise | str:
    if text.lower() == "auto":
        return "auto"
    given = fields("--noise", text if "=" in text else f"sigma={text}", ("sigma", "gain", "offset"))
    return Noise(**{"sigma": 0.0, **given})


def file_and_series(text: str) -> tuple[Path, str | None]:
    """The file in ``FILE`` or ``FILE[SERIES]``, and the series."""
    found = re.fullmatch(r"(.+)\[([^\]]+)\]", text, re.DOTALL)
    if found and not Path(text).exists():
        return Path(found[1]).expanduser(), found[2]
    return Path(text).expanduser(), None


def image(flag: str, text: str) -> Image:
    """The lazy image that a flag names."""
    path, series = file_and_series(text)
    with naming_flag(flag, text):
        images = open_images(path)
        if series is None and len(images) > 1:
            raise Fault.SEVERAL_IMAGES(
                f"it holds {len(images)} images; name one, as in {path.name}[1]"
            )
        try:
            return pick_series(images, series)
        except InputError:
            # Masks and variances are among the HDUs that are not offered for restoring.
            if series and (hdu := read_hdu(path, series)):
                return hdu
            raise


def pixels(flag: str, text: str) -> Any:
    """Those of the image that a flag names, in memory unless they are many."""
    found = image(flag, text)
    with naming_flag(flag, text):
        return small_in_memory([replace(found, variance=None, mask=None)])[0].data


def region(text: str) -> Any:
    """A slice for each axis, or the pixels of a file."""
    parts = [re.fullmatch(r"\s*(-?\d+)?:(-?\d+)?\s*", part) for part in text.split(",")]
    if all(parts):
        ends = (part.groups() for part in parts if part)
        return tuple(slice(*(int(end) if end else None for end in pair)) for pair in ends)
    if not file_and_series(text)[0].exists():
        raise invalid("region", text, "ranges such as 0:512,100:612, or a file")
    return pixels("--region", text)


@contextmanager
def naming_flag(flag: str, text: str) -> Iterator[None]:
    """Say which flag an error comes from."""
    try:
        yield
    except InputError as error:
        raise InputError(error._message.after(f"{flag} {text:.200}: ")) from error
