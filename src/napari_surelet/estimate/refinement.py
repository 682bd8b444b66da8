"""The cone and the spherical aberration of a microscope's PSF, by the risk that a `Trial` gives."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from napari_surelet.estimate.doubts import NARROWEST_RESOLVED
from napari_surelet.estimate.trial import Trial
from napari_surelet.psf.microscope import LEAST_APERTURE, SPHERICAL, Microscope, stopped_down
from napari_surelet.psf.parametric import changed
from napari_surelet.psf.parametrization import NARROWEST
from napari_surelet.psf.widefield import Widefield

M = TypeVar("M", bound=Microscope)

# The steps of the search: in wavelengths of aberration, and in the logarithms of the aperture and
# of the elongation. It takes no more than so many to either side.
ABERRATION_STEP, APERTURE_STEP, ELONGATION_STEP, MOST_STEPS = 0.05, 0.1, 0.2, 4
# A change counts if it lowers the risk by this share, and by this much of the noise's variance.
GAIN, CHANCE = 0.1, 0.003
# A PSF is too wide if one this many times as wide lowers the risk by this share. A true one's falls
# by up to 0.27, as fewer iterations resolve the narrower; at 1.25 times the width by 0.3 to 0.8.
NARROWER, WIDTH_GAIN = 0.8, 0.3


def with_optics(start: M, stated: M, trial: Trial) -> M:
    """`start` with the best aberration and, if widefield, the best aperture up to `stated`'s."""

    def aperture(psf: M) -> M:
        if not isinstance(psf, Widefield):
            return psf
        full = changed(stated, spherical=psf.spherical)
        own = math.log(stated._optics.aperture / psf._optics.aperture)
        span = -own, -math.log(LEAST_APERTURE) - own
        return _best(lambda by: stopped_down(full, own + by), APERTURE_STEP, span, trial)

    return _in_turn(start, aperture, trial)


def without_optics(start: Widefield, trial: Trial) -> Widefield:
    """`start` with the best elongation and aberration, and no wider than the stack allows."""

    def scaled(psf: Widefield, axial: float, lateral: float, least: float = NARROWEST) -> Widefield:
        widths = np.multiply(psf.fwhm, [axial, lateral, lateral])
        more = max(least / widths[1], NARROWEST / widths[0], 1)
        return changed(psf, fwhm=(more * widths).tolist())

    def elongation(psf: Widefield) -> Widefield:
        def stretched(by: float) -> Widefield:
            # The spectrum cannot measure a narrower core, so only the last step may make one.
            return scaled(psf, math.exp(by / 2), math.exp(-by / 2), NARROWEST_RESOLVED)

        return _best(stretched, ELONGATION_STEP, (-math.inf, math.inf), trial)

    psf = _in_turn(start, elongation, trial)
    while is_lower(
        trial.risk(narrow := scaled(psf, NARROWER, NARROWER)), trial.risk(psf), WIDTH_GAIN
    ):
        psf = narrow
    return psf


def _in_turn(start: M, cone: Callable[[M], M], trial: Trial) -> M:
    """The best `cone`, the best aberration with that, and the cone again if it has changed."""
    first, own = cone(start), start.spherical
    span = SPHERICAL[0] - own, SPHERICAL[1] - own
    second = _best(lambda by: changed(first, spherical=own + by), ABERRATION_STEP, span, trial)
    return first if second == first else cone(second)


def _best(moved: Callable[[float], M], step: float, span: tuple[float, float], trial: Trial) -> M:
    """The PSF at the risk's minimum within `span`, or the one at 0 if that is about as good."""

    def risk(by: float) -> float:
        return trial.risk(moved(float(by)))

    def around(middle: int) -> list[float]:
        return sorted({float(np.clip((middle + it) * step, *span)) for it in (-1, 0, 1)})

    middle = 0
    while abs(middle) < MOST_STEPS - 1 and len(places := around(middle)) > 1:
        if (best := min(places, key=risk)) in (middle * step, *span):
            break
        middle += 1 if best > middle * step else -1
    places = around(middle)
    if len(places) == 3 and (parabola := np.polyfit(places, list(map(risk, places)), 2))[0] > 0:
        vertex = round(float(-parabola[1] / parabola[0] / 2), 3)
        if places[0] < vertex < places[-1] and abs(vertex) > step / 5:
            places.append(vertex)
    best = min(places, key=risk)
    return moved(best if is_lower(risk(best), risk(0), GAIN) else 0.0)


def is_lower(risk: float, other: float, share: float) -> bool:
    """Whether the first risk is lower by this share, and by more than chance."""
    return risk < other - share * abs(other) - CHANCE
