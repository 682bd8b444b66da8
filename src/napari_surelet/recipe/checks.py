"""Reasons to doubt a recipe: its residual, or an image unlike the one that it was fitted to."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_surelet.errors import Message, message
from napari_surelet.estimate.doubts import of_given
from napari_surelet.estimate.field.choice import other_field
from napari_surelet.estimate.inspection.guess import Guess
from napari_surelet.estimate.inspection.sample import FEW_WINDOWS, WINDOWS, Look
from napari_surelet.estimate.mosaic import mosaic_doubts
from napari_surelet.estimate.patches import Patches
from napari_surelet.metadata.units import sizes_text
from napari_surelet.noise import measure_transfer
from napari_surelet.numerics import gaussian
from napari_surelet.numerics.arrays import Shape
from napari_surelet.psf.varying import sharpest
from napari_surelet.recipe.channel import Channel, recipe_of
from napari_surelet.recipe.parameters import ChannelRecipe
from napari_surelet.restore.method import Restoration
from napari_surelet.restore.model import ImageModel
from napari_surelet.series.alignment import Alignment
from napari_surelet.tiling import ImageSource
from napari_surelet.tiling.sampling import SamplePatch, central_patch, draw_sample

# Another image fits a recipe while its noise and its pixel size are within these ratios.
OTHER_NOISE, OTHER_PIXEL_SIZE = 1.5, 1.02
# With fewer independent values than this, an image's noise is not judged.
FEWEST_VALUES = 50
# A restoration that allows for an error in the PSF leaves up to this share of the detail's power.
LEFT_OF_DETAIL = 0.15
# The most mean power of a residual, over the noise's and that. No pixel counts for more than the
# second figure, so that a few cosmic rays do not decide.
MOST_POWER, OUTLIER = 2.0, 16.0
# With fewer good pixels than this, a residual is not judged.
FEWEST_PIXELS = 200

LARGE_RESIDUAL = "large-residual"


def residual_doubts(restoration: Restoration, model: ImageModel) -> list[Message]:
    """The reason for doubt if far more is left than noise."""
    predicted, fwhm = restoration.predicted, model.blur.psf.fwhm
    # Detail is what a second blur by the PSF's core takes away.
    detail = (predicted - gaussian.smoothed_mirrored(predicted, fwhm)) ** 2
    allowed = LEFT_OF_DETAIL * gaussian.smoothed(detail, np.multiply(2, fwhm)).clip(0)
    powers = restoration.residual**2 / (restoration.noise_variance(model.noise) + allowed)
    powers = np.minimum(powers[np.isfinite(powers)], OUTLIER)
    if powers.size < FEWEST_PIXELS or powers.mean() <= MOST_POWER:
        return []
    text = (
        "The result leaves a residual of {ratio:.2g} times the noise, so the noise is understated "
        "or the PSF has the wrong shape; check any that you gave"
    )
    text += ", and let any optics be refined." if getattr(model.blur.psf, "na", None) else "."
    return [message(LARGE_RESIDUAL, text, ratio=math.sqrt(powers.mean()))]


def checked_against(
    channel: Channel, pixel_size: tuple[float, ...] | None, source: ImageSource, number: int
) -> Channel:
    """A recipe's channel as it applies to another image, from which nothing was estimated."""
    recipe = recipe_of(channel)
    planes = recipe.colour_filter.planes(source)
    look = Look.at(cleaned(recipe, [central_patch(planes, number)]), FEW_WINDOWS[2])
    doubts = list(mosaic_doubts(look.patches.pixels, 1, recipe.options))
    transfer = measure_transfer(look.patches.pixels, recipe.noise.spectrum)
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
    notes = (*channel.notes, *other_centre(recipe.alignment, source.layout.extent))
    channel = replace(channel, estimated=(), notes=notes)
    return _checked_width(
        _doubted(channel, doubts), look.guess(FEW_WINDOWS), "fit a recipe to this image"
    )


def other_centre(alignment: Alignment | None, extent: Shape) -> list[Message]:
    """A note if a magnification was measured on a field of another size."""
    if not alignment or alignment.magnification == 1 or alignment.extent[-2:] == extent[-2:]:
        return []
    text = "The alignment is from a field of another size, which was taken to have the same centre."
    return [Message(text, "other-centre")]


def checked_everywhere(channel: Channel, source: ImageSource, number: int) -> Channel:
    """A channel that was fitted on a region, marked if its PSF is too wide for sharper parts."""
    recipe = recipe_of(channel)
    planes = recipe.colour_filter.planes(source)
    whole = Look.at(cleaned(recipe, draw_sample(planes, number).patches), WINDOWS[2])
    guess = whole.guess(WINDOWS)
    if guess:
        widths = guess.by_window().value[:, -1]
        guess = guess.of_windows(np.flatnonzero(widths <= np.median(widths)))
    return _checked_width(channel, guess, "crop the image, or choose a sharper {region}")


def cleaned(recipe: ChannelRecipe, patches: Sequence[SamplePatch]) -> Patches:
    """Patches of a whole image, without the bad pixels that a recipe finds and in its units."""
    corners = [[part.start for part in it.region] for it in patches]
    noise = recipe.model.noise if recipe.options["hot_pixels"] else None
    return Patches.of([it.raw for it in patches], corners, recipe.defects, recipe.units, noise)


def _checked_width(channel: Channel, guess: Guess | None, remedy: str) -> Channel:
    """The channel, marked if its PSF is too wide for another sample."""
    recipe = recipe_of(channel)
    if not channel.reliable:
        return channel
    psf, spacing = sharpest(recipe.model.blur.psf), recipe.colour_filter.spacing
    return _doubted(channel, of_given(psf, guess, remedy, spacing))


def _doubted(channel: Channel, doubts: Sequence[Message]) -> Channel:
    reliable = channel.reliable and not doubts
    return replace(
        channel, reliable=reliable, notes=tuple(dict.fromkeys([*channel.notes, *doubts]))
    )
