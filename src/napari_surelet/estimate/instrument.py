"""What took the image: as the user or the file states it, or else as the network sees it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from napari_surelet.errors import Message, message
from napari_surelet.estimate import aberration, doubts, spectral
from napari_surelet.estimate.inspection.guess import Guess, Measure
from napari_surelet.estimate.noises import SampleNoise
from napari_surelet.metadata.units import sizes_text
from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf import gaussian
from napari_surelet.psf.families import family_name
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.microscope import LEAST_APERTURE, Microscope, stopped_down
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import UnknownPSF
from napari_surelet.psf.widefield import Widefield

# The network contradicts a stated kind of microscope if it gives that less than the first
# probability, and leaves the kind open below the second.
REFUTED, UNSURE = 0.01, 0.7
# The optics' model serves while no size differs from its own by more than this. A plane's PSF that
# is wider by the second figure is out of focus, and has another shape.
NEAR_OPTICS, OUT_OF_FOCUS = 0.3, 0.15
# Sizes within this much of the optics' own count as set by them.
AT_LIMIT = 0.05
# A stack is skewed from so many pixels for each plane, and so many errors of that.
SKEWED, SIGNIFICANT = 0.25, 4.0


@dataclass(frozen=True, eq=False)
class Instrument:
    """The families of PSF to try, with their probabilities, and the optics that go with them."""

    request: UnknownPSF
    families: Mapping[str, float]
    optics: tuple[PSF, ...]
    """From the likeliest to the narrowest."""
    guess: Guess | None
    hazy: float | None = None
    """For a stack, the probability by the network that it is widefield."""

    @classmethod
    def of(cls, request: UnknownPSF, guess: Guess | None, ndim: int, halo: bool) -> Self:
        """What is stated is believed. A `halo` around a limb is that of a Moffat."""
        odds, optics = guess.odds if guess else {}, request.optics
        hazy = odds["widefield"] if guess and ndim == 3 else None
        if request.name != "auto":
            return cls(request, {request.name: 1}, optics, guess, hazy)
        if ndim < 3:
            odds = {"moffat": 1.0} if halo else odds
            families = spectral.families_of_plane(guess, odds) if guess else {"gaussian": 1.0}
            return cls(request, families, optics, guess)
        widefield = (hazy or 0) > 0.5 if request.widefield is None else request.widefield
        optics = tuple(it for it in optics if isinstance(it, Widefield) == widefield)
        sectioned = {name: max(odds[name], 1e-9) for name in odds if name != "widefield"}
        if widefield or optics:
            families = {family_name(optics[0]) if optics else "widefield": 1.0}
        else:
            least = spectral.PLAUSIBLE * sum(sectioned.values())
            families = {name: it for name, it in sectioned.items() if it > least}
        return cls(request, families or {"gaussian": 1.0}, optics, guess, hazy)

    @property
    def shape(self) -> dict[str, Any]:
        """Arguments of the family's model."""
        stated = [("pinhole", it.pinhole) for it in self.optics[:1] if hasattr(it, "pinhole")]
        return dict(self.request.shape or stated * ("confocal" in self.families))

    @property
    def widefield(self) -> bool:
        return "widefield" in self.families

    @property
    def limit(self) -> Floats | None:
        """The sizes of the likeliest optics."""
        return sizes_of(self.optics[0]) if self.optics else None

    def nearest_to(self, sizes: Floats) -> Self:
        """With only the first of its optics that allow these sizes, or else the narrowest."""
        allowing = (it for it in self.optics if (sizes_of(it) < sizes + OUT_OF_FOCUS).all())
        return replace(self, optics=(*allowing, *self.optics[-1:])[:1])

    @property
    def remarks(self) -> tuple[Message, ...]:
        """On the kind of a stack, unless the user named it."""
        if self.request.name != "auto" or not self.widefield:
            return ()
        why = "The file says" if self.request.widefield else "Its out-of-focus light shows"
        return (
            Message(f"{why} that the stack is widefield, and so is the PSF.", "widefield-stack"),
        )

    def doubts(self, size: Measure) -> list[Message]:
        """Where the image contradicts what is stated, or leaves its kind open."""
        reasons = []
        if self.hazy is not None:
            odds = self.hazy if self.widefield else 1 - self.hazy
            stated = self.request.name != "auto" or self.request.widefield is not None
            if odds < (REFUTED if stated else UNSURE):
                code = "not-widefield" if self.widefield else "missing-cone"
                reasons.append(doubts.doubt(code if stated else "unknown-microscope"))
        if self.limit is not None and (size.value < self.limit - NEAR_OPTICS).any():
            text = f"{self._allowed}, but the image is sharper; check its pixel size and optics."
            reasons.append(message("sharper-than-optics", text))
        return reasons

    def set_by_optics(self) -> tuple[Message, ...]:
        return (Message(f"{self._allowed}, and the PSF was set by that.", "psf-from-optics"),)

    def model(self, found: PSF, noise: SampleNoise) -> tuple[PSF, tuple[str, ...]]:
        """This instrument's own model of a PSF that was `found`, and the notes on that."""
        psf, notes = self._with_optics(found), tuple[str, ...]()
        if self.limit is not None:
            excess = (sizes_of(psf) - self.limit).max()
            if psf is not found:
                notes = (
                    *self.set_by_optics() * bool(excess < AT_LIMIT),
                    *getattr(psf, "notes", ()),
                )
            elif excess > 0:
                text = f"{self._allowed}, and the image shows a wider PSF."
                notes = (Message(text, "optics-exceeded"),)
        if len(psf.fwhm) < 3:
            return psf, notes
        if isinstance(psf, Microscope) and (psf.na or self.widefield):
            psf, more = aberration.refined(psf, noise.trial(psf.fwhm))
            return psf, (*notes, *more)
        return self._skewed(psf) or (psf, notes)

    def _skewed(self, psf: PSF) -> tuple[PSF, tuple[str, ...]] | None:
        """A Gaussian of these widths that leans as the network sees it, if it clearly does."""
        if self.guess is None or self.request.name not in ("auto", "light-sheet"):
            return None
        shear = self.guess.measure("shear")
        if (amount := math.hypot(*shear.value)) < max(SKEWED, SIGNIFICANT * shear.error[0]):
            return None
        kernel = gaussian.skewed(psf.fwhm, shear.value).astype(np.float32)
        text = f"The PSF leans by {amount:.2g} px a plane, as in a light sheet's raw scan."
        return Measured.from_kernel(kernel), (Message(text, "skewed"),)

    def _with_optics(self, found: PSF) -> PSF:
        """The stated microscope at the aperture that comes nearest, if that is near enough."""
        if not self.optics or not isinstance(stated := self.optics[0], Microscope):
            return found
        # The lateral width grows as the aperture shrinks, and the axial one as its square. The
        # voxels add widths of their own, so it takes a few steps.
        sizes, psf, closed = sizes_of(found), stated, 0.0
        powers = np.array([2.0, 1.0])[-len(sizes) :]
        for _ in range(3):
            step = (sizes - sizes_of(psf)) @ powers / (powers @ powers)
            closed = float(np.clip(closed + step, 0, -math.log(LEAST_APERTURE)))
            psf = stopped_down(stated, closed)
        near = abs(sizes_of(psf) - sizes).max() < NEAR_OPTICS and (
            len(sizes) > 1 or closed < OUT_OF_FOCUS
        )
        return psf if near or self.request.name != "auto" else found

    @property
    def _allowed(self) -> str:
        return f"The stated optics allow a FWHM of {sizes_text(self.optics[-1].fwhm)} px at best"


def sizes_of(psf: PSF) -> Floats:
    """The logarithms of its axial FWHM, if it has one, and of its mean lateral one."""
    logs = np.log(psf.fwhm)
    return np.append(logs[:-2], logs[-2:].mean())
