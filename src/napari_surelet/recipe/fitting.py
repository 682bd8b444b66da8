"""From what a sample shows to the recipe of its channel."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_surelet.errors import Message
from napari_surelet.estimate.channel import SampleEstimate
from napari_surelet.estimate.field.survey import FieldView
from napari_surelet.estimate.lighting import plane_gains
from napari_surelet.estimate.preparation import check_float32
from napari_surelet.estimate.stellar_locus import WIDER
from napari_surelet.inputs.region import resolve_resolution
from napari_surelet.noise.model import no_photons
from napari_surelet.numerics.threads import side_by_side
from napari_surelet.options import OPTIONS, Options
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import VaryingPSF, sharpest
from napari_surelet.psf.widefield import through_stack
from napari_surelet.recipe.channel import Channel, Risk, recipe_of, restorer_of
from napari_surelet.recipe.parameters import ChannelRecipe
from napari_surelet.recipe.residual import (
    ResidualTiles,
    residual_doubts,
)
from napari_surelet.recipe.restorer import TileRestorer
from napari_surelet.recipe.sample import FitSample
from napari_surelet.restore import method_for, resolution
from napari_surelet.restore.components import Prediction
from napari_surelet.restore.filters import Blur, fading
from napari_surelet.restore.method import FitContext, MethodFit, Traits
from napari_surelet.tiling import ImageSource, Layout, Sample
from napari_surelet.tiling.bayer import plane_spacing
from napari_surelet.tiling.sampling import SamplePatch

# How many times the filters, and the inverse in the risk, may amplify the noise. Real PSFs and
# noise differ from their models by a few percent, which a stronger inverse turns into speckle. In a
# dark scene a few bright objects would make the filter too sharp for the rest, so Richardson-Lucy
# iterations sharpen them instead. Only a given PSF with uniform noise has no limit.
DOUBTFUL_AMPLIFICATION, DARK_AMPLIFICATION, REAL_AMPLIFICATION = 1.0, 3.5, 20.0
# A PSF with less of its light in the core than this passes all detail weakly, and gets more.
USUAL_CORE_SHARE = 0.6
# Zero light is at most this many times as far below the mean as the darkest haze is.
HAZE_DEPTH = 4.0
# The spectrum of a picture, as in the papers, falls by more than this power of frequency. A field
# of faint points is there to be measured, whatever that costs in dB.
PICTURE = 1.5
# Under a varying PSF, the share of the sample with the most contrast, and the share of that whose
# PSF is nearest to the usual one.
WITH_SIGNAL, TYPICAL = 0.75, 1 / 3


def fit(view: FieldView, found: SampleEstimate, options: Options) -> Channel:
    """The recipe of the channel that the view's sample was drawn from."""
    source, sample, whole = view.source, view.sample, view.extent
    check_float32([it.raw for it in sample.patches], found.defects, found.units.scale)
    prior, extent = found.prior, source.layout.extent
    method = method_for(options["method"], len(extent))
    traits = method.TRAITS
    if traits.iterates:
        found = replace(found, psf=through_stack(found.psf, whole[0]))
    tried = found.psf
    if isinstance(found.psf, VaryingPSF) and not traits.iterates:
        sample, tried = _typical(view, found.psf)
    most = _most_amplification(found, traits)
    cutoff, strength, share = np.pi, 1.0, 0.0
    if prior:
        share = traits.resolution
        cutoff, strength = fading(found.psf, prior.amplitude, prior.exponent, found.noise.spectrum)
    hazy, aspect = Blur(found.psf, 1).hazy, _aspect(source)
    planes, lit = plane_gains(found.lighting, hazy, whole[0], found.units, options)
    recipe = ChannelRecipe(
        *(found.psf, found.noise, found.fine_noise, found.units, found.defects),
        strength=float(
            Blur(found.psf, strength, spectrum=found.noise.spectrum).limited(most).strength
        ),
        darkest=_darkest(found),
        options={name: options[name] for name, it in OPTIONS.items() if it.in_recipe},
        resolution=resolution.automatic(found.psf, share, not found.cautious, aspect),
        method=options["method"],
        map_scale=found.map_scale,
        planes=planes,
        blur_left=found.blur_left,
    )
    # The edges of a region are not those of the image, whatever lies beyond the latter.
    boundary = options["boundary"] if options["region"] is None else "auto"
    tiles = FitSample(view, sample, boundary, TileRestorer(recipe))
    fitted = MethodFit(None, None)
    if prior:
        scene = prior.exponent, cutoff
        light = found.sparse, found.units.working_level(0)
        wanted = resolve_resolution(options["resolution"], source.layout)
        widths = tuple(it / plane_spacing(options) for it in wanted or ()) or recipe.resolution
        model = replace(recipe, psf=tried, resolution=widths).model
        usual = resolution.automatic(sharpest(found.psf), share, True, aspect)
        fitted = method.fit(
            FitContext(
                model, options, extent, *scene, most, tiles, side_by_side, *light, whole[0], usual
            )
        )
    if fitted.errors and prior and prior.exponent > PICTURE and not traits.resolution:
        recipe = replace(recipe, returned=fitted.errors.affordable(recipe.model.blur))
    restorer = TileRestorer(replace(recipe, parameters=fitted.parameters, errors=fitted.errors))
    risk = Risk(*restorer.error or (0.0, 0.0))
    doubts: list[Message] = []
    if found.reliable:
        # The fit has not seen the cells of a varying PSF.
        if fitted.explained and tried is found.psf:
            prediction = Prediction.of(fitted.explained, recipe.model.noise)
        else:
            residual = ResidualTiles(restorer)
            prediction = residual.predicted(*tiles.first(residual.halo))
        doubts += residual_doubts(prediction, found.psf, traits.iterates)
    wider = [WIDER] * bool(found.blur_left and share)
    notes = (*doubts, *found.notes, *lit, *wider, *fitted.notes)
    return Channel(restorer, risk, found.reliable and not doubts, notes, found.estimated)


