"""Reasons to distrust a blind PSF, each in words that say what to try."""

import numpy as np
from scipy import ndimage
from skimage.feature import peak_local_max

from napari_surelet.errors import Message, message
from napari_surelet.estimate import criteria
from napari_surelet.estimate.criteria import EXPONENT, MAX_EXPONENT, SpectrumFit
from napari_surelet.estimate.spectrum import Bins, prior
from napari_surelet.estimate.spectrum.fitting import cost, whittle_residuals
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.parametrization import WIDEST, WIDEST_SHARE
from napari_surelet.psf.widefield import Widefield

# The fewest pixels in which a spectrum has a passband, a transition and a floor.
FEWEST_PIXELS = 200
# Twice the log-likelihood that a scene must add to noise alone. Pure noise reaches about 20.
LEAST_EVIDENCE = 50.0
# The largest relative standard error of a width.
LARGEST_ERROR = 0.1
# The same for a widefield stack, whose cone the iterations then fit. With the right cone, a PSF of
# two thirds of the width predicts the stack as well as the true one.
WIDEFIELD_ERROR = 0.2
# That OTF is nearly a power law up to its cutoff. With a larger error than this, noise hides that.
CUTOFF_ERROR = 0.03
# The largest ratio to the width under another model of the scene that fits about as well.
LARGEST_SCENE_EFFECT = 1.4
# A spectrum that falls by less than this power is that of points, or of objects that blur hides.
FLAT_EXPONENT = 0.7
# Among objects of one size, the highest peaks are less than this many times the median one. The
# second figure is for objects that the blur hides: points that overlap would give twice the height.
OBJECTS_RANGE, HIDDEN_RANGE = 2.5, 1.9
# In pixels. A narrower PSF hides only objects of a pixel or two, which are points to the image.
HIDING = 3.5
# A peak counts from this many standard deviations of the noise.
LEAST_HEIGHT = 8.0
# The largest share of pixels predicted from their neighbours; a tenth costs 10 % of the width.
MOST_INTERPOLATED = 0.07
# In pixels. Below this, aliasing hides the shape of the OTF.
NARROWEST_RESOLVED = 1.25
# Such a width is known poorly in any case, but with a larger error than this it may be far wider.
UNRESOLVED_ERROR = 0.5
# How near to the widest searched a width may come, as a logarithm.
MARGIN = 0.05
# A missing cone has less power by this factor than its surroundings, in means of so many values.
CONE_DEPTH, CONE_COUNTS = 4.0, 12
# The side of JPEG's blocks, and the factor by which steps between blocks exceed those within.
JPEG_BLOCK, BLOCK_STEP = 8, 1.1

