"""The image that a result belongs to, as the result's own options read it."""

from typing import Any

from napari_surelet.errors import Fault, invalid
from napari_surelet.inputs.image import resolve_alike
from napari_surelet.options import Options, Stage, checked_options
from napari_surelet.pipeline import PSFEstimate
from napari_surelet.recipe.recipe import Result
from napari_surelet.tiling.source import ImageSource


def subject_of(
    image: Any, result: Result | PSFEstimate, **given: Any
) -> tuple[ImageSource, Options]:
    """`image` and the result's options, in which those of `given` that are not None take over."""
    if not isinstance(result, Result | PSFEstimate):
        raise invalid("result", result, "what deconvolve or estimate_psf returned")
    stated = {name: value for name, value in given.items() if value is not None}
    options = checked_options({**result.options, **stated}, Stage.ESTIMATING)
    if isinstance(result, PSFEstimate):
        return resolve_alike(image, options, "", result.space, len(result.channels)), options
    if (shape := tuple(getattr(image, "shape", result.image.shape))) != tuple(result.image.shape):
        raise Fault.MISMATCH(
            f"image has shape {shape} but the result has {tuple(result.image.shape)}; "
            "pass the image that was restored"
        )
    axes, space = result.recipe.axes, result.recipe.space
    return resolve_alike(image, options, axes, space, len(result.channels)), options
