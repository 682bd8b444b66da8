"""The PSF of a stack: widefield or sectioned, from the file's optics or from the image alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, TypeAlias, cast

import numpy as np

from napari_surelet.errors import Message, codes
from napari_surelet.estimate import choice, doubts, refinement
from napari_surelet.estimate.blind import BlindEstimate
from napari_surelet.estimate.choice import Veto
from napari_surelet.estimate.spectrum import Spectrum
from napari_surelet.estimate.trial import Trial
from napari_surelet.psf.families import resolve_psf
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.microscope import Microscope
from napari_surelet.psf.parametric import changed
from napari_surelet.psf.parametrization import UnknownPSF
from napari_surelet.psf.widefield import Widefield

Trials: TypeAlias = Callable[[tuple[float, ...]], Trial]
"""Makes the trial for PSFs of about some widths."""

WIDEFIELD, REFINED, NOT_WIDEFIELD = "widefield-stack", "psf-refined", "not-widefield"
# A widefield PSF fits while its risk is within this factor of a Gaussian's, plus this much.
# Sectioned stacks give 6 to 160, and widefield ones that are too thin to show their cone up to 2.
MISFIT, SLACK = 3.0, 0.1
# With fewer planes no axial width can be seen, nor with fewer than so many of those widths.
FEWEST_PLANES, FEWEST_WIDTHS = 5, 2.0
# In planes. A narrower PSF leaves over nine tenths of a point's light in one plane.
LEAST_AXIAL = 0.85
# The doubts for which a stack is better restored plane by plane.
THIN, FAR_APART = "too-thin", "planes-far-apart"
BY_PLANE = {THIN: "too few to show the axial blur", FAR_APART: "too far apart to share light"}


def stack_psf(
    spectrum: Spectrum, request: UnknownPSF, variance: float | None, veto: Veto, trials: Trials
) -> BlindEstimate:
    """The estimate for a request. `variance` is the noise's, if that was stated."""
    search = _Search(spectrum, variance, veto, trials)
    if request.name != "auto":
        return search.found(request)
    depth, mistaken = len(spectrum.patches[0]), False
    if depth < FEWEST_PLANES:
        return _doubted(search.found(replace(request, optics=())), THIN)
    cone = doubts.has_missing_cone(spectrum.bins)
    if request.widefield or (request.widefield is None and cone):
        likeliest = (it for it in request.optics if isinstance(it, Widefield))
        found = search.found(_request(next(likeliest, Widefield())))
        if cone or search.fits(found):
            why = "The file says" if request.widefield else "Its out-of-focus light shows"
            note = Message(f"{why} that the stack is widefield, and so is the PSF.", WIDEFIELD)
            return _if_sampled(replace(found, notes=(*found.notes, note)), depth, cone)
        mistaken = True
    stated = (it for it in request.optics if not isinstance(it, Widefield))
    microscope = next(stated, None)
    found = search.found(_request(microscope) if microscope else replace(request, optics=()))
    return _if_sampled(_doubted(found, NOT_WIDEFIELD) if mistaken else found, depth, cone)


def by_plane_notes(channels: Sequence[tuple[bool, Sequence[str]]]) -> list[Message]:
    """Why to go plane by plane, if so, from whether each channel is reliable and from its notes."""
    notes = [Message(note) for _, own in channels for note in own]
    reasons = [BY_PLANE[note.code] for note in notes if note.code in BY_PLANE]
    if not reasons or any(reliable for reliable, _ in channels):
        return []
    text = f"The planes are {reasons[0]}, so each was taken by itself."
    return [*{note for note in notes if note.code == NOT_WIDEFIELD}, Message(text, "by-plane")]


def _request(model: Any) -> UnknownPSF:
    return cast(UnknownPSF, resolve_psf(changed(model, refine=True), 3))


def _if_sampled(found: BlindEstimate, depth: int, cone: bool) -> BlindEstimate:
    """The estimate, with a doubt if the planes are too few for it, or too far apart."""
    if depth < FEWEST_WIDTHS * found.psf.fwhm[0]:
        return _doubted(found, THIN)
    measured = found.likelihood_fwhm or choice.FROM_OPTICS in codes(found.notes)
    apart = measured and max(found.psf.fwhm[0], *found.likelihood_fwhm[:1], 0) < LEAST_AXIAL
    return _doubted(found, FAR_APART) if apart and not cone else found


def _doubted(found: BlindEstimate, code: str) -> BlindEstimate:
    notes = dict.fromkeys([doubts.doubt(code), *found.notes])
    return replace(found, reliable=False, notes=tuple(notes))


class _Search:
    def __init__(
        self, spectrum: Spectrum, variance: float | None, veto: Veto, trials: Trials
    ) -> None:
        self.spectrum, self.variance, self.veto = spectrum, variance, veto
        self.trials = cache(trials)

    def found(self, request: UnknownPSF) -> BlindEstimate:
        """The spectrum's estimate, with what the iterations make of a microscope's."""
        found = choice.chosen_psf(self.spectrum, request, self.variance, self.veto)
        if found.fit and isinstance(request.stated, Microscope):
            return self._with_optics(found, request.stated)
        if not found.likelihood_fwhm or not isinstance(found.psf, Widefield):
            return found
        psf = refinement.without_optics(found.psf, self.trials(found.psf.fwhm))
        text = (
            "Its elongation, width and spherical aberration were then refined by restoring a part"
        )
        note = Message(f"The spectrum gave a first PSF. {text} of the stack.", REFINED)
        return found if psf == found.psf else replace(found, psf=psf, notes=(*found.notes, note))

    def fits(self, found: BlindEstimate) -> bool:
        """Whether a widefield PSF explains the stack about as well as one without haze."""
        trial = self.trials(found.psf.fwhm)
        return trial.risk(found.psf) < MISFIT * max(trial.risk(Gaussian(found.psf.fwhm)), 0) + SLACK

    def _with_optics(self, found: BlindEstimate, stated: Microscope) -> BlindEstimate:
        if not found.reliable:
            found = choice.from_optics(found, stated, stated, self.veto)
        if not found.reliable:
            return found
        start = cast(Microscope, found.psf)
        psf = refinement.with_optics(start, stated, self.trials(start.fwhm))
        text = f"Restoring a part of the stack refined the optics to an aperture of {psf.na:.3g}"
        note = Message(f"{text} and a spherical aberration of {psf.spherical:.2g} waves.", REFINED)
        moved = not np.allclose(psf.fwhm, start.fwhm) or psf.spherical != start.spherical
        notes = (*found.notes, note) if moved else found.notes
        return replace(found, psf=psf, notes=(*notes, *stated.notes))
