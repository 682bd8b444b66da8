"""The PSF of an image, from the image alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from napari_surelet.arrays import Pixels
from napari_surelet.errors import Message
from napari_surelet.estimate import doubts
from napari_surelet.estimate.criteria import (
    EXPONENT,
    FALLS,
    FLOOR,
    SpectrumFit,
    SpectrumModel,
    carried_over,
    first_guess,
    least_blur_sure,
    likeliest,
    size_errors,
    with_haze,
)
from napari_surelet.estimate.spectrum import Bins, Spectrum, colour
from napari_surelet.estimate.starfit import fit_stars
from napari_surelet.psf.gaussian import FWHM_PER_SIGMA, Gaussian
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import NARROWEST, UnknownPSF

# By what share a family must lower the misfit for each further number, and for not being the
# first. A scene's anisotropy and curvature can favour a wrong family by about this much.
PENALTY_PER_NUMBER = 0.07
PENALTY_NOT_FIRST = 0.03
# By what share haze must lower the misfit, and by how much more for each unit that it takes from
# the exponent, since a flatter scene means a wider PSF.
PENALTY_HAZE = 0.1
PENALTY_FLATTER = 0.06
# Blur-SURE's width may exceed the likelihood's by this share. It runs wide when the OTF ends more
# abruptly than the family's, and too wide a PSF rings.
MOST_WIDENING = 0.02
# Every width is narrowed by its standard error, up to this share: a PSF 10 % too wide costs the
# restoration two to three times as many dB as one 10 % too narrow.
MOST_ALLOWANCE = 0.04
# A doubtful width is narrowed by this share and by its standard error, but by no more than half.
CAUTION = 0.1
# The largest share of a Gaussian OTF's variance that is put down to the window. A PSF of a quarter
# of the field has this much, and a wider one is doubted.
MOST_SMEAR = 0.3
# The floor is in view where noise makes up this share of the lowest power.
FLOOR_IN_VIEW = 0.7
# A stated variance is questioned when the floor differs from it by this factor.
OTHER_VARIANCE = 1.5
# Leakage fills the lateral frequencies below this share of the axial one, up to so many rad/px.
CONE_SLOPE, CONE_RADIUS = 0.3, 0.45


@dataclass(frozen=True)
class BlindEstimate:
    """An estimated PSF and how far to trust it."""

    psf: PSF
    """The estimate. If it is not reliable, it errs on the narrow side."""
    variance: float
    """The mean noise variance that the fit used, in the units of the patches."""
    reliable: bool
    """Whether the image pins the PSF down."""
    notes: tuple[str, ...]
    """The reasons if not, and anything else that the user should know."""
    fit: SpectrumFit | None = field(default=None, repr=False, compare=False)
    """The spectrum as blur-SURE explains it, for plots. None for a flat image."""


def find_psf(
    patches: Sequence[Pixels],
    spectrum: Spectrum,
    request: UnknownPSF,
    variance: float | None = None,
) -> BlindEstimate:
    """Estimate the PSF of `patches`, whose spectrum is given.

    A stated mean noise `variance` serves where the signal hides the spectrum's floor. A floor
    that is in view is used instead, since an error of a few percent there would bias the width.
    """
    if request.name == "widefield":
        spectrum = outside_cone(spectrum)
    first = request.candidates[0]
    sharpest = first.build(first.start((NARROWEST,) * len(spectrum.shape)))
    if not spectrum.bins.power.any():
        return BlindEstimate(sharpest, variance or 0.0, False, (doubts.doubt("flat"),))
    plain = likeliest(first_guess(SpectrumModel(spectrum, first)))
    if reason := doubts.lack_of_signal(plain):
        return BlindEstimate(sharpest, variance or plain.variance, False, (reason,), plain)

    plain, whittle, rival = explained(plain, request, variance)
    sure = least_blur_sure(whittle)
    sizes = np.minimum(sure.sizes, whittle.sizes + MOST_WIDENING)
    sizes -= np.minimum(size_errors(whittle, allow_for_misfit=False), MOST_ALLOWANCE)
    sizes = np.maximum(sizes, whittle.model.lower[whittle.model.sizes])
    fit = least_blur_sure(whittle.changed(whittle.model.sizes, sizes), hold_psf=True)
    psf, remarks = unsmeared(fit.psf, spectrum), _variance_remarks(variance, fit)

    frame_doubts, noise_doubts = doubts.frame_doubts(whittle), doubts.noise_doubts(whittle)
    reasons = [*frame_doubts, *noise_doubts, *doubts.fit_doubts(whittle, sure, rival)]
    # A named family is kept, but a stack's spectrum is too easily misled to go unchecked.
    auto = request.name == "auto"
    checked = (auto or len(spectrum.shape) == 3) and not frame_doubts
    stars = fit_stars(patches, fit, psf) if checked else None
    if stars and stars.clear and not stars.points:
        reasons.append(doubts.doubt("wider-sources"))
    elif auto and stars and (stars.clear or (stars.confirms and not reasons)):
        profile = f"profile of {stars.count} point sources"
        if stars.confirms:
            verdict = Message(f"The {profile} confirms the PSF.", "stars-confirm")
            # The two widths are independent and about equally good, so they are averaged.
            psf = unsmeared(fit.changed(fit.model.sizes, sizes + stars.widening / 2).psf, spectrum)
        else:
            alone = f"the spectrum alone gave a width of {np.mean(psf.fwhm):.2f} px"
            psf, verdict = (
                stars.psf,
                Message(f"The PSF is the {profile}; {alone}.", "psf-from-stars"),
            )
        return BlindEstimate(psf, fit.variance, True, (verdict, *noise_doubts, *remarks), fit)
    if reasons:
        psf = _cautious(plain, fit)
    return BlindEstimate(psf, fit.variance, not reasons, (*reasons, *remarks), fit)


def outside_cone(spectrum: Spectrum) -> Spectrum:
    """A stack's spectrum without the bins near the axial axis.

    Widefield optics pass nothing there, so those bins hold what the window leaks from the scene's
    strongest frequencies. A fit would explain that by a PSF far too narrow in depth.
    """
    bins = spectrum.bins
    if len(spectrum.shape) < 3:
        return spectrum
    axial, *lateral = bins.frequencies
    kept = np.hypot(*lateral) >= np.minimum(CONE_SLOPE * axial, CONE_RADIUS)
    if kept.mean() < 0.5:
        return spectrum
    outside = replace(spectrum)
    vars(outside)["bins"] = Bins(bins.frequencies[:, kept], bins.power[kept], bins.counts[kept])
    return outside


def explained(
    plain: SpectrumFit, request: UnknownPSF, variance: float | None
) -> tuple[SpectrumFit, SpectrumFit, SpectrumFit | None]:
    """`plain` with the noise that the image has; the likeliest family and scene; and any rival."""
    if variance and plain.variance < FLOOR_IN_VIEW * plain.model.unit:
        stated = plain.changed(FLOOR, math.log(variance / plain.model.unit))
        plain = likeliest(replace(stated, noise_terms=0))
    whittle, rival = _best_fit(plain, request)
    if falling := _with_falling_noise(plain, whittle):
        plain, (whittle, rival) = falling, _best_fit(falling, request)
    return plain, whittle, rival


def _best_fit(plain: SpectrumFit, request: UnknownPSF) -> tuple[SpectrumFit, SpectrumFit | None]:
    """The likeliest family and scene, from the first family's fit without haze; and any rival.

    Families are compared with haze in the model, so that none wins by fitting the scene's slope.
    """
    first = likeliest(with_haze(plain))
    others = (likeliest(carried_over(first, each)) for each in request.candidates[1:])

    def score(fit: SpectrumFit) -> float:
        penalty = PENALTY_PER_NUMBER * len(fit.numbers) + PENALTY_NOT_FIRST * (fit is not first)
        return fit.misfit + penalty

    hazy = min((first, *others), key=score)
    clear = plain if hazy is first else likeliest(carried_over(plain, hazy.model.parametrization))
    flatter = max(clear.numbers[EXPONENT] - hazy.numbers[EXPONENT], 0)
    gain = clear.misfit - hazy.misfit
    if gain > PENALTY_HAZE + PENALTY_FLATTER * flatter:
        return hazy, None
    return clear, hazy if gain > PENALTY_HAZE else None


def _with_falling_noise(plain: SpectrumFit, best: SpectrumFit) -> SpectrumFit | None:
    """The first family's fit with correlated noise, if that is what the image has."""
    model, bins = plain.model, plain.model.bins
    if not plain.noise_terms or not colour.is_suspected(best.residuals, model.spectrum):
        return None
    noise = colour.falling_start(bins.radius, model.power, bins.counts)
    falling = likeliest(first_guess(model, noise))
    like = likeliest(with_haze(falling)) if best.hazy else falling
    real = colour.is_real(like.numbers[FALLS], like.residuals, best.residuals, model.spectrum)
    return falling if real else None


