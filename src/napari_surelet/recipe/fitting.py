"""From what the sample of each channel shows to that channel's recipe."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from napari_surelet.estimate.channel import SampleEstimate
from napari_surelet.estimate.lighting import plane_gains
from napari_surelet.estimate.ranges import check_float32
from napari_surelet.estimate.stars.locus import WIDER
from napari_surelet.imaging.blur import Blur
from napari_surelet.inputs.region import resolve_resolution
from napari_surelet.noise.model import no_photons
from napari_surelet.numerics.progress import Progress, cancellable
from napari_surelet.options import OPTIONS, Options
from napari_surelet.psf.varying import VaryingPSF, sharpest
from napari_surelet.psf.widefield import through_stack
from napari_surelet.recipe.channel import Channel, Risk, recipe_of, shown_at
from napari_surelet.recipe.checks import checked_everywhere, residual_doubts
from napari_surelet.recipe.estimation import ImageEstimate, SampledChannel
from napari_surelet.recipe.parameters import ChannelRecipe
from napari_surelet.recipe.sample import FitSample
from napari_surelet.restore import method_for
from napari_surelet.restore.method import FitContext, MethodFit, Traits
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.output import resolution
from napari_surelet.restore.stack.floor import HAZE_DEPTH
from napari_surelet.series.across_time import fit_across_time
from napari_surelet.series.fusion import Fusion
from napari_surelet.tiling import ImageSource, Layout
from napari_surelet.tiling.colour_filter import colour_filter

STAGE = "Fitting the restoration"
# How many times the filters, and the inverse in the risk, may amplify the noise. Real PSFs and
# noise differ from their models by a few percent, which a stronger inverse turns into speckle. In a
# sparse scene a few bright objects would make the filter too sharp for the rest, so Richardson-Lucy
# iterations sharpen them instead. Only a given PSF with uniform noise has no limit.
DOUBTFUL_AMPLIFICATION, SPARSE_AMPLIFICATION, REAL_AMPLIFICATION = 1.0, 3.5, 20.0
# A PSF with less of its light in the core than this passes all detail weakly, and gets more.
USUAL_CORE_SHARE = 0.6
# The spectrum of a picture, as in the papers, falls by more than this power of frequency. A field
# of faint points is there to be measured, so it gets all its residual whatever that costs in dB.
PICTURE = 1.5


def fit_channels(estimate: ImageEstimate, progress: Progress) -> tuple[Channel, ...]:
    """Fit the method to each channel, and give those that are alike one resolution."""
    source, options, sampled = estimate
    channels = []
    for number, each in enumerate(sampled):
        with cancellable(partial(progress, STAGE, number, source.layout.channels)):
            channel = _fitted(each, options)
            if options["region"] is not None:
                channel = checked_everywhere(channel, source, number)
        channels.append(channel)
    return _with_shared_resolution(channels, source.layout)


def _fitted(sampled: SampledChannel, options: Options) -> Channel:
    view, found, psf = sampled
    check_float32([patch.raw for patch in view.sample.patches], found.defects, found.units.scale)
    method, mosaic = method_for(options["method"], len(view.extent)), colour_filter(options)
    traits, prior, depth = method.TRAITS, found.prior, view.extent[0]
    if traits.deep_kernel:
        found = replace(found, psf=(psf := through_stack(psf, depth)))
    model = ImageModel(blur := Blur(found.psf), found.noise)
    most = _most_amplification(found, blur, traits)

    def regularised(variance: float) -> tuple[float, float]:
        """The cutoff and the strength, for a share of the noise's variance."""
        cutoff, strength = np.pi, 1.0
        if prior:
            cutoff, strength = model.cutoff(prior.amplitude / variance, prior.exponent)
        return cutoff, float(replace(model, strength=strength).limited(most).strength)

    cutoff, strength = regularised(1)
    share, aspect = traits.resolution if prior else 0.0, _aspect(view.source)
    gains, lighting_notes = plane_gains(found.lighting, blur.hazy, depth, found.units, options)
    # It only adds to a resolution that is stated.
    left = found.blur_left() if share or options["resolution"] != "auto" else ()
    recipe = ChannelRecipe(
        psf=psf,
        noise=found.noise,
        fine_noise=found.fine_noise,
        units=found.units,
        defects=found.defects,
        strength=strength,
        darkest=_darkest(found, blur),
        options={name: options[name] for name, option in OPTIONS.items() if option.in_recipe},
        resolution=resolution.automatic(psf, share, not found.cautious, aspect, mosaic.spacing),
        method=options["method"],
        map_scale=found.map_scale,
        planes=gains,
        blur_left=tuple(mosaic.spacing * width for width in left),
        fusion=Fusion() if options["across_time"] and prior else None,
    )

    # The edges of a region are not those of the image, whatever lies beyond the latter.
    sample = FitSample(view, options["boundary"] if options["region"] is None else "auto", recipe)
    fit = MethodFit(None, None)
    if prior:
        wanted = resolve_resolution(options["resolution"], view.source.layout) or recipe.resolution
        context = FitContext(
            model=replace(recipe, resolution=wanted).model,
            options=options,
            tiles=sample,
            extent=view.source.layout.extent,
            exponent=prior.exponent,
            cutoff=cutoff,
            most_amplification=most,
            sparse=found.sparse,
            zero=found.units.working_level(0),
            depth=depth,
            usual_resolution=resolution.automatic(sharpest(found.psf), share, True, aspect),
            typical=sample.typical if isinstance(psf, VaryingPSF) else None,
        )
        if recipe.fusion:
            fusion, fit = fit_across_time(method, context, regularised)
            recipe = replace(recipe, fusion=fusion)
        else:
            fit = method.fit(context)
        if fit.errors and prior.exponent > PICTURE and not traits.resolution:
            recipe = replace(recipe, residual_share=fit.errors.affordable_share(recipe.model))
    recipe = replace(recipe, parameters=fit.parameters, errors=fit.errors)

    doubts = []
    if found.reliable:
        doubts = residual_doubts(
            fit.restoration or sample.first(recipe).restoration(), recipe.model
        )
    wider = [WIDER] if left and share else []
    notes = (*doubts, *found.notes, *lighting_notes, *wider, *fit.notes, *mosaic.notes)
    risk = Risk(*recipe.error or (0.0, 0.0))
    return Channel(recipe, risk, found.reliable and not doubts, notes, found.estimated)


