"""Whether a channel gets one PSF or a varying one, from the option, the method and the evidence."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from napari_surelet.errors import Message, message
from napari_surelet.estimate import doubts
from napari_surelet.estimate.blind import PSFFinding
from napari_surelet.estimate.field.depth import refined_with_depth, with_depth
from napari_surelet.estimate.field.variation import FieldSearch
from napari_surelet.estimate.inspection.guess import Guess
from napari_surelet.estimate.noises import SampleNoise
from napari_surelet.estimate.patches import FieldView, Patches
from napari_surelet.estimate.trial import DEEPEST
from napari_surelet.numerics.arrays import Shape
from napari_surelet.options import Options
from napari_surelet.psf.beads import Beads, mean_alone
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import UnknownPSF
from napari_surelet.psf.varying import VaryingPSF, at_centre, grid_shape, range_text, sharpest
from napari_surelet.restore import METHODS
from napari_surelet.tiling.colour_filter import colour_filter

VARIES, KEPT_ONE = "psf-varies", "one-psf"
EVEN = Message("Nothing shows that the PSF changes, so one serves everywhere.", "psf-even")
# What is read at each end of a stack to try its depths on.
END_PATCH = (DEEPEST, 384, 384)


def lets_vary(options: Options) -> bool:
    """An estimate has no method, and gives what the default one would use."""
    if options["varying"] != "auto":
        return bool(options["varying"])
    return "method" not in options or METHODS[options["method"]].TRAITS.varies


def as_used(psf: PSF, options: Options) -> PSF:
    """A given PSF with its change over the field, or without it."""
    if isinstance(psf, Beads) and psf.varying:
        return psf.varying if lets_vary(options) else mean_alone(psf)
    return psf if lets_vary(options) else at_centre(psf)


def for_whole_field(psf: PSF | UnknownPSF, options: Options) -> PSF | UnknownPSF:
    """What stands for a PSF while all of a sample is judged by one."""
    return psf if isinstance(psf, UnknownPSF) else sharpest(as_used(psf, options))


def over_field(
    found: PSFFinding,
    given: PSF | UnknownPSF,
    known: SampleNoise,
    view: FieldView,
    options: Options,
) -> PSFFinding:
    """`found`, which has one PSF, as the field needs it and the options allow."""
    if options["varying"] is False:
        return found
    local, asked = _varying(found, given, known, view, options), options["varying"] is True
    if local is None:
        return replace(found, remarks=(*found.remarks, *[EVEN] * asked))
    psf = cast(VaryingPSF, local.psf)
    widths = range_text(psf, colour_filter(options).spacing)
    fact = f"The PSF changes {_where(psf)}, from {widths} px"
    if not lets_vary(options):
        text = "{fact}, and this method used one for all; "
        text += 'pass {method="adaptive"} or {varying=True}.'
        return replace(found, remarks=(*found.remarks, message(KEPT_ONE, text, fact=fact)))
    notes = dict.fromkeys([*local.remarks, *psf.notes, Message(f"{fact}.", VARIES)])
    return replace(local, remarks=tuple(notes))


def other_field(psf: PSF, extent: Shape) -> tuple[Message, ...]:
    """The reason for doubt if a varying PSF was measured on a field of another size."""
    if not isinstance(psf, VaryingPSF) or psf.extent is None:
        return ()
    # Resampling and the planes of a Bayer frame round the size.
    apart = abs(np.subtract(psf.extent, extent)) > 1 + 0.01 * np.array(extent)
    if not (apart & (np.array(grid_shape(psf)) > 1)).any():
        return ()
    text = "The PSF changes over a field of {own} px and the image has {other}, so it is right only"
    text += " if both begin at the same corner; crop them alike, or fit with {varying=False}."
    own, other = (" × ".join(map(str, it)) for it in (psf.extent, extent))
    return (message("other-field", text, own=own, other=other),)


def _varying(
    found: PSFFinding,
    given: PSF | UnknownPSF,
    known: SampleNoise,
    view: FieldView,
    options: Options,
) -> PSFFinding | None:
    own = given.varying if isinstance(given, Beads) else given
    if isinstance(own, VaryingPSF) and len(own.psfs) > 1:
        reasons = found.doubts or _too_wide(own, known.sample.guess)
        remarks = (*found.remarks, *getattr(given, "notes", ()))
        reasons = (*other_field(own, view.extent), *reasons)
        return replace(found, psf=own, doubts=reasons, remarks=remarks)
    if not isinstance(given, UnknownPSF):
        deep = with_depth(found.psf, view.extent)
        return replace(found, psf=deep) if deep else None

    def ends() -> Patches:
        return known.sample.cleaned(*view.surveyed(END_PATCH, (2, 1, 1)))

    if local := refined_with_depth(found, given, known, view.extent, ends):
        return local
    return FieldSearch(found, known.sample, view, options["varying"] is True).estimate()


def _too_wide(psf: VaryingPSF, guess: Guess | None) -> tuple[Message, ...]:
    """The check where the PSF is softest, as when it was measured on a mirrored field."""
    if guess is None or len(psf.nodes) != guess.said["place"].shape[1]:
        return ()
    psfs = list(map(psf.at, guess.said["place"]))
    softest = np.argsort([-np.prod(it.fwhm) for it in psfs])[: max(len(psfs) // 4, 1)]
    return doubts.of_given(psfs[softest[-1]], guess.of_windows(softest), "check its positions")


def _where(psf: VaryingPSF) -> str:
    shape = grid_shape(psf)
    lateral, axial = math.prod(shape[-2:]) > 1, math.prod(shape[:-2]) > 1
    return " and ".join(["over the field"] * lateral + ["with depth"] * axial)
