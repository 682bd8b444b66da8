"""From what a sample shows to the constants and weights that restore the channel."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from napari_surelet.arrays import Shape
from napari_surelet.estimate.channel import SampleEstimate
from napari_surelet.recipe import Channel, Risk
from napari_surelet.recipe.treatment import Treatment
from napari_surelet.restore import METHODS, Expansion, NormalizedTile
from napari_surelet.restore.filters import Blur, fading
from napari_surelet.restore.let import points, refined
from napari_surelet.restore.let.expansion import LetFit, TuningContext
from napari_surelet.restore.let.weights import fit_weights, weakest
from napari_surelet.restore.tile import PaddedTile
from napari_surelet.tiling import ImageSource, Sample, run, tile_at

# The halo of a patch of the sample is at most one part in this many of its side.
HALO_SHARE = 12
QUALITIES = ("standard", "best")
# Wavelet levels by number of dimensions, and one more where the signal fades below this frequency,
# in radians per pixel, so that the noise which the filters pass still falls in the subbands.
LEVELS, LOW_FADING = {1: 4, 2: 3, 3: 2}, 0.45
# How many times the filters, and the inverse in the risk, may amplify the noise. Real PSFs and
# noise differ from their models by a few percent, which a stronger inverse turns into speckle. In a
# dark scene a few bright objects would call for a filter that suits nothing else, so iterations
# sharpen them instead. Only a given PSF with uniform noise has no limit.
DOUBTFUL_AMPLIFICATION, DARK_AMPLIFICATION, REAL_AMPLIFICATION = 1.0, 3.5, 20.0
# A PSF with less of its light in the core than this passes all detail weakly, and gets more.
USUAL_CORE_SHARE = 0.6
# Zero light is at most this many times as far below the mean as the darkest haze is.
HAZE_DEPTH = 4.0


@dataclass(frozen=True)
class Options:
    """The user's choices that shape a recipe."""

    method: str
    quality: str
    boundary: str
    nonnegative: bool
    hot_pixels: bool


def fit(
    source: ImageSource,
    sample: Sample,
    found: SampleEstimate,
    options: Options,
    check: Callable[[], object],
) -> Channel:
    """The recipe of the channel that `sample` was drawn from. `check` may cancel."""
    treatment, notes = _unweighted(found, options), found.notes
    if found.prior is None:
        return Channel(treatment, found.fine_noise, Risk(0.0, 0.0), found.reliable, notes)
    model, extent, white = treatment.model, source.layout.extent, found.prior.white
    beta = weakest(model.blur, _most_amplification(found))
    thorough, runner = options.quality == "best", partial(run, receive=lambda _: check())
    patches = sample.for_fitting(generous=thorough or METHODS[options.method].GENEROUS)

    @cache
    def windows(halo: Shape) -> list[NormalizedTile]:
        # A wide halo would cost more than the patch, whose own borders are inferred well enough.
        sides = (part.stop - part.start for part in patches[0].region)
        axes = zip(halo, sides, extent, strict=True)
        halo = tuple(h if side == size else min(h, side // HALO_SHARE) for h, side, size in axes)
        tiles = [tile_at(patch.region, extent, halo, options.boundary) for patch in patches]
        raw_tiles = source.read([(c.position, t.runs) for c, t in zip(patches, tiles, strict=True)])
        return [treatment.window(c, t.padding)[0] for c, t in zip(raw_tiles, tiles, strict=True)]

    @cache
    def padded_tiles() -> list[PaddedTile]:
        return runner(partial(PaddedTile.around, w, model.blur) for w in windows(model.blur.halo))

    def weights_of(method: Expansion) -> LetFit:
        return fit_weights(windows(method.halo), method, beta, white, runner)

    tuning = TuningContext(padded_tiles, extent, found.prior.exponent, beta, weights_of, thorough)
    constants = METHODS[options.method].tune(model, tuning)
    treatment = replace(treatment, constants=tuple(constants.items()))
    fitted = weights_of(treatment.first_stage)
    treatment = replace(treatment, weights=tuple(fitted.weights.tolist()))
    if thorough and white:
        fitted = weights_of(refined.Refined(treatment.first_stage, fitted.weights))
        treatment = replace(treatment, refinement=tuple(fitted.weights.tolist()))
    notes += (_choice(treatment),) if thorough else ()
    risk = Risk(fitted.mse * found.units.scale**2, fitted.std * found.units.scale**2)
    return Channel(treatment, found.fine_noise, risk, found.reliable, notes)


def _choice(treatment: Treatment) -> str:
    """What the best quality chose, in words."""
    text = f"Best quality kept the {treatment.method} result, as the noise is correlated"
    if treatment.refinement:
        parts = refined.shares(np.array(treatment.refinement))
        mix = {f"the {treatment.method} result": 1 - math.fsum(parts.values()), **parts}
        text = "Best quality mixed " + ", ".join(f"{name} ({mix[name]:.0%})" for name in mix)
    if (stop := dict(treatment.constants).get("point_stop", 0)) > points.STOPS[0]:
        text += f", and ran {stop:g} positive iterations around bright points"
    return text + "."


def _most_amplification(found: SampleEstimate) -> float:
    most = REAL_AMPLIFICATION if found.blind or found.noise.gain else np.inf
    if found.sparse:
        most = DARK_AMPLIFICATION
    if not found.reliable:
        most = DOUBTFUL_AMPLIFICATION
    return most * max(USUAL_CORE_SHARE / Blur(found.psf, 1).core_share, 1)


def _darkest(found: SampleEstimate) -> float | None:
    """The level that no light is below. Under haze that is not the darkest level in view."""
    if found.darkest is None or not Blur(found.psf, 1).hazy:
        return found.darkest
    noise = found.units.working_noise(found.noise)
    no_photons = noise.offset - noise.sigma**2 / noise.gain if noise.gain else -np.inf
    return min(max(no_photons, HAZE_DEPTH * found.darkest), found.darkest)


def _unweighted(found: SampleEstimate, options: Options) -> Treatment:
    frequency, strength = np.pi, 1.0
    if found.prior is not None:
        frequency, strength = fading(found.psf, found.prior.amplitude, found.prior.exponent)
    strength = Blur(found.psf, strength).limited(_most_amplification(found)).strength
    return Treatment(
        method=options.method,
        psf=found.psf,
        noise=found.noise,
        units=found.units,
        defects=found.defects,
        hot_pixels=options.hot_pixels,
        nonnegative=options.nonnegative,
        strength=strength,
        levels=LEVELS[len(found.psf.fwhm)] + (frequency < LOW_FADING),
        darkest=_darkest(found),
    )
