"""Reasons to distrust a PSF, each in words that say what to try."""

import math

import numpy as np

from napari_surelet.errors import Message, message
from napari_surelet.estimate.candidates import Candidate
from napari_surelet.estimate.inspection.guess import Guess, Measure
from napari_surelet.estimate.inspection.sample import Inspection
from napari_surelet.estimate.spectrum.criteria import SpectrumFit
from napari_surelet.estimate.spectrum.fitting import cost, whittle_residuals
from napari_surelet.metadata.units import sizes_text
from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import WIDEST, WIDEST_SHARE

# The fewest pixels in which a spectrum has a passband, a transition and a floor.
FEWEST_PIXELS = 200
# Twice the log-likelihood that a scene must add to noise alone. Pure noise reaches about 20.
LEAST_EVIDENCE = 50.0
# The largest standard errors of a plane's size, and of a stack's axial and lateral one.
LARGEST_ERRORS = {1: (0.08,), 2: (0.25, 0.2)}
# Larger errors do no harm while they add under the first share to that of a noisy result, up to
# the second figure.
HARMFUL, HOPELESS = 0.3, 0.33
# A fit that scatters more than this cannot tell that they do none.
MOST_SCATTER = 5.0
# The largest share of pixels predicted from their neighbours; a tenth costs 10 % of the width.
MOST_INTERPOLATED = 0.07
# In pixels. Below this FWHM, aliasing hides the shape of the OTF.
NARROWEST_RESOLVED = 1.2
# A given PSF is too wide if its size is above the image's by so much, and by so many errors more.
EXCESS, SIGNIFICANT = 0.15, 3.0
# In pixels. A narrower PSF amplifies little, and an image's own is known poorly.
HARMLESS = 2.35
# The network knows PSFs up to so many times as long as wide, so any more is not judged.
LONGEST = 3.0
# A family counts for the width that an image allows from this probability on.
POSSIBLE = 0.1
TOO_WIDE = "psf-too-wide"

# Each reason for doubt by its code, with the way out.
GIVE_PSF = "give a measured or known PSF"
REASONS = {
    "too-small": "The image has too few pixels to show its blur; "
    f"use a larger field, or {GIVE_PSF}.",
    "only-noise": f"Nothing stands out from the noise; average more frames, or {GIVE_PSF}.",
    "too-wide": "The blur is as wide as the widest that this field can show; "
    f"use a larger field, bin the image, or {GIVE_PSF}.",
    "too-thin": "The stack has too few planes to show the axial blur; "
    f"restore it plane by plane, or {GIVE_PSF}.",
    "compressed": "The image shows the blocks of JPEG compression, which pass for fine detail; "
    f"use the original, or {GIVE_PSF}.",
    "stretched": "The image looks stretched for display, so that bright objects are wider than "
    "faint ones, and it is sharpened only gently; use the linear image.",
    "sharpened": "The image looks sharpened already, and it is sharpened further only gently; "
    "use the original.",
    "many-gaps": "Missing pixels are scattered so densely that they hide the finest detail; "
    f"use a cleaner field, or {GIVE_PSF}.",
    "not-widefield": "The stack was restored as a widefield one, as stated, but it lacks the "
    f"out-of-focus light of one, as if it had been processed; use the raw stack, or {GIVE_PSF}.",
    "missing-cone": "The stack holds out-of-focus light, as from a widefield microscope, which "
    'the stated PSF lacks; use {psf="widefield"}, if you can with its optics, or a measured PSF.',
    "unknown-microscope": "The stack does not show clearly whether it is widefield or sectioned; "
    'say which, with {psf="widefield"} or {psf="confocal"}.',
    "unresolved": "The image shows a blur of about a pixel or less, too little to measure; "
    f"it may be as sharp as its pixels allow. If not, {GIVE_PSF}.",
    "uncertain-width": "The image has too little sharp detail above the noise: the width is "
    "uncertain by {share:.0%}. Use a larger or brighter field with points or edges, "
    f"or {GIVE_PSF}.",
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
    evidence = cost(alone) - cost(model.whittle(fit.numbers))
    return doubt("only-noise") if evidence < LEAST_EVIDENCE else None


def of_image(seen: Inspection) -> tuple[Message, ...]:
    """Why no PSF may describe the image."""
    return (doubt(seen.treatment),) if seen.treatment in REASONS else ()


def of_estimate(best: Candidate, seen: Inspection, fit: SpectrumFit) -> list[Message]:
    """Why the best candidate may be wrong."""
    reasons = [*of_image(seen)]
    if fit.model.spectrum.interpolated > MOST_INTERPOLATED:
        reasons.append(doubt("many-gaps"))
    (sizes, errors), shape = best.size, seen.patches.shape
    sides = np.array([*shape[:-2], min(shape[-2:])])
    too_wide = sizes > np.log(np.minimum(WIDEST_SHARE * sides * [2, 1][-len(sides) :], WIDEST))
    if too_wide.any():
        reasons.append(doubt("too-wide" if too_wide[-1] else "too-thin"))
    elif np.exp(sizes).max() < NARROWEST_RESOLVED:
        reasons.append(doubt("unresolved"))
    elif errors.max() > HOPELESS or (is_uncertain(errors) and _may_harm(errors, fit)):
        reasons.append(doubt("uncertain-width", share=min(errors.max(), 1)))
    return reasons


def is_uncertain(errors: Floats) -> bool:
    """Whether any of the errors of some sizes is large."""
    return bool((errors > LARGEST_ERRORS[len(errors)]).any())


def _may_harm(errors: Floats, fit: SpectrumFit) -> bool:
    return fit.scatter > MOST_SCATTER or fit.harm(errors) > HARMFUL


def of_given(
    psf: PSF, guess: Guess | None, remedy: str = 'narrow it, or use {psf="auto"}', spacing: int = 1
) -> tuple[Message, ...]:
    """The reason to doubt a PSF that is wider than an image allows, in pixels `spacing` apart."""
    if guess is None:
        return ()
    possible = (guess.size(name) for name, odds in guess.odds.items() if odds > POSSIBLE)
    allowed = max(possible, key=lambda it: np.sum(it.value + SIGNIFICANT * it.error))
    shares = _shares(psf, allowed)
    if shares.min() == 1:
        return ()
    text = "The PSF is too wide: it has a FWHM of {own} px, and the image's detail allows about "
    text += f"{{allowed}} px at most; {remedy}."
    fwhm = spacing * np.array(psf.fwhm)
    most = fwhm * shares[[0, 1, 1] if len(fwhm) == 3 else [0, 0]]
    return (message(TOO_WIDE, text, own=sizes_text(fwhm), allowed=sizes_text(most, 2)),)


def _shares(psf: PSF, allowed: Measure) -> Floats:
    """Of each of its sizes. The lateral one is that of a disc as large as its core."""
    kernel = psf.kernel()
    plane = kernel.max(axis=0) if kernel.ndim == 3 else kernel
    core = np.clip((plane / plane.max() - 0.5) / 0.3 + 0.5, 0, 1)
    spread = np.cov(np.argwhere(core).T, aweights=core[core > 0], bias=True) + np.eye(2) / 12
    minor, major = np.sqrt(np.linalg.eigvalsh(spread))
    area = core.sum() * min(LONGEST * minor / major, 1)
    widths = np.array([*psf.fwhm[:-2], 2 * math.sqrt(area / math.pi)])
    excess = np.log(widths) - allowed.value
    too_wide = (excess > EXCESS + SIGNIFICANT * allowed.error) & (widths > HARMLESS)
    return np.where(too_wide, np.exp(allowed.error - excess), 1.0)
