"""Reasons to distrust a blind PSF, each in words that say what to try."""

import numpy as np

from napari_surelet.errors import Message, message
from napari_surelet.estimate import criteria
from napari_surelet.estimate.criteria import EXPONENT, MAX_EXPONENT, SpectrumFit
from napari_surelet.estimate.spectrum import Bins, colour, prior
from napari_surelet.estimate.spectrum.fitting import cost, whittle_residuals
from napari_surelet.estimate.spectrum.periodogram import LOWEST_POWER
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.parametrization import WIDEST, WIDEST_SHARE
from napari_surelet.psf.widefield import Widefield

# The fewest pixels in which a spectrum has a passband, a transition and a floor.
FEWEST_PIXELS = 200
# Twice the log-likelihood that a scene must add to noise alone. Pure noise reaches about 20.
LEAST_EVIDENCE = 50.0
# The largest relative standard error of a width.
LARGEST_ERROR = 0.1
# The same for a widefield stack without optics, if the scene's exponent is at a bound. That OTF is
# nearly a power law up to its cutoff, so if noise hides the cutoff, the scene passes for blur.
WIDEFIELD_ERROR = 0.03
# The largest ratio between the widths by the two criteria; simulated fields stay below it.
LARGEST_DISAGREEMENT = 1.2
# The largest ratio by which allowing a still smoother scene may narrow the PSF.
LARGEST_SCENE_EFFECT = 1.4
# The largest ratio between the widths of two models of the scene that fit about equally well.
LARGEST_RIVALRY = 1.3
# A floor within this factor of the one that every spectrum is given is not a detector's.
LEAST_FLOOR = 10.0
# The largest share of pixels predicted from their neighbours; a tenth costs 10 % of the width.
MOST_INTERPOLATED = 0.07
# The largest mean squared residual. Photographs under the right PSF give 1 to 5.
LARGEST_MISFIT = 6.0
# In pixels. Below this, aliasing hides the shape of the OTF.
NARROWEST_RESOLVED = 1.25
# How near to the widest searched a width may come, as a logarithm.
MARGIN = 0.05
# A missing cone has less power by this factor than its surroundings, in means of so many values.
CONE_DEPTH, CONE_COUNTS = 4.0, 12
# A pattern is a bin beyond this frequency in rad/px, with this multiple of the fitted power.
PATTERN_FREQUENCY, PATTERN_EXCESS = 2.8, 20.0

# Each reason for doubt by its code, with the way out.
GIVE_PSF, RAW = "give a measured or known PSF", "use the raw frame"
REASONS = {
    "flat": f"The image is flat, so it shows no blur; {GIVE_PSF}.",
    "too-small": "The image has too few pixels to show its blur; "
    f"use a larger field, or {GIVE_PSF}.",
    "only-noise": f"Nothing stands out from the noise; average more frames, or {GIVE_PSF}.",
    "too-wide": "The blur is as wide as the widest that this field can show; "
    f"use a larger field, bin the image, or {GIVE_PSF}.",
    "too-thin": "The stack has too few planes to show the axial blur; "
    f"restore it plane by plane, or {GIVE_PSF}.",
    "correlated-noise": "The noise is correlated between pixels, as after resampling, denoising "
    f"or compression, and can pass for fine detail; {RAW}, or {GIVE_PSF}.",
    "compressed": "The image shows the blocks of JPEG compression, which pass for fine detail; "
    f"{RAW}, or {GIVE_PSF}.",
    "no-floor": "The image has no noise floor, as after smoothing, enlarging or in a simulation; "
    f"{RAW}, or {GIVE_PSF}.",
    "many-gaps": "Missing pixels are scattered so densely that they hide the finest detail; "
    f"use a cleaner field, or {GIVE_PSF}.",
    "smooth-scene": "The scene is smooth, and its own softness cannot be told from blur; "
    f"use a field with points or sharp edges, or {GIVE_PSF}.",
    "missing-cone": "The stack holds out-of-focus light, as from a widefield microscope, which no "
    'Gaussian describes; use {psf="widefield"}, if you can with its optics, or a measured PSF.',
    "too-dim": "The stack is too dim to show the finest detail that the optics pass; "
    "give them to a widefield PSF that is refined, or give a measured PSF.",
    "wider-sources": "The compact sources are much wider than the blur that the spectrum shows; "
    "if they are stars or beads, measure the PSF from them.",
    "pattern": "A pattern repeats every two pixels, as from a colour mosaic or interlacing; "
    'pass {color_filter="bayer"}, or restore each field by itself.',
    "unresolved": "The blur is about a pixel or less, too little to measure; "
    f"the image may be as sharp as its pixels allow. If not, {GIVE_PSF}.",
    "uncertain-width": "The image has too little fine detail above the noise: the width is "
    f"uncertain by {{share:.0%}}. Use a larger or brighter field, or {GIVE_PSF}.",
    "criteria-disagree": "Blur-SURE and the likelihood give widths {share:.0%} apart, so the scene "
    f"or the PSF's shape is unlike the model; try another family, or {GIVE_PSF}.",
    "poor-fit": "The model fits the spectrum poorly, as with stripes, processed frames or a PSF of "
    f"another shape; try another family, or {GIVE_PSF}.",
}


