"""The PSF of a sample: the best of what its spectrum, its stars and its optics offer."""

from dataclasses import dataclass, field, replace

import numpy as np

from napari_surelet.errors import Message
from napari_surelet.estimate import doubts, spectral
from napari_surelet.estimate.candidates import Measurements, Source
from napari_surelet.estimate.inspection.guess import Measure
from napari_surelet.estimate.inspection.sample import Inspection
from napari_surelet.estimate.instrument import Instrument
from napari_surelet.estimate.limb import Limb
from napari_surelet.estimate.noises import SampleNoise
from napari_surelet.estimate.spectral import SpectralEstimate
from napari_surelet.estimate.spectrum import Spectrum
from napari_surelet.estimate.stars.candidate import StarField, are_stellar
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.model import PSF
from napari_surelet.psf.moffat import EllipticalMoffat, Moffat
from napari_surelet.psf.parametrization import NARROWEST, UnknownPSF

# A PSF 10 % too wide costs the restoration two to three times as many dB as one 10 % too narrow.
# The expected cost is least so many standard errors below the estimate.
ALLOWANCE = 0.5
# A doubtful size is narrowed by its whole standard error, within this range.
NARROWING = (0.1, 0.6)
# A stretch flattens the tops of bright stars. They stay whole under a Gaussian this much narrower.
FLAT_TOPPED = 0.6
# From this scatter on a line and a disc are tried, and taken if they leave this share of it.
UNEXPLAINED, EXPLAINED = 2.5, 0.35
# Their sharp edges pass for a narrow PSF, so they must be so many times larger than that.
LARGER = 2.0


@dataclass(frozen=True)
class PSFFinding:
    """A PSF and how far to trust it."""

    psf: PSF
    """If it was estimated and there are `doubts`, it errs on the narrow side."""
    source: Source
    doubts: tuple[Message, ...] = ()
    remarks: tuple[str, ...] = ()
    size: Measure | None = field(default=None, repr=False, compare=False)
    """Before any allowance. This and the rest are None unless an estimate had a scene to go by."""
    family: SpectralEstimate | None = field(default=None, repr=False, compare=False)
    stars: StarField | None = field(default=None, repr=False, compare=False)


def find_psf(
    seen: Inspection, noise: SampleNoise, spectrum: Spectrum, request: UnknownPSF
) -> PSFFinding:
    """For a request, from a sample that is not flat."""
    ndim, auto = len(spectrum.shape), request.name == "auto"
    winged = auto or request.name.endswith("moffat")
    limb = Limb.with_halo(seen.patches.pixels[0], seen.guess) if winged else None
    instrument = Instrument.of(request, seen.guess, ndim, halo=bool(limb))
    families, shape = instrument.families, instrument.shape
    family = spectral.likeliest(spectrum, families, seen.guess, noise.seen_variance, **shape)
    if auto and ndim == 2 and family.fit.scatter > UNEXPLAINED:
        family = _with_zeros(family, seen, noise.seen_variance)
    if reason := doubts.lack_of_signal(family.fit):
        if instrument.optics:
            return PSFFinding(instrument.optics[-1], Source.OPTICS, (), instrument.set_by_optics())
        narrowest = family.at(np.full_like(family.size.value, np.log(NARROWEST)))
        return PSFFinding(narrowest, Source.SPECTRUM, (reason,))

    sharp = ndim == 2 and not family.has_zeros and seen.look.is_sharp
    measured = Measurements(family.size, family.guessed, scatter=family.fit.scatter, sharp=sharp)
    instrument = instrument.nearest_to(measured.size.value)
    measured = replace(measured, limit=instrument.limit)
    family = family.shaped_for((size := measured.size).value)
    psf = family.at(size.value)
    stars = StarField.of(seen.patches, psf.fwhm) if auto and ndim > 1 else None
    # The stars' profiles are smooth, and no rival to a line or a disc.
    best = measured.best(psf, stars.candidate(family) if stars and not family.has_zeros else None)
    reasons = (*instrument.doubts(best.size), *doubts.of_estimate(best, seen, family.fit))

    remarks: tuple[str, ...] = instrument.remarks
    if (
        stars
        and best.source is Source.STARS
        and not (reasons or doubts.is_uncertain(best.size.error))
    ):
        remarks = (stars.note, *remarks)
        if ndim == 2:
            return PSFFinding(best.psf, best.source, (), remarks, best.size, family, stars)
    psf = _narrowed(family, best.size, bool(reasons))
    if limb and isinstance(psf, Moffat | EllipticalMoffat):
        psf = limb.with_wings(psf)
    if auto and ndim == 2 and seen.treatment == "stretched":
        psf = Gaussian(np.maximum(FLAT_TOPPED * np.array(psf.fwhm), NARROWEST).tolist())
    psf, more = instrument.model(psf, noise)
    source = Source.OPTICS if getattr(psf, "na", None) else best.source
    return PSFFinding(psf, source, reasons, (*remarks, *more), best.size, family, stars)


def _narrowed(family: SpectralEstimate, size: Measure, doubtful: bool) -> PSF:
    """A disc or a line keeps its size, since another would have its zeros elsewhere."""
    if family.has_zeros:
        return family.fit.psf
    return family.at(
        size.value - (size.error.clip(*NARROWING) if doubtful else ALLOWANCE * size.error)
    )


def _with_zeros(first: SpectralEstimate, seen: Inspection, variance: float) -> SpectralEstimate:
    """A line or a disc in its place, if that alone explains the spectrum of a plane."""
    spectrum = first.fit.model.spectrum
    other = spectral.likeliest(spectrum, {"motion": 1, "defocus": 1}, seen.guess, variance)
    larger = first.has_zeros or other.size.value[0] > first.size.value[0] + np.log(LARGER)
    most = min(1 + EXPLAINED * (first.fit.scatter - 1), doubts.MOST_SCATTER)
    if not larger or other.fit.scatter > most:
        return first
    # Round objects of one size have a disc's zeros too, but not the range of brightness of stars.
    if other.name == "defocus" and not are_stellar(
        StarField.of(seen.patches, other.fit.psf.fwhm).members
    ):
        return first
    return other
