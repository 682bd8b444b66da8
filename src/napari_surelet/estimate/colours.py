"""One family of PSF for the samples of a colour image, which came through one lens."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from napari_surelet.errors import Message
from napari_surelet.estimate.candidates import Source
from napari_surelet.estimate.channel import SampleEstimate
from napari_surelet.psf.families import stretched
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import VaryingPSF, at_centre, mapped

# Diffraction makes red 1.5 times as wide as blue, and a lens may add to that.
CHROMATIC = 1.8

SHARED = Message("Its PSF has the shape that another colour shows.", "psf-from-colour")


def in_one_family(
    samples: Sequence[SampleEstimate], under: Callable[[int, PSF], SampleEstimate]
) -> list[SampleEstimate]:
    """Of the samples with the best evidence, stars if any, that of middling width sets the family.

    Any other keeps its own width if that is plausible. `under` estimates a sample with a given PSF.
    """
    blind = {at: it for at, it in enumerate(samples) if "psf" in it.estimated and it.prior}
    sound, found = [it for it in blind.values() if it.reliable], list(samples)
    if not (best := [it for it in sound if it.source is Source.STARS] or sound):
        return found
    usual = sorted((it.psf for it in best), key=_width)[(len(best) - 1) // 2]
    for number, own in blind.items():
        factor = _width(own.psf) / _width(usual)
        plausible = own.reliable and 1 / CHROMATIC < factor < CHROMATIC
        if not plausible or _family(own.psf) != _family(usual):
            new = under(
                number, mapped(usual, partial(stretched, factor=factor if plausible else 1))
            )
            notes, doubtful = (SHARED, *new.notes), new.cautious or not new.reliable
            found[number] = replace(new, notes=notes, estimated=own.estimated, cautious=doubtful)
    return found


def _family(psf: PSF) -> tuple[type, bool]:
    return type(at_centre(psf)), isinstance(psf, VaryingPSF)


def _width(psf: PSF) -> float:
    return float(math.prod(psf.fwhm) ** (1 / len(psf.fwhm)))