def doubt(code: str, **values: float) -> Message:
    """One of `REASONS`, filled in."""
    return message(code, REASONS[code], **values)


def lack_of_signal(fit: SpectrumFit) -> Message | None:
    """Why there is nothing to estimate from, if so."""
    model = fit.model
    if sum(np.isfinite(patch).sum() for patch in model.spectrum.patches) < FEWEST_PIXELS:
        return doubt("too-small")
    level = np.average(model.power, weights=model.weights**2)
    alone = whittle_residuals(model.power, np.full_like(model.power, level), model.weights)
    return doubt("only-noise") if cost(alone) - cost(fit.residuals) < LEAST_EVIDENCE else None


def frame_doubts(fit: SpectrumFit) -> list[Message]:
    """What is wrong with the frame itself, however its PSF is found."""
    bins = fit.model.bins
    excess = bins.power / (fit.signal + fit.noise)
    top = bins.radius > PATTERN_FREQUENCY
    usual = np.median(bins.power[top]) if top.any() else 0.0
    spikes = top & (excess > PATTERN_EXCESS) & (bins.power > PATTERN_EXCESS * usual)
    return [doubt("pattern")] if fit.white and (spikes & (bins.counts > 10)).any() else []


def noise_doubts(fit: SpectrumFit) -> list[Message]:
    """How the noise differs from a detector's, which misleads the spectrum but not the stars."""
    spectrum = fit.model.spectrum
    if colour.is_blocky(spectrum.patches[0]):
        return [doubt("compressed")]
    if not fit.white:
        return [doubt("correlated-noise")]
    if fit.model.unit < LEAST_FLOOR * LOWEST_POWER * spectrum.power.mean():
        return [doubt("no-floor")]
    return [doubt("many-gaps")] if spectrum.interpolated > MOST_INTERPOLATED else []


def fit_doubts(whittle: SpectrumFit, sure: SpectrumFit, rival: SpectrumFit | None) -> list[Message]:
    """Why the fit may be wrong. `rival` is another model of the scene that fits about as well."""
    widefield = isinstance(whittle.psf, Gaussian) and _has_missing_cone(whittle.model.bins)
    doubts = [doubt("missing-cone")] if widefield else []
    if max(sure.psf.fwhm) < NARROWEST_RESOLVED:
        doubts.append(doubt("unresolved"))
    elif (error := criteria.size_errors(whittle).max()) > LARGEST_ERROR:
        doubts.append(doubt("uncertain-width", share=min(error, 1)))
    elif error > WIDEFIELD_ERROR and _is_strained_widefield(whittle):
        doubts.append(doubt("too-dim"))
    widest = np.minimum(WIDEST_SHARE * np.array(whittle.model.spectrum.patches[0].shape), WIDEST)
    too_wide = np.log(whittle.psf.fwhm / widest) > -MARGIN
    if too_wide.any():
        doubts.append(
            doubt("too-thin" if too_wide.tolist() == [True, False, False] else "too-wide")
        )
    if (ratio := np.exp(abs(whittle.sizes - sure.sizes).max())) > LARGEST_DISAGREEMENT:
        doubts.append(doubt("criteria-disagree", share=ratio - 1))
    elif _scene_effect(whittle, sure) > LARGEST_SCENE_EFFECT or (
        rival and np.exp(abs(whittle.sizes - rival.sizes).max()) > LARGEST_RIVALRY
    ):
        doubts.append(doubt("smooth-scene"))
    if np.mean(whittle.residuals**2) > LARGEST_MISFIT:
        doubts.append(doubt("poor-fit"))
    return doubts


def _is_strained_widefield(fit: SpectrumFit) -> bool:
    """Whether both widths of a widefield PSF were fitted with the scene's exponent at a bound."""
    exponent = fit.numbers[EXPONENT]
    pinned = exponent < MARGIN or (exponent > MAX_EXPONENT - MARGIN and not fit.hazy)
    return isinstance(fit.psf, Widefield) and len(fit.sizes) == 2 and bool(pinned)


def _has_missing_cone(bins: Bins) -> bool:
    """Whether a stack's power dips towards the axial axis, where widefield optics pass nothing."""
    if len(bins.frequencies) != 3:
        return False
    axial, dips = bins.frequencies[0].round(6), 0
    for row in (axial == value for value in np.unique(axial)):
        order = np.argsort(bins.radius[row])
        power, counts = bins.power[row][order], bins.counts[row][order]
        inner = np.searchsorted(np.cumsum(counts), CONE_COUNTS) + 1
        outer = power[inner:][counts[inner:] > CONE_COUNTS].max(initial=0)
        dips += outer > CONE_DEPTH * np.average(power[:inner], weights=counts[:inner])
    return dips > 1


def _scene_effect(whittle: SpectrumFit, sure: SpectrumFit) -> float:
    """How much narrower the PSF gets when the scene may be as smooth as it likes."""
    if whittle.numbers[EXPONENT] < MAX_EXPONENT - MARGIN:
        return 1.0
    smoother = criteria.likeliest(whittle, max_exponent=prior.MAX_EXPONENT)
    return float(np.exp((np.minimum(sure.sizes, whittle.sizes) - smoother.sizes).max()))
