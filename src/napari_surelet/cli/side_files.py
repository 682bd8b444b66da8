"""What is saved beside an output: its PSFs as an image, and its report."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_surelet.cli.parsing import ParsedFlags
from napari_surelet.cli.psf_flag import SAVED, channel_info
from napari_surelet.io import Image
from napari_surelet.noise.defects import BadPixels
from napari_surelet.options import Stage, checked_options
from napari_surelet.psf.model import PSF
from napari_surelet.recipe.recipe import Recipe


def psf_image(psfs: Sequence[PSF], space: str, image: Image) -> Image:
    """The PSF of each of an image's channels, centred in one shape, with the image's pixel size."""
    kernels = [psf.kernel() for psf in psfs]
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    padded = [np.pad(each, np.transpose([(shape - each.shape) // 2] * 2)) for each in kernels]
    return Image(
        np.stack(padded) if len(psfs) > 1 else padded[0],
        "C" + space if len(psfs) > 1 else space,
        spacing={axis: size for axis, size in image.spacing.items() if axis in space},
        unit=image.unit,
        channels=tuple(channel_info(image, number) for number in range(len(psfs))),
        name=SAVED,
    )


def page(
    settings: ParsedFlags, image: Image, recipe: Recipe, name: str, bad_pixels: BadPixels | None
) -> str:
    """The report. The parts that it shows are restored again, so the output may have any type."""
    from napari_surelet.evidence import report

    given = settings.arguments(image, []) | {"lazy": True}
    result = recipe.apply(image.data, **checked_options(given, Stage.APPLYING))
    if not settings.recipe:
        options = checked_options(given, Stage.ALL)
        result = replace(result, channels=recipe.channels, options=options)
    return report(image.data, replace(result, bad_pixels=bad_pixels), name=name)
