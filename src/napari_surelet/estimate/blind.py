"""The PSF that an image's spectrum shows."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from napari_surelet.errors import Message
from napari_surelet.estimate import doubts
from napari_surelet.estimate.criteria import (
    FLOOR,
    SpectrumFit,
    SpectrumModel,
    at_zeros,
    carried_over,
    first_guess,
    least_blur_sure,
    max_likelihood,
    size_errors,
    with_haze,
    with_resolved_objects,
)
from napari_surelet.estimate.spectrum import Spectrum
from napari_surelet.estimate.stars import Sources
from napari_surelet.numerics.arrays import Floats
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.psf import gaussian
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import NARROWEST, UnknownPSF

# By what share a family must lower the misfit for each further number, and for not being the
# first. A scene's anisotropy and curvature can favour a wrong family by about this much.
PENALTY_PER_NUMBER = 0.07
PENALTY_NOT_FIRST = 0.03
# And for having zeros, which a scan's stripes and the ringing of equal objects imitate a little.
PENALTY_ZEROS = 0.1
# By what share haze must lower the misfit, and by how much more for each share by which it widens
# the PSF. The last is for haze that may be the scene's edges under another name.
PENALTY_HAZE, PENALTY_WIDER, PENALTY_EDGES = 0.1, 0.3, 1.5
# By what share a scene of objects of one size must lower it.
PENALTY_OBJECTS = 0.04
# Blur-SURE's width scatters this many times as far as the likelihood's.
SURE_SCATTER = 2.0
# It may be below the likelihood's by the first share, and above it by the second. It runs narrow on
# any unmodelled noise, and wide when the OTF ends more abruptly than the family's.
MOST_NARROWING, MOST_WIDENING = 0.25, 0.02
# A PSF 10 % too wide costs the restoration two to three times as many dB as one 10 % too narrow.
# The expected cost is least this many standard errors below the estimate.
ALLOWANCE = 0.5
# A doubtful width is narrowed by this share and by its standard error, but by no more than half.
DOUBT_NARROWING = 0.1
# A widefield stack whose cutoff is hidden gives widths from 15 % too narrow to 50 % too wide.
DIM_NARROWING = 0.25
TOO_DIM = Message(
    "The stack does not show the finest detail that its optics pass, so the PSF errs narrow. With "
    "the optics, or a measured PSF, the result can be sharper.",
    "too-dim",
)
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
    likelihood_fwhm: tuple[float, ...] = ()
    """The widths before any allowance. Empty if the spectrum shows no scene."""
    sources: Sources = field(default_factory=list, repr=False, compare=False)
    """The compact ones that were looked at."""


def find_psf(
    spectrum: Spectrum, request: UnknownPSF, variance: float | None = None
) -> BlindEstimate:
    """The likeliest of the request's families, with the width that blur-SURE prefers.

    A stated mean noise `variance` serves where the signal hides the spectrum's floor. A floor
    that is in view is used instead, since an error of a few percent there would bias the width.
    """
    if request.name == "widefield":
        spectrum = outside_cone(spectrum)
    first = request.candidates[0]
    if first.guesses:
        first = gaussian.parametrization(2)
    sharpest = first.build(first.start((NARROWEST,) * len(spectrum.shape)))
    if not spectrum.bins.power.any():
        return BlindEstimate(sharpest, variance or 0.0, False, (doubts.doubt("flat"),))
    plain = max_likelihood(first_guess(SpectrumModel(spectrum, first)))
    if reason := doubts.lack_of_signal(plain):
        return BlindEstimate(sharpest, variance or plain.variance, False, (reason,), plain)

    plain, whittle, rival = explained(plain, request, variance)
    sizes = _sure_sizes(whittle) - ALLOWANCE * np.minimum(
        size_errors(whittle, False), DOUBT_NARROWING
    )
    if dim := doubts.hides_cutoff(whittle):
        sizes -= np.clip(sizes.min() - math.log(doubts.NARROWEST_RESOLVED), 0, DIM_NARROWING)
    fit = least_blur_sure(whittle.resized(sizes), hold_psf=True)
    reasons = doubts.fit_doubts(whittle, fit, rival)
    warnings = reasons or ([TOO_DIM] if dim else [])
    notes = (*warnings, *_variance_remarks(variance, fit))
    if reasons:
        fit = _narrow_fallback(plain, fit)
        return BlindEstimate(fit.psf, fit.variance, False, notes, fit, whittle.psf.fwhm)
    return BlindEstimate(
        unsmeared(fit.psf, spectrum), fit.variance, True, notes, fit, whittle.psf.fwhm
    )


def _sure_sizes(whittle: SpectrumFit) -> Floats:
    """The likelihood's sizes, moved as far as blur-SURE's differ by more than chance."""
    # The zeros of an OTF fix its size better than blur-SURE can.
    if whittle.model.parametrization.guesses:
        return whittle.sizes
    apart, chance = (
        least_blur_sure(whittle).sizes - whittle.sizes,
        SURE_SCATTER * size_errors(whittle),
    )
    clear = apart * (1 - chance**2 / np.maximum(apart**2, chance**2))
    return whittle.sizes + np.clip(clear, -MOST_NARROWING, MOST_WIDENING)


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
    vars(outside)["bins"] = bins.where(kept)
    return outside


def explained(
    plain: SpectrumFit, request: UnknownPSF, variance: float | None
) -> tuple[SpectrumFit, SpectrumFit, SpectrumFit | None]:
    """`plain` with the noise that the image has; the likeliest family and scene; and any rival."""
    if variance and plain.variance < FLOOR_IN_VIEW * plain.model.unit:
        stated = plain.changed(FLOOR, math.log(variance / plain.model.unit))
        plain = max_likelihood(replace(stated, stated_noise=True))
    best, rival = _best_fit(plain, request)
    if len(best.psf.fwhm) == 2 and doubts.has_equal_peaks(best):
        objects = with_resolved_objects(best)
        if objects.misfit < best.misfit - PENALTY_OBJECTS:
            return plain, objects, None
    return plain, best, rival


def _best_fit(plain: SpectrumFit, request: UnknownPSF) -> tuple[SpectrumFit, SpectrumFit | None]:
    """The likeliest family and scene, from the first family's fit without haze; and any rival.

    Families are compared with haze in the model, so that none wins by fitting the scene's slope.
    """
    first, fits = max_likelihood(with_haze(plain)), []
    for family in request.candidates:
        if family is plain.model.parametrization:
            fits.append(first)
        elif not family.guesses:
            fits.append(max_likelihood(carried_over(first, family)))
        elif start := at_zeros(plain, family, required=len(request.candidates) == 1):
            fits.append(max_likelihood(with_haze(start)))

    def score(fit: SpectrumFit) -> float:
        penalty = PENALTY_PER_NUMBER * len(fit.numbers) + PENALTY_NOT_FIRST * (fit is not first)
        return fit.misfit + penalty + PENALTY_ZEROS * bool(fit.model.parametrization.guesses)

    hazy = min(fits, key=score)
    if hazy.model.parametrization.guesses:
        return hazy, None
    clear = (
        plain if hazy is first else max_likelihood(carried_over(plain, hazy.model.parametrization))
    )
    wider = max(float(np.mean(hazy.sizes - clear.sizes)), 0)
    gain = clear.misfit - hazy.misfit
    if gain > PENALTY_HAZE + (PENALTY_EDGES if hazy.haze_may_be_edges else PENALTY_WIDER) * wider:
        return hazy, None
    return clear, hazy if gain > PENALTY_HAZE else None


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


def _narrow_fallback(plain: SpectrumFit, best: SpectrumFit) -> SpectrumFit:
    """A PSF of a smooth family that is unlikely to be too wide."""
    model = plain.model
    if best.model.parametrization is not model.parametrization:
        best = carried_over(best, model.parametrization)
    sizes = np.min([plain.sizes, least_blur_sure(plain).sizes, best.sizes], axis=0)
    least = plain.sizes - math.log(2)
    # Without the scene's smooth part, a widefield fit may be several times too wide.
    least = np.minimum(least, sizes) if doubts.is_blind_widefield(plain) else least
    return plain.resized(np.maximum(sizes - DOUBT_NARROWING - size_errors(plain), least))


def _variance_remarks(stated: float | None, fit: SpectrumFit) -> list[Message]:
    if not stated or 1 / OTHER_VARIANCE < fit.variance / stated < OTHER_VARIANCE:
        return []
    text = f"The image shows {fit.variance / stated:.2g} times the stated noise variance, and the "
    text += 'PSF was fitted with what it shows; check the noise, or leave it at "auto".'
    return [Message(text, "other-variance")]
