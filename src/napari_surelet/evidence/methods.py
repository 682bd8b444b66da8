"""A paragraph for the methods section of a paper, and the works that it cites."""

from collections.abc import Collection, Iterator, Sequence
from importlib.metadata import version

import numpy as np

from napari_surelet.errors import codes
from napari_surelet.metadata.units import sizes_text
from napari_surelet.noise import Noise
from napari_surelet.options import Options
from napari_surelet.pipeline import PSFEstimate
from napari_surelet.psf.beads import Beads
from napari_surelet.psf.families import FAMILIES
from napari_surelet.psf.model import PSF
from napari_surelet.psf.stored import psf_fields
from napari_surelet.psf.varying import VaryingPSF, at_centre, grid_shape, range_text
from napari_surelet.recipe import Recipe, Result
from napari_surelet.recipe.channel import Channel, ChannelFindings, recipe_of
from napari_surelet.recipe.recipe import joins_colours
from napari_surelet.restore.output import haze

XUE_2015 = (
    "F. Xue and T. Blu, “A novel SURE-based criterion for parametric PSF estimation”, "
    "IEEE Transactions on Image Processing, 2015. doi:10.1109/TIP.2014.2380174"
)
BLUR_SURE = (
    "The point spread function (PSF) was estimated from the image itself, by the blur-SURE "
    "criterion (Xue and Blu 2015) on its power spectrum, and by a network trained on simulations."
)
# What follows that sentence where a channel has the note with this code.
EVIDENCE = {
    "psf-from-stars": "The mean image of the field's point sources then took its place.",
    "psf-from-optics": "It was set to the limit of the stated optics.",
    "psf-from-colour": "It then took the shape of another colour's PSF.",
    "widefield-stack": "The stack was taken to be a widefield one.",
    "psf-refined": "Its spherical aberration was found by the risk of restorations under it.",
    "lines-aligned": "The odd and even lines of the scan were aligned first.",
    "psf-varies": "Its change was found from local estimates of the same kind, or from the optics.",
}
STEPS = {
    "hot_pixels": "Any hot or dead pixels, cosmic rays and bad lines were left out and filled in.",
    "remove_haze": (
        f"Light from out of focus was subtracted, as a small neural network ({haze.NETWORK}) found "
        "it in each restored plane. That network has seen only simulated widefield images."
    ),
    "nonnegative": "Negative values were removed in a way that conserves local flux.",
}
RESIDUAL = "The coarse part of the residual was deconvolved, and {:.0%} of it added for local flux."
ALIGNED = (
    "The channel was laid on the first, which undid a shift of {} pixels and a magnification of "
    "{:.4f}."
)
COLOURS = "Each object was given one shape in all colours, as far as the data allowed."
FLICKER = "Any flicker of the lamp was removed by bringing each plane's mean to a smooth trend."
BLEACHING = "Bleaching along Z was corrected by an exponential fit to the planes' means."
BORDERS = {
    "auto": "The scene beyond the borders was treated as missing data.",
    "periodic": "The image was taken to be periodic.",
    "symmetric": "The image was mirrored at its borders.",
}


def methods_text(
    result: Result | PSFEstimate, estimated: Collection[str] = ()
) -> tuple[str, list[str]]:
    """The paragraph and its references. `estimated` adds to what the result says it estimated."""
    channels: Sequence[ChannelFindings] = result.channels
    program, references = f"napari-surelet {version('napari-surelet')}", []
    steps = [list(_origins(channel, result.options, estimated)) for channel in channels]
    if any(BLUR_SURE in each for each in steps):
        references.append(XUE_2015)
    if isinstance(result, Result):
        axes, space = result.recipe.axes, result.recipe.space
        planes = " plane by plane" if "Z" in axes and "Z" not in space else ""
        sentences = [f"The image was deconvolved{planes} with {program}."]
        for own, restored in zip(steps, result.channels, strict=True):
            own[:0] = _restoration(restored, result.recipe.boundary, references)
            own += [COLOURS] * joins_colours(result.recipe)
    else:
        sentences, space = [f"The blur was measured with {program}."], result.space
    shared = [step for step in steps[0] if all(step in own for own in steps)]
    for number, (own, channel) in enumerate(zip(steps, channels, strict=True)):
        lead = f"In channel {number} the" if len(channels) > 1 else "The"
        found = (
            f"{lead} PSF was {psf_text(channel.psf)}, with a full width at half maximum of "
            f"{range_text(channel.psf)} pixels ({' × '.join(space)}), and the noise was "
            f"{noise_text(channel.noise)}."
        )
        sentences += [*shared * (not number), found, *(it for it in own if it not in shared)]
        sentences += ["The software marked this result as unreliable."] * (not channel.reliable)
    return " ".join(sentences), list(dict.fromkeys(references))


