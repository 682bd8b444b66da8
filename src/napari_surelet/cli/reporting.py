"""``--report``: the evidence for one image of an output."""

from dataclasses import replace

from napari_surelet.cli.parsing import ParsedFlags
from napari_surelet.io import Image
from napari_surelet.noise import BadPixels
from napari_surelet.options import Stage, checked_options
from napari_surelet.recipe import Recipe


def page(
    settings: ParsedFlags, image: Image, recipe: Recipe, name: str, bad_pixels: BadPixels | None
) -> str:
    """It restores the few parts that it shows again, so the output may have any type and order."""
    from napari_surelet.evidence import report

    given = settings.arguments(image, []) | {"lazy": True}
    result = recipe.apply(image.data, **checked_options(given, Stage.APPLYING))
    if not settings.recipe:
        result = replace(
            result, channels=recipe.channels, options=checked_options(given, Stage.ALL)
        )
    return report(image.data, replace(result, bad_pixels=bad_pixels), name=name)
