"""The family and the sizes that an image's spectrum shows, starting from the network's guess."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from napari_surelet.estimate.inspection.guess import Guess, Measure
from napari_surelet.estimate.spectrum import Spectrum
from napari_surelet.estimate.spectrum.criteria import (
    SpectrumFit,
    SpectrumModel,
    first_widths,
    least_blur_sure,
    max_likelihood,
    started,
)
from napari_surelet.numerics.arrays import Floats
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.psf.families import FAMILIES
from napari_surelet.psf.model import PSF

# In a plane and in a stack, the network's family that is nearest to each of the product's.
NEAREST = {
    2: {
        "anisotropic": "gaussian",
        "elliptical-moffat": "moffat",
        "airy": "jinc",
        "widefield": "jinc",
    },
    3: {"spinning-disk": "confocal", "two-photon": "confocal", "sted": "confocal"},
}
ELLIPTICAL = {"gaussian": "anisotropic", "jinc": "anisotropic", "moffat": "elliptical-moffat"}
# A family is tried from this probability on, and so many are.
PLAUSIBLE, MOST_FAMILIES = 0.04, 4
# Round objects of one size have the very spectrum of a disc, bands that of a line, and a soft scene
# that of wide wings. Only the network can tell, and a mistake rings, so these need more.
RISKY = {"defocus": 0.5, "motion": 0.1, "moffat": 0.8}
# A PSF is as likely elliptical as round where the network's shear, with its error, is this large.
USUAL_SHEAR = 0.08
# The fit may leave the guess at the sizes by so many of its errors, and so much more.
FAR, FARTHER = 3.0, 0.15
# No real spectrum fixes a size better than this, and the second more for each unit of scatter that
# the model leaves beyond the noise.
LEAST_ERROR, MISFIT = 0.008, 0.04
# Bins are neither independent nor exactly as any family has them, so their evidence counts so much.
EVIDENCE = 0.25
# The largest share of a Gaussian OTF's variance that is put down to the window. A PSF of a quarter
# of the field has this much, and a wider one is doubted.
MOST_SMEAR = 0.3


@dataclass(frozen=True, eq=False)
class SpectralEstimate:
    """A family's fit, with the width that blur-SURE prefers."""

    name: str
    fit: SpectrumFit
    size: Measure
    """The spectrum's own sizes."""
    guessed: Measure | None
    """The network's sizes for this family, if they mean the same."""

    @property
    def has_zeros(self) -> bool:
        """Whether it is a line or a disc."""
        return bool(self.fit.model.family.guesses)

    def shaped_for(self, sizes: Floats) -> Self:
        """With the wings and the elongation that suit the spectrum best at these sizes."""
        model = self.fit.model
        if self.has_zeros or len(model.lower) == model.sizes.stop:
            return self
        sizes = np.clip(sizes, model.lower[model.sizes], model.upper[model.sizes])
        return replace(self, fit=max_likelihood(self.fit.changed(model.sizes, sizes), model.sizes))

    def at(self, sizes: Floats) -> PSF:
        """The family's member of this shape with other sizes, or the nearest that it has."""
        model = self.fit.model
        sizes = np.clip(sizes, model.lower[model.sizes], model.upper[model.sizes] + math.log(2))
        return self.fit.changed(model.sizes, sizes).psf


def families_of_plane(guess: Guess, profiles: Mapping[str, float]) -> dict[str, float]:
    """The plausible ones, round and elliptical, from the probability of each profile."""
    (shear, error), families = guess.measure("shear"), defaultdict[str, float](float)
    elliptical = 1 / (1 + (USUAL_SHEAR / math.hypot(*shear, error[0])) ** 4)
    for name, odds in profiles.items():
        if odds > RISKY.get(name, 0):
            families[name] += odds * (1 - elliptical)
            families[ELLIPTICAL.get(name, name)] += odds * elliptical
    ranked = sorted(families, key=families.__getitem__, reverse=True)[:MOST_FAMILIES]
    return {it: families[it] for it in ranked if families[it] > PLAUSIBLE * families[ranked[0]]}


