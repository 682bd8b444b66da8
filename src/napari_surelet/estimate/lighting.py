"""How evenly the planes of a stack were lit, and the gains that a recipe gives them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_surelet.errors import Message, message
from napari_surelet.noise import Noise, Normalization, lamp
from napari_surelet.noise.lamp import PlaneGains
from napari_surelet.noise.model import no_photons
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.options import Options
from napari_surelet.restore.stack.floor import HAZE_DEPTH

# Less flicker than this is removed without a note.
NOTED = 0.003
NO_STACK = message(
    "bleaching-ignored",
    "Bleaching along Z is corrected only in a stack that is restored as one, so it was left.",
)


@dataclass(frozen=True, eq=False)
class Lighting:
    """What the patches of a stack show."""

    dark: float
    """The level of no light, in the image's units."""
    flicker: float
    """Its standard deviation, as a share of the light."""
    bleaching: float
    """As in `PlaneGains`."""
    steady: list[Pixels]
    """The patches without flicker, which would fill the missing cone of their spectrum."""

    @classmethod
    def of(
        cls, patches: Sequence[Pixels], units: Normalization, darkest: float, noise: Noise
    ) -> Self | None:
        """None unless the patches are of a stack. All is in the working `units`."""
        if patches[0].ndim != 3:
            return None
        zero = units.working_level(0)
        dark = max(no_photons(noise), zero if zero < darkest else -math.inf)
        dark = min(dark if math.isfinite(dark) else HAZE_DEPTH * darkest, darkest)
        gains = PlaneGains(dark, flicker=True)
        each = [gains.of(patch, np.zeros(len(patch))) for patch in patches]
        return cls(
            dark=units.level + dark * units.scale,
            flicker=float(np.log(each).std()),
            bleaching=lamp.bleaching(patches, dark),
            steady=list(map(gains.removed, patches, each)),
        )


def plane_gains(
    lighting: Lighting | None, hazy: bool, depth: int, units: Normalization, options: Options
) -> tuple[PlaneGains | None, list[Message]]:
    """What a recipe does to the planes, and the notes on that.

    Only in a `hazy` stack do all planes hold the same light, and only there is flicker amplified.
    """
    flicker, bleaching = options["flicker"] and hazy, options["bleaching"]
    if lighting is None or not (flicker or bleaching):
        return None, [NO_STACK] * bleaching
    notes, rate = [], lighting.bleaching * bleaching
    if flicker and lighting.flicker > NOTED:
        text = f"The lamp flickered by {lighting.flicker:.1%} from plane to plane"
        notes.append(Message(f"{text}, which was corrected.", "flicker"))
    if bleaching:
        text = (
            f"The last plane was {math.exp(min(rate * (depth - 1), 20)):.0%} as bright as the first"
        )
        notes.append(Message(f"{text}, which was corrected as bleaching.", "bleaching"))
    return PlaneGains(units.working_level(lighting.dark), flicker, rate, (depth - 1) / 2), notes
