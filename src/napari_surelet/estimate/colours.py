"""One family of PSF for the samples of a colour image, which came through one lens."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from napari_surelet.errors import Message
from napari_surelet.estimate.channel import SampleEstimate
from napari_surelet.psf.model import PSF
from napari_surelet.psf.stretching import stretched
from napari_surelet.psf.varying import VaryingPSF, at_centre, mapped

SHARED = Message("Its PSF has the shape that another colour shows.", "psf-from-colour")


def in_one_family(
    samples: Sequence[SampleEstimate], under: Callable[[int, PSF], SampleEstimate]
) -> list[SampleEstimate]:
    """The reliable sample of middling width sets the family.

    Any other keeps its own width if that is reliable. `under` estimates a sample with a given PSF.
    """
    blind = [it for it in samples if "psf" in it.estimated and it.prior]
    if not (sound := sorted((it.psf for it in blind if it.reliable), key=_width)):
        return list(samples)
    usual, found = sound[(len(sound) - 1) // 2], list(samples)
    for number, own in enumerate(samples):
        alike = own.reliable and _family(own.psf) == _family(usual)
        if any(own is it for it in blind) and not alike:
            factor = _width(own.psf) / _width(usual) if own.reliable else 1.0
            new = under(number, mapped(usual, partial(stretched, factor=factor)))
            notes, doubtful = (SHARED, *new.notes), new.cautious or not new.reliable
            found[number] = replace(new, notes=notes, estimated=own.estimated, cautious=doubtful)
    return found


def _family(psf: PSF) -> tuple[type, bool]:
    return type(at_centre(psf)), isinstance(psf, VaryingPSF)


def _width(psf: PSF) -> float:
    return float(math.prod(psf.fwhm) ** (1 / len(psf.fwhm)))
