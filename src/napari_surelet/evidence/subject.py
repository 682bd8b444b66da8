"""The image that a result belongs to, as the result's own options read it."""

from dataclasses import replace
from typing import Any, TypeVar

from napari_surelet.errors import invalid
from napari_surelet.inputs.image import resolve_alike
from napari_surelet.numerics.progress import resolve_progress
from napari_surelet.options import Options, Stage, checked_options
from napari_surelet.pipeline import PSFEstimate
from napari_surelet.recipe import bayer
from napari_surelet.recipe.channel import recipe_of
from napari_surelet.recipe.recipe import Result, applied, original_of, overruled
from napari_surelet.tiling.bayer import colour_planes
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


def is_raw(result: Result | PSFEstimate) -> bool:
    """Whether the result is that of a Bayer frame."""
    own = recipe_of(result.channels[0]) if isinstance(result, Result) else result
    return bayer.is_bayer(own.options)


def as_restored(source: ImageSource, result: R) -> tuple[ImageSource, R]:
    """An image and its result, or for a Bayer frame its colour planes and theirs."""
    if not is_raw(result):
        return source, result
    planes = colour_planes(source)
    if isinstance(result, PSFEstimate):
        found = tuple(replace(it, psf=bayer.on_planes(it.psf)) for it in result.channels)
        return planes, replace(result, channels=found)
    own = (replace(it, _restorer=bayer.of_planes(recipe_of(it))) for it in result.channels)
    recipe = replace(result.recipe, channels=tuple(own))
    options = checked_options({"lazy": True}, Stage.APPLYING)
    return planes, applied(recipe, planes, options, resolve_progress(None))