def with_shared_resolution(channels: Sequence[Channel], layout: Layout) -> tuple[Channel, ...]:
    """Channels with PSFs that are alike, and the samples of a colour, take their coarsest."""
    groups = resolution.alike([channel.psf for channel in channels])
    for samples in layout.colours:
        groups[np.isin(groups, groups[list(samples)])] = groups[samples[0]]
    widths = np.array([recipe_of(channel).resolution for channel in channels])
    return tuple(
        channel._shown(tuple(widths[groups == group].max(axis=0).tolist()), None)
        if restorer_of(channel).method
        else channel
        for channel, group in zip(channels, groups, strict=True)
    )


def _aspect(source: ImageSource) -> float | None:
    """A pixel's size along Y over that along X, if the image has both."""
    if not source.layout.space.endswith("YX"):
        return None
    return source.pixel_size[-2] / source.pixel_size[-1] if source.pixel_size else 1.0


def _typical(view: FieldView, psf: VaryingPSF) -> tuple[Sample, PSF]:
    """The parts of the sample where the PSF is most nearly its usual one, and that PSF.

    A method that takes one PSF is fitted there, and its parameters serve every cell.
    """

    def local(part: SamplePatch) -> PSF:
        return psf.at(np.add(view.corner, [(it.start + it.stop - 1) / 2 for it in part.region]))

    parts = view.sample.parts()
    parts = parts[: math.ceil(len(parts) * WITH_SIGNAL)]
    widths = np.log([local(part).fwhm for part in parts])
    usual = np.argsort(widths.sum(axis=1))[len(parts) // 2]
    nearest = np.argsort(abs(widths - widths[usual]).sum(axis=1), kind="stable")
    kept = sorted(nearest[: math.ceil(len(parts) * TYPICAL)].tolist())
    return replace(view.sample, patches=[parts[at] for at in kept]), local(parts[usual])


def _most_amplification(found: SampleEstimate, traits: Traits) -> float:
    most = REAL_AMPLIFICATION if "psf" in found.estimated or found.noise.gain else np.inf
    if found.sparse and traits.gentle_in_the_dark:
        most = DARK_AMPLIFICATION
    # Where the result has a resolution, that holds it back, and a weak filter would blur it.
    if found.cautious and not traits.resolution:
        most = DOUBTFUL_AMPLIFICATION
    return most * max(USUAL_CORE_SHARE / Blur(found.psf, 1).core_share, 1)


def _darkest(found: SampleEstimate) -> float | None:
    """The level of zero light. Under out-of-focus haze it is below the darkest level in view."""
    if found.darkest is None or not Blur(found.psf, 1).hazy:
        return found.darkest
    noise = found.units.working_noise(found.noise)
    return min(max(no_photons(noise), HAZE_DEPTH * found.darkest), found.darkest)