def _with_shared_resolution(channels: Sequence[Channel], layout: Layout) -> tuple[Channel, ...]:
    """Channels with PSFs that are alike, and the samples of a colour, take their coarsest."""
    groups = resolution.alike([channel.psf for channel in channels])
    for samples in layout.colours:
        groups[np.isin(groups, groups[list(samples)])] = groups[samples[0]]
    widths = np.array([recipe_of(channel).resolution for channel in channels])
    return tuple(
        shown_at(channel, tuple(widths[groups == group].max(axis=0).tolist()), None)
        if recipe_of(channel).parameters
        else channel
        for channel, group in zip(channels, groups, strict=True)
    )


def _aspect(source: ImageSource) -> float | None:
    """A pixel's size along Y over that along X, if the image has both."""
    if not source.layout.space.endswith("YX"):
        return None
    return source.pixel_size[-2] / source.pixel_size[-1] if source.pixel_size else 1.0


def _most_amplification(found: SampleEstimate, blur: Blur, traits: Traits) -> float:
    most = REAL_AMPLIFICATION if "psf" in found.estimated or found.noise.gain else np.inf
    if found.sparse and traits.limit_gain_if_sparse:
        most = SPARSE_AMPLIFICATION
    # Where the result has a resolution, that holds it back, and a weak filter would blur it.
    if found.cautious and not traits.resolution:
        most = DOUBTFUL_AMPLIFICATION
    return most * max(USUAL_CORE_SHARE / blur.core_share, 1)


def _darkest(found: SampleEstimate, blur: Blur) -> float | None:
    """The level of zero light. Under out-of-focus haze it is below the darkest level in view."""
    if found.darkest is None or not blur.hazy:
        return found.darkest
    noise = found.units.working_noise(found.noise)
    return min(max(no_photons(noise), HAZE_DEPTH * found.darkest), found.darkest)
