"""Doubts about an image that is unlike the one which a recipe was fitted to."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_surelet.errors import Message
from napari_surelet.estimate.choice import too_wide
from napari_surelet.estimate.field.choice import other_field
from napari_surelet.estimate.mosaic import mosaic_doubts
from napari_surelet.estimate.noises import SampleNoise
from napari_surelet.estimate.preparation import PreparedSample, prepare
from napari_surelet.metadata.units import sizes_text
from napari_surelet.psf.varying import sharpest
from napari_surelet.recipe.bayer import is_bayer, on_planes
from napari_surelet.recipe.channel import Channel, recipe_of
from napari_surelet.tiling import ImageSource
from napari_surelet.tiling.bayer import colour_planes
from napari_surelet.tiling.sampling import central_patch, draw_sample

# Another image fits a recipe while its noise deviation and its pixel size are within these ratios.
OTHER_NOISE, OTHER_PIXEL_SIZE = 1.5, 1.02
# With fewer independent values than this, an image's noise is not judged.
FEWEST_VALUES = 50


def checked_against(
    channel: Channel, pixel_size: tuple[float, ...] | None, source: ImageSource, number: int
) -> Channel:
    """A recipe's channel as it applies to another image, from which nothing was estimated."""
    recipe = recipe_of(channel)
    planes = colour_planes(source) if is_bayer(recipe.options) else source
    sample = prepare([central_patch(planes, number)], recipe.defects, recipe.units)
    doubts = list(mosaic_doubts(sample.patches, 1, recipe.options, channel.notes))
    transfer = sample.transfer
    ratio = math.sqrt(transfer.excess_over(recipe.model.noise) / recipe.fine_noise)
    if transfer.counts.sum() > FEWEST_VALUES and not 1 / OTHER_NOISE < ratio < OTHER_NOISE:
        text = f"The noise is {ratio:.2g} times as strong as the recipe expects; fit a recipe to an"
        doubts.append(Message(f"{text} image taken with the same settings.", "other-noise"))
    ours, theirs = pixel_size, source.pixel_size
    if ours and theirs and not np.allclose(theirs, ours, rtol=OTHER_PIXEL_SIZE - 1, atol=0):
        text = (
            f"The pixel size is {sizes_text(theirs, 4)} and the recipe's is {sizes_text(ours, 4)}, "
            "so its PSF has the wrong width; fit a recipe to an image with these pixels."
        )
        doubts.append(Message(text, "other-pixel-size"))
    doubts += other_field(recipe.psf, source.layout.extent)
    channel = replace(channel, estimated=())
    return _vetoed(_doubted(channel, doubts), sample, "fit a recipe to this image")


def vetoed_everywhere(channel: Channel, source: ImageSource, number: int) -> Channel:
    """A channel that was fitted on a region, marked if its PSF is too wide for the whole image."""
    recipe = recipe_of(channel)
    planes = colour_planes(source) if is_bayer(recipe.options) else source
    patches = [each.raw for each in draw_sample(planes, number).patches]
    whole = prepare(patches, recipe.defects, recipe.units)
    return _vetoed(channel, whole, "crop the image, or choose a sharper {region}")


def _vetoed(channel: Channel, sample: PreparedSample, remedy: str) -> Channel:
    """The channel, marked if its PSF is too wide for another sample, in its recipe's units."""
    recipe = recipe_of(channel)
    if not channel.reliable:
        return channel
    own = sharpest(recipe.psf)
    psf = on_planes(own) if is_bayer(recipe.options) else own
    noise = recipe.model.noise
    repaired = sample.repaired(psf, noise, recipe.options["hot_pixels"])
    known = SampleNoise(sample, repaired, 0.0, 0.0, noise)
    return _doubted(channel, too_wide(own.fwhm, known.allowed(psf), remedy))


def _doubted(channel: Channel, doubts: Sequence[Message]) -> Channel:
    reliable = channel.reliable and not doubts
    return replace(channel, reliable=reliable, notes=(*channel.notes, *doubts))