def unsmeared(psf: PSF, spectrum: Spectrum) -> PSF:
    """A Gaussian without the narrowing by the window, which is 15 % for 7 px in 24 planes.

    Its squared OTF has the variance 1 / (2 sigma**2), to which the window adds its own. A plane
    needs no such care, being many times wider than its PSF.
    """
    if not isinstance(psf, Gaussian) or len(psf.fwhm) == 2:
        return psf
    share = 2 * (np.array(psf.fwhm) / FWHM_PER_SIGMA) ** 2 * spectrum.smear
    share[1:] = share[1:].max(initial=0)
    return Gaussian((psf.fwhm / np.sqrt(1 - np.minimum(share, MOST_SMEAR))).tolist())


def _cautious(plain: SpectrumFit, best: SpectrumFit) -> PSF:
    """A PSF of the first family that is unlikely to be too wide."""
    model = plain.model
    if best.model.parametrization is not model.parametrization:
        best = carried_over(best, model.parametrization)
    sizes = np.min([plain.sizes, least_blur_sure(plain).sizes, best.sizes], axis=0)
    sizes -= CAUTION + size_errors(plain)
    sizes = np.maximum(sizes, np.maximum(plain.sizes - math.log(2), model.lower[model.sizes]))
    return plain.changed(model.sizes, sizes).psf


def _variance_remarks(stated: float | None, fit: SpectrumFit) -> list[Message]:
    if not stated or 1 / OTHER_VARIANCE < fit.variance / stated < OTHER_VARIANCE:
        return []
    text = f"The image shows {fit.variance / stated:.2g} times the stated noise variance, and the "
    text += 'PSF was fitted with what it shows; check the noise, or leave it at "auto".'
    return [Message(text, "other-variance")]
