"""The PSF of a sample, from all the evidence: its stars, its spectrum, its optics and the veto."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from napari_surelet.errors import Message, codes, message
from napari_surelet.estimate import doubts
from napari_surelet.estimate.blind import BlindEstimate, find_psf
from napari_surelet.estimate.spectrum import Spectrum
from napari_surelet.estimate.starfit import fit_stars
from napari_surelet.metadata.units import sizes_text
from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import UnknownPSF

Veto: TypeAlias = Callable[[PSF], tuple[float, ...]]
"""The share of a PSF's width that the image allows along each axis."""

FROM_STARS, NARROWED, TOO_WIDE = "psf-from-stars", "psf-narrowed", "psf-too-wide"
FROM_OPTICS, AGAINST_OPTICS = "psf-from-optics", "sharper-than-optics"
# As a logarithm, how much wider than the PSF an object's image is while it looks like a point.
OBJECT_WIDENING = 0.2


def chosen_psf(
    spectrum: Spectrum, request: UnknownPSF, variance: float | None, veto: Veto
) -> BlindEstimate:
    """The estimate for a request. `variance` is the noise's, if that was stated."""
    found = find_psf(spectrum, request, variance)
    if found.fit is None:
        return found
    auto, stack = request.name == "auto", len(spectrum.shape) == 3
    objects = found.reliable and doubts.may_be_resolved_objects(found.fit)
    # A named family is kept, but a stack's spectrum is too easily misled to go unchecked.
    sought = auto or stack or objects
    stars = None
    if sought:
        stars, sources = fit_stars(spectrum.patches, found.likelihood_fwhm or found.psf.fwhm)
        found = replace(found, sources=sources)
    if auto and stars and stars.points and min(veto(stars.psf)) == 1:
        found = from_stars(found, stars.psf, stars.count)
    else:
        if objects and not (stars and stars.points):
            found = _resized(found, -OBJECT_WIDENING, doubts.doubt("like-objects"), False)
        elif stars and not stars.points:
            notes = (*found.notes, doubts.doubt("wider-sources"))
            found = replace(found, reliable=found.reliable and not stack, notes=notes)
        found = _narrowed(found, veto)
    return _within_optics(found, request.optics, veto) if request.optics else found


def from_stars(found: BlindEstimate, psf: PSF, count: int) -> BlindEstimate:
    """The image of so many point sources in place of the estimate."""
    note = Message(f"The PSF is the image of {count} point sources.", FROM_STARS)
    return replace(found, psf=psf, reliable=True, notes=(note, *_remarks(found)))


def too_wide(
    fwhm: Sequence[float], shares: Sequence[float], remedy: str = 'narrow it, or use {psf="auto"}'
) -> tuple[Message, ...]:
    """The reason to doubt a PSF that was given, if the veto allows only `shares` of its width."""
    text = "The PSF is too wide: it has a FWHM of {own} px, and the image's detail allows about "
    text += f"{{allowed}} px at most; {remedy}."
    own, allowed = sizes_text(fwhm), sizes_text(np.multiply(fwhm, shares), 2)
    return (message(TOO_WIDE, text, own=own, allowed=allowed),) if min(shares) < 1 else ()


def _narrowed(found: BlindEstimate, veto: Veto) -> BlindEstimate:
    assert found.fit
    # The zeros of an OTF show its size, and a narrower disc or line would have them elsewhere.
    if found.fit.model.parametrization.guesses or min(shares := veto(found.psf)) == 1:
        return found
    text = "The spectrum gave a wider PSF than the image's detail allows, so it was narrowed by "
    note = Message(f"{text}{1 - min(shares):.0%}.", NARROWED)
    change = np.log(shares[:2] if len(found.fit.sizes) == 2 else min(shares))
    return _resized(found, change, note, found.reliable)


def _resized(
    found: BlindEstimate, change: Floats | float, why: str, reliable: bool
) -> BlindEstimate:
    assert found.fit
    fit = found.fit.resized(found.fit.sizes + change)
    return replace(found, psf=fit.psf, fit=fit, reliable=reliable, notes=(*found.notes, why))


def _within_optics(found: BlindEstimate, optics: tuple[PSF, ...], veto: Veto) -> BlindEstimate:
    """The estimate if it is as wide as the optics' PSF, and else that PSF."""
    for limit in optics:
        if np.greater_equal(found.psf.fwhm, limit.fwhm).all():
            note = Message(
                f"{_allowed_by(limit)}, and the image shows a wider PSF.", "optics-exceeded"
            )
            return replace(found, notes=(*found.notes, note))
        widths = np.maximum(found.psf.fwhm, limit.fwhm).tolist()
        psf = limit if widths == list(limit.fwhm) else Gaussian(widths)
        if AGAINST_OPTICS not in codes((bounded := from_optics(found, psf, limit, veto)).notes):
            break
    return bounded


def from_optics(found: BlindEstimate, psf: PSF, limit: PSF, veto: Veto) -> BlindEstimate:
    """`psf` in place of the estimate, as the optics' `limit` demands, if the veto allows."""
    if min(veto(psf)) == 1:
        kept = tuple(it for it in found.notes if Message(it).code == "flat")
        note = Message(f"{_allowed_by(limit)}, and the PSF was set by that.", FROM_OPTICS)
        return replace(found, psf=psf, reliable=not kept, notes=(*kept, note, *_remarks(found)))
    text = f"{_allowed_by(limit)}, but the image is sharper, so it is returned unchanged; check "
    note = message(AGAINST_OPTICS, f'{text}its pixel size and optics, or use {{psf="gaussian"}}.')
    return replace(found, psf=psf, reliable=False, notes=(note,))


def _allowed_by(limit: PSF) -> str:
    return f"The stated optics allow a FWHM of {sizes_text(limit.fwhm)} px at best"


def _remarks(found: BlindEstimate) -> list[str]:
    """The notes that hold whatever the PSF is."""
    of_the_psf = {*doubts.REASONS, FROM_STARS, NARROWED}
    return [note for note in found.notes if Message(note).code not in of_the_psf]
