"""The image that a result belongs to, as the result's own options read it."""

from dataclasses import replace
from typing import Any, TypeVar

from napari_surelet.errors import invalid
from napari_surelet.inputs.image import resolve_alike
from napari_surelet.numerics.progress import resolve_progress
from napari_surelet.options import Options, Stage, checked_options
from napari_surelet.pipeline import PSFEstimate
from napari_surelet.recipe.channel import on_planes, recipe_of
from napari_surelet.recipe.recipe import Result, applied, original_of, overruled
from napari_surelet.tiling.colour_filter import ColourFilter, colour_filter
from napari_surelet.tiling.source import ImageSource

R = TypeVar("R", Result, PSFEstimate)


def subject_of(
    image: Any, result: Result | PSFEstimate, **given: Any
) -> tuple[ImageSource, Options]:
    """`image` and the result's options, in which those of `given` that are not None take over."""
    if not isinstance(result, Result | PSFEstimate):
        raise invalid("result", result, "what deconvolve or estimate_psf returned")
    if isinstance(result, Result):
        return original_of(image, result, given)
    options = overruled(result.options, given)
    return resolve_alike(image, options, "", result.space, len(result.channels)), options


def colour_filter_of(result: Result | PSFEstimate) -> ColourFilter:
    options = (
        recipe_of(result.channels[0]).options if isinstance(result, Result) else result.options
    )
    return colour_filter(options)


def as_restored(source: ImageSource, result: R) -> tuple[ImageSource, R]:
    """An image and its result or, under a colour filter, the planes and theirs."""
    mosaic = colour_filter_of(result)
    if (planes := mosaic.planes(source)) is source:
        return source, result
    if isinstance(result, PSFEstimate):
        found = tuple(replace(it, psf=mosaic.on_planes(it.psf)) for it in result.channels)
        return planes, replace(result, channels=found)
    recipe = replace(result.recipe, channels=tuple(map(on_planes, result.channels)))
    options = checked_options({"lazy": True}, Stage.APPLYING)
    return planes, applied(recipe, planes, options, resolve_progress(None))
