"""``--report``: the evidence for one image of an output."""

import inspect
from dataclasses import replace
from typing import Any

from napari_surelet.cli.parsing import ParsedFlags
from napari_surelet.io import Image
from napari_surelet.noise import BadPixels, Noise
from napari_surelet.recipe import Recipe


def page(
    settings: ParsedFlags, image: Image, recipe: Recipe, name: str, bad_pixels: BadPixels | None
) -> str:
    """It restores the few parts that it shows again, so the output may have any type and order."""
    from napari_surelet.evidence import report

    given, known = settings.arguments(image, []), inspect.signature(Recipe.apply).parameters
    arguments = {key: value for key, value in given.items() if key in known}
    arguments["lazy"] = True
    result = replace(recipe.apply(image.data, **arguments), bad_pixels=bad_pixels)
    if not settings.recipe:
        result = replace(result, channels=recipe.channels)
    maps = {key: given.get(key) for key in ("axes", "mask", "variance")}
    estimated = [] if settings.recipe else _estimated(given)
    return report(image.data, result, name=name, estimated=estimated, **maps)


def _estimated(given: dict[str, Any]) -> list[str]:
    """What came from the image itself, in every channel. A family's name leaves its PSF open."""
    psfs, noises = (given.get(key, "auto") for key in ("psf", "noise"))
    psfs, noises = (each if isinstance(each, list) else [each] for each in (psfs, noises))
    stated = given["variance"] is not None or any(isinstance(each, Noise) for each in noises)
    return ["psf"] * all(isinstance(each, str) for each in psfs) + ["noise"] * (not stated)