def _restoration(channel: Channel, boundary: str, references: list[str]) -> list[str]:
    """A sentence for each step that ran on a channel. Its sources are added to `references`."""
    recipe = recipe_of(channel)
    if recipe.restorer is None:
        return ["The pixels were left unchanged."]
    described = recipe.restorer.describe()
    references += described.references
    around = [sentence for name, sentence in STEPS.items() if recipe.options[name]]
    around += recipe.colour_filter.steps
    if recipe.planes and recipe.planes.flicker:
        around.append(FLICKER)
    if recipe.planes and recipe.planes.bleaching:
        around.append(BLEACHING)
    if recipe.alignment and recipe.alignment.moves:
        shift = ", ".join(f"{it:.2f}" for it in channel.shift)
        around.append(ALIGNED.format(shift, channel.magnification))
    around.append(RESIDUAL.format(recipe.residual_share))
    if channel.denoise < 1:
        around.append(f"Of the remaining residual, {1 - channel.denoise:.0%} was added as well.")
    if any(channel.resolution):
        widths = sizes_text(channel.resolution)
        around.append(f"The result has a Gaussian PSF with an FWHM of {widths} pixels.")
    return [f"The method was {described.summary}.", *described.steps, BORDERS[boundary], *around]


def _origins(channel: ChannelFindings, options: Options, stated: Collection[str]) -> Iterator[str]:
    """A sentence for each thing that was not simply given."""
    if isinstance(channel, Channel) and "method" not in options:
        yield "The PSF, the noise and all parameters came from a stored recipe."
    told, estimated = codes(channel.notes), {*channel.estimated, *stated}
    if "psf" in estimated and "flat" not in told:
        yield from (BLUR_SURE, *filter(None, map(EVIDENCE.get, told)))
    if "noise" in estimated and "flat" not in told:
        yield "The noise was estimated from the image, by a network trained on simulations."
    if options.get("variance") is not None:
        yield "A map gave the noise variance of each pixel, and the figure here is its mean."
    if "aligned" in told and "method" in options:
        elsewhere = isinstance(options["align_channels"], Result | Recipe)
        yield f"Its alignment was measured on {'another' if elsewhere else 'this'} image."
    if options.get("region") is not None:
        yield "Estimates and fits used only a chosen region of the image."


def psf_text(psf: PSF) -> str:
    """The family, and the parameters other than the width."""
    if isinstance(psf, VaryingPSF):
        nodes = " × ".join(map(str, grid_shape(psf)))
        return f"interpolated in a grid of {nodes}, with {psf_text(at_centre(psf))} at its centre"
    if isinstance(psf, Beads):
        return f"the mean of {len(psf.positions)} point source(s)"
    fields = psf_fields(psf)
    if (family := FAMILIES.get(fields.pop("family"))) is None:
        return "a measured image"
    stated = [
        f"{it.title} {sizes_text(np.ravel(value))} {it.unit}".rstrip()
        for key, it in family.parameters.items()
        if key != "fwhm" and (value := fields.get(key)) and not isinstance(value, bool)
    ]
    model = f"{'an' if family.title[0].lower() in 'aeio' else 'a'} {family.title} model"
    return f"{model} ({', '.join(stated)})" if stated else model


def noise_text(noise: Noise) -> str:
    """The model, with its numbers in the image's units."""
    correlated = " and correlated between pixels" * bool(noise.spectrum)
    if not noise.gain:
        return f"Gaussian (σ = {noise.sigma:.3g}){correlated}"
    return (
        f"Poisson-Gaussian (σ = {noise.sigma:.3g} at a level of {noise.offset:.4g}, "
        f"gain {noise.gain:.3g}){correlated}"
    )