# Each reason for doubt by its code, with the way out.
GIVE_PSF = "give a measured or known PSF"
REASONS = {
    "flat": f"The image is flat, so it shows no blur; {GIVE_PSF}.",
    "too-small": "The image has too few pixels to show its blur; "
    f"use a larger field, or {GIVE_PSF}.",
    "only-noise": f"Nothing stands out from the noise; average more frames, or {GIVE_PSF}.",
    "too-wide": "The blur is as wide as the widest that this field can show; "
    f"use a larger field, bin the image, or {GIVE_PSF}.",
    "too-thin": "The stack has too few planes to show the axial blur; "
    f"restore it plane by plane, or {GIVE_PSF}.",
    "compressed": "The image shows the blocks of JPEG compression, which pass for fine detail; "
    f"use the original, or {GIVE_PSF}.",
    "many-gaps": "Missing pixels are scattered so densely that they hide the finest detail; "
    f"use a cleaner field, or {GIVE_PSF}.",
    "smooth-scene": "The scene is smooth, and its own softness cannot be told from blur; "
    f"use a field with points or sharp edges, or {GIVE_PSF}.",
    "planes-far-apart": "The planes are too far apart to share any light; "
    f"restore the stack plane by plane, or {GIVE_PSF}.",
    "not-widefield": "The file says that the stack is widefield, but it lacks the out-of-focus "
    f"light of one, as if it had been processed; use the raw stack, or {GIVE_PSF}.",
    "missing-cone": "The stack holds out-of-focus light, as from a widefield microscope, which no "
    'Gaussian describes; use {psf="widefield"}, if you can with its optics, or a measured PSF.',
    "wider-sources": "The compact sources are much wider than the blur that the spectrum shows; "
    "if they are stars or beads, measure the PSF from them.",
    "like-objects": "The scene is made of objects of one size that are not clearly points, so "
    f"their size cannot be told from blur; use a field with finer detail, or {GIVE_PSF}.",
    "unresolved": "The spectrum shows a blur of about a pixel or less, too little to measure; "
    f"the image may be as sharp as its pixels allow. If not, {GIVE_PSF}.",
    "uncertain-width": "The image has too little fine detail above the noise: the width is "
    f"uncertain by {{share:.0%}}. Use a larger or brighter field, or {GIVE_PSF}.",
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


def fit_doubts(whittle: SpectrumFit, fit: SpectrumFit, rival: SpectrumFit | None) -> list[Message]:
    """Why `fit` may be wrong. `rival` is another model of the scene that fits about as well."""
    cone = isinstance(whittle.psf, Gaussian) and has_missing_cone(whittle.model.bins)
    doubts = [doubt("missing-cone")] if cone else []
    if _is_blocky(whittle.model.spectrum.patches[0]):
        doubts.append(doubt("compressed"))
    if whittle.model.spectrum.interpolated > MOST_INTERPOLATED:
        doubts.append(doubt("many-gaps"))
    error = criteria.size_errors(whittle).max()
    # Haze is worth removing however narrow the PSF's core is.
    hazy = is_blind_widefield(whittle)
    if max(fit.psf.fwhm) < NARROWEST_RESOLVED and error < UNRESOLVED_ERROR and not hazy:
        doubts.append(doubt("unresolved"))
    elif error > (WIDEFIELD_ERROR if hazy else LARGEST_ERROR):
        doubts.append(doubt("uncertain-width", share=min(error, 1)))
    widest = np.minimum(WIDEST_SHARE * np.array(whittle.model.spectrum.patches[0].shape), WIDEST)
    too_wide = np.log(whittle.psf.fwhm / widest) > -MARGIN
    if too_wide.any():
        doubts.append(
            doubt("too-thin" if too_wide.tolist() == [True, False, False] else "too-wide")
        )
    if not doubts and not hazy and _scene_effect(whittle, fit, rival) > LARGEST_SCENE_EFFECT:
        doubts.append(doubt("smooth-scene"))
    return doubts


def may_be_resolved_objects(fit: SpectrumFit) -> bool:
    """Whether the fit's points are so alike in height that they may be objects of one size."""
    flat = not fit.hazy and fit.numbers[EXPONENT] < FLAT_EXPONENT
    return flat and max(fit.psf.fwhm) > HIDING and has_equal_peaks(fit, HIDDEN_RANGE)


def has_equal_peaks(fit: SpectrumFit, most: float = OBJECTS_RANGE) -> bool:
    """Whether the image's peaks are about equally high."""
    patch, sigmas = fit.model.spectrum.patches[0], np.divide(fit.psf.fwhm, 4)
    smooth = ndimage.gaussian_filter(np.nan_to_num(patch, nan=float(np.nanmedian(patch))), sigmas)
    smooth -= np.percentile(smooth, 10)
    noise = np.sqrt(fit.variance / np.prod(np.maximum(2 * np.sqrt(np.pi) * sigmas, 1)))
    peaks = peak_local_max(smooth, 1, LEAST_HEIGHT * noise, exclude_border=False)
    heights = smooth[tuple(peaks.T)]
    return bool(heights.size and np.percentile(heights, 98) < most * np.median(heights))


def _is_blocky(patch: Pixels) -> bool:
    """Whether a plane steps more across one line in eight, along both axes, as JPEG leaves it."""
    if patch.ndim != 2 or min(patch.shape) <= 8 * JPEG_BLOCK:
        return False
    rows, columns = ((min(size, 512) - 1) // JPEG_BLOCK * JPEG_BLOCK for size in patch.shape)
    for lines in (patch[: rows + 1, :columns], patch[:rows, : columns + 1].T):
        steps = np.nan_to_num(abs(np.diff(lines, axis=0))).mean(axis=1).reshape(-1, JPEG_BLOCK)
        highest = np.bincount(steps.argmax(axis=1)).max()
        usual = np.median(steps, axis=0)
        if highest < len(steps) / 2 or usual.max() <= BLOCK_STEP * np.median(usual):
            return False
    return True


def is_blind_widefield(fit: SpectrumFit) -> bool:
    """Whether both widths of a widefield PSF are fitted."""
    return isinstance(fit.psf, Widefield) and len(fit.sizes) == 2


def hides_cutoff(fit: SpectrumFit) -> bool:
    """Whether a widefield stack is so dim that a scene beyond the model may pass for blur."""
    exponent = fit.numbers[EXPONENT]
    pinned = exponent < MARGIN or (exponent > MAX_EXPONENT - MARGIN and not fit.hazy)
    return bool(
        is_blind_widefield(fit) and pinned and criteria.size_errors(fit).max() > CUTOFF_ERROR
    )


def has_missing_cone(bins: Bins) -> bool:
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


def _scene_effect(whittle: SpectrumFit, fit: SpectrumFit, rival: SpectrumFit | None) -> float:
    """The factor by which the width changes under the rival, or under a still smoother scene."""
    changes = [abs(whittle.sizes - (rival or whittle).sizes)]
    if whittle.numbers[EXPONENT] > MAX_EXPONENT - MARGIN and not whittle.model.knee:
        changes.append(fit.sizes - criteria.max_likelihood(whittle, prior.MAX_EXPONENT).sizes)
    return float(np.exp(np.max(changes)))
