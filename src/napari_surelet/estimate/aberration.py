"""The spherical aberration of a microscope's PSF, by the risk that a `Trial` gives."""

from typing import TypeVar

import numpy as np

from napari_surelet.errors import Message
from napari_surelet.estimate.trial import Trial
from napari_surelet.psf.microscope import SPHERICAL, Microscope
from napari_surelet.psf.parametric import changed

M = TypeVar("M", bound=Microscope)

# In wavelengths, the steps of the search. It takes no more than so many to either side.
STEP, MOST_STEPS = 0.05, 4
# A change counts if it lowers the risk by this share, and by this much of the noise's variance.
GAIN, CHANCE = 0.1, 0.003
REFINED = "psf-refined"


def refined(psf: M, trial: Trial) -> tuple[M, tuple[Message, ...]]:
    """With the aberration at the risk's minimum, unless its own is about as good; and a note."""

    def risk(spherical: float) -> float:
        return trial.risk(changed(psf, spherical=float(np.clip(spherical, *SPHERICAL))))

    places = psf.spherical + STEP * np.arange(-1, 2)
    for _ in range(MOST_STEPS - 1):
        if not (way := int(np.argmin(list(map(risk, places)))) - 1):
            break
        places = places + way * STEP
    bend, slope, _ = np.polyfit(places, list(map(risk, places)), 2)
    vertex = np.clip(-slope / (2 * bend), places[0], places[-1]) if bend > 0 else places[1]
    best = round(float(np.clip(min(*places, vertex, key=risk), *SPHERICAL)), 3)
    if not is_lower(risk(best), risk(psf.spherical), GAIN):
        return psf, ()
    text = f"Restoring a part of the stack showed a spherical aberration of {best:.2g} waves."
    return changed(psf, spherical=best), (Message(text, REFINED),)


def is_lower(risk: float, other: float, share: float) -> bool:
    """Whether the first risk is lower by this share, and by more than chance."""
    return risk < other - share * abs(other) - CHANCE
