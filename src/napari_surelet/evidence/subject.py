"""The image that a result belongs to, with its axes."""

from typing import Any

from napari_surelet.errors import InputError
from napari_surelet.inputs.image import resolve_image
from napari_surelet.pipeline import PSFEstimate
from napari_surelet.recipe import Result
from napari_surelet.tiling import ImageSource


def source_of(
    image: Any, result: Result | PSFEstimate, axes: str | None, mask: Any, variance: Any
) -> ImageSource:
    """`image` laid out as it was for `result`, provided that the two can belong together."""
    if isinstance(result, Result):
        space = result.recipe.space
        if axes is None and len(result.image.shape) == len(result.recipe.axes):
            axes = result.recipe.axes
        shape = tuple(getattr(image, "shape", result.image.shape))
        if shape != tuple(result.image.shape):
            raise InputError(
                f"image has shape {shape} but the result has {tuple(result.image.shape)}; "
                "pass the image that was restored"
            )
    elif isinstance(result, PSFEstimate):
        space = result.space
    else:
        raise InputError(f"result is {result!r:.60}; pass what deconvolve or estimate_psf returned")
    source = resolve_image(
        image,
        axes=axes,
        psf_ndim=len(space),
        by_plane="Z" not in space,
        mask=mask,
        variance=variance,
    )
    layout = source.layout
    if (layout.space, layout.channels) != (space, len(result.channels)):
        raise InputError(
            f'the result is for {len(result.channels)} channel(s) of "{space}" but the image has '
            f'{layout.channels} of "{layout.space}"; pass the same image and axes'
        )
    return source