def likeliest(
    spectrum: Spectrum,
    families: Mapping[str, float],
    guess: Guess | None,
    variance: float,
    **shape: Any,
) -> SpectralEstimate:
    """Of some families with their probabilities. `variance` is the noise's mean."""
    fits = {name: _fitted(spectrum, name, guess, variance, shape) for name in families}
    scatter = min(fit.scatter for fit in fits.values())

    def score(name: str) -> float:
        """A line or a disc must show its zeros. Where it does not, a smooth PSF serves as well."""
        odds = PLAUSIBLE if fits[name].model.family.guesses else families[name]
        return EVIDENCE * fits[name].cost / scatter - 2 * math.log(odds)

    name = min(fits, key=score)
    fit, family = fits[name], fits[name].model.family
    errors = np.hypot(fit.errors[: family.sizes], LEAST_ERROR)
    if family.guesses:
        # The zeros of an OTF fix its size better than blur-SURE or the network can.
        return SpectralEstimate(name, fit, Measure(fit.sizes, errors), None)
    sure = least_blur_sure(fit)
    errors = np.sqrt(errors**2 + (sure.sizes - fit.sizes) ** 2 + (MISFIT * (fit.scatter - 1)) ** 2)
    sizes = unsmeared(sure.sizes, spectrum) if name == "gaussian" else sure.sizes
    guessed = guess.size(nearest(name, len(spectrum.shape))) if guess else None
    return SpectralEstimate(name, sure, Measure(sizes, errors), guessed)


def nearest(name: str, ndim: int) -> str:
    """The network's family for one of the product's."""
    own = ("widefield", "confocal") if ndim == 3 else ("jinc", "moffat", "defocus", "motion")
    return NEAREST[ndim].get(name, name if name in own else "gaussian")


def unsmeared(sizes: Floats, spectrum: Spectrum) -> Floats:
    """A Gaussian's sizes without the narrowing by the window, which is 15 % for 7 px in 24 planes.

    Its squared OTF has the variance 1 / (2 sigma**2), to which the window adds its own. A plane
    needs no such care, being many times wider than its PSF.
    """
    if len(spectrum.shape) == 2:
        return sizes
    share = 2 * (np.exp(sizes) / FWHM_PER_SIGMA) ** 2 * spectrum.smear[: len(sizes)]
    return np.asarray(sizes - np.log1p(-np.minimum(share, MOST_SMEAR)) / 2)


def _fitted(
    spectrum: Spectrum, name: str, guess: Guess | None, variance: float, shape: Mapping[str, Any]
) -> SpectrumFit:
    ndim = len(spectrum.shape)
    family = FAMILIES[name].parametrization(ndim, **shape)
    if guess:
        size = guess.size(nearest(name, ndim))
        widths = tuple(np.exp(size.value)[[0, 1, 1] if ndim == 3 else [0, 0]].tolist())
        width = float(np.exp(guess.size().value[-1]))
    else:
        widths = first_widths(spectrum, family, variance)
        size, width = Measure(np.log(widths), np.ones(family.sizes)), widths[-1]
    model = SpectrumModel(spectrum, family, width, hazy=name == "widefield")
    numbers = family.start(widths)
    leeway = np.ones(len(numbers))
    if family.guesses:
        starts = (
            started(model, it, 1.0, variance)
            for it in [*family.guesses(spectrum.cepstrum), numbers]
        )
        return max_likelihood(min(starts, key=lambda it: it.cost))
    leeway[: family.sizes] = FAR * size.error + FARTHER
    if guess and name in ELLIPTICAL.values():
        numbers[1:3], error = guess.measure("shear")
        leeway[1:3] = np.hypot(error, np.hypot(*numbers[1:3]))
    if guess and name.endswith("moffat"):
        (wings,), (error,) = guess.measure("wings")
        numbers[-1], leeway[-1] = math.log(2 / max(wings, 0.1)), error / max(wings, 0.1)
    return max_likelihood(started(model, numbers, leeway, variance))
