"""The PSF of an image, from the image alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from napari_surelet.arrays import Pixels
from napari_surelet.psf import doubts
from napari_surelet.psf.criteria import (
    FALLS,
    FLOOR,
    Explainer,
    Fit,
    carried_over,
    first_guess,
    least_blur_sure,
    likeliest,
    size_errors,
)
from napari_surelet.psf.model import PSF
from napari_surelet.psf.search import NARROWEST, Request
from napari_surelet.psf.starfit import fit_stars
from napari_surelet.spectrum import Spectrum, colour
from napari_surelet.spectrum.fitting import cost

# By what share a family must lower the misfit for each further number, and for not being the
# first. A scene's own grain and curvature earn a wrong family up to about this much.
PENALTY_PER_NUMBER = 0.06
PENALTY_NOT_FIRST = 0.02
# Blur-SURE's width may exceed the likelihood's by this share. It runs wide when the OTF ends more
# abruptly than the family's, and too wide a PSF rings.
MOST_WIDENING = 0.02
# A doubtful width is narrowed by this share and by its standard error, but by no more than half.
CAUTION = 0.1
# Stars confirm a PSF whose widths are within this share of theirs.
CONFIRMED = 0.06
# The floor is in view where noise makes up this share of the lowest power.
FLOOR_IN_VIEW = 0.7
# A stated variance is questioned when the floor differs from it by this factor.
OTHER_VARIANCE = 1.5


@dataclass(frozen=True)
class Finding:
    """An estimated PSF and how far to trust it.

    Attributes
    ----------
    psf
        The estimate. If it is not reliable, it errs on the narrow side.
    variance
        The mean noise variance that the fit used, in the units of the patches.
    reliable
        Whether the image pins the PSF down.
    notes
        The reasons if not, and anything else that the user should know.
    fit
        The spectrum as blur-SURE explains it, for plots. None for a flat image.
    """

    psf: PSF
    variance: float
    reliable: bool
    notes: tuple[str, ...]
    fit: Fit | None = field(default=None, repr=False, compare=False)


def find_psf(
    patches: Sequence[Pixels], spectrum: Spectrum, request: Request, variance: float | None = None
) -> Finding:
    """Estimate the PSF of `patches`, whose spectrum is given.

    A stated mean noise `variance` serves where the signal hides the spectrum's floor. A floor
    that is in view is used instead, since an error of a few percent there would bias the width.
    """
    first = request.searches[0]
    sharpest = first.start((NARROWEST,) * len(spectrum.shape))
    if not spectrum.bins.power.any():
        return Finding(first.build(sharpest), variance or 0.0, False, (doubts.FLAT,))
    plain = likeliest(first_guess(Explainer(spectrum, first)))
    if reason := doubts.lack_of_signal(plain):
        return Finding(first.build(sharpest), variance or plain.variance, False, (reason,), plain)

    if variance and plain.variance < FLOOR_IN_VIEW * plain.model.unit:
        stated = plain.changed(FLOOR, math.log(variance / plain.model.unit))
        plain = likeliest(replace(stated, noise_terms=0))
    whittle = _best_family(plain, request)
    if falling := _with_falling_noise(plain, whittle):
        plain, whittle = falling, _best_family(falling, request)
    sure = least_blur_sure(whittle)
    frame_doubts, fit_doubts = doubts.frame_doubts(whittle), doubts.fit_doubts(whittle, sure)
    fit = sure.changed(sure.model.sizes, np.minimum(sure.sizes, whittle.sizes + MOST_WIDENING))
    psf, remarks = fit.psf, _variance_remarks(variance, fit)

    stars = fit_stars(patches, fit) if request.name == "auto" and not frame_doubts else None
    if stars:
        agree = np.allclose(psf.fwhm, stars.psf.fwhm, rtol=CONFIRMED, atol=0)
        if fit_doubts or not agree:
            remarks.append(
                f"The PSF is the profile of {stars.count} point sources; "
                f"the spectrum alone gave a width of {np.mean(psf.fwhm):.2f} px."
            )
            psf, fit_doubts = stars.psf, []
    elif frame_doubts or fit_doubts:
        psf = _cautious(plain)
    notes = (*frame_doubts, *fit_doubts, *remarks)
    return Finding(psf, fit.variance, not (frame_doubts or fit_doubts), notes, fit)


def _best_family(plain: Fit, request: Request) -> Fit:
    """The likeliest fit of each family, of which `plain` is the first's; then the best of them."""

    def score(fit: Fit) -> float:
        penalty = PENALTY_PER_NUMBER * len(fit.numbers) + PENALTY_NOT_FIRST * (fit is not plain)
        return math.log(cost(fit.residuals) + 1) + penalty

    others = (likeliest(carried_over(plain, search)) for search in request.searches[1:])
    return min((plain, *others), key=score)


def _with_falling_noise(plain: Fit, best: Fit) -> Fit | None:
    """The first family's fit with correlated noise, if that is what the image has."""
    model, bins = plain.model, plain.model.bins
    if not plain.noise_terms or not colour.is_suspected(best.residuals, model.spectrum):
        return None
    noise = colour.falling_start(bins.radius, model.power, bins.counts)
    falling = likeliest(first_guess(model, noise))
    real = colour.is_real(falling.numbers[FALLS], falling.residuals, best.residuals, model.spectrum)
    return falling if real else None


def _cautious(plain: Fit) -> PSF:
    """A PSF of the first family that is unlikely to be too wide."""
    model = plain.model
    sizes = np.minimum(plain.sizes, least_blur_sure(plain).sizes) - CAUTION - size_errors(plain)
    sizes = np.maximum(sizes, np.maximum(plain.sizes - math.log(2), model.lower[model.sizes]))
    return plain.changed(model.sizes, sizes).psf


def _variance_remarks(stated: float | None, fit: Fit) -> list[str]:
    if not stated or 1 / OTHER_VARIANCE < fit.variance / stated < OTHER_VARIANCE:
        return []
    return [
        f"The image shows {fit.variance / stated:.2g} times the stated noise variance, and the PSF "
        'was fitted with what it shows; check the noise, or leave it at "auto".'
    ]
