"""The wings of the seeing, from the halo around a planet or the Moon.

A spectrum cannot tell wings from a darkened limb. But the sky beside the limb is empty, so the
right wings are those whose removal leaves it flat.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage, optimize

from napari_surelet.estimate.inspection.guess import Guess
from napari_surelet.estimate.spectrum.gaps import close_gaps
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Response, Shape
from napari_surelet.psf.moffat import EllipticalMoffat, Moffat
from napari_surelet.psf.parametric import changed

# The rings of an Airy pattern would pass for wings, so the network must allow a Moffat so much.
SEEING = 0.2
# The limb lies at this share of the body's brightness, and the sky at this quantile of the pixels.
LIMB, SKY = 0.15, 0.1
# A body has an area of so many squared FWHMs, and this share of all that is as bright.
LEAST_AREA, ALONE = 60.0, 0.9
# In FWHMs from the limb, the edges of the rings in which the sky is measured.
RINGS = np.arange(2, 7.1, 0.5)
# The PSF is exchanged for a Gaussian that is so many times as wide, which amplifies nothing.
COMPACT = 1.2
BETAS = (1.5, 12.0)
# A halo is the seeing's if wings leave no more than this share of it. A galaxy's is not.
MOST_LEFT = 0.35


@dataclass(frozen=True, eq=False)
class Limb:
    """A patch that shows one large body on a dark sky."""

    transform: Response
    shape: Shape
    """Of the patch with a margin."""
    rings: list[Indices]
    """The flat indices of the sky at each distance."""

    @classmethod
    def with_halo(cls, patch: Pixels, guess: Guess | None) -> Self | None:
        """None unless the patch has such a body, with a halo that a Moffat explains."""
        if guess is None or guess.odds.get("moffat", 0) < SEEING:
            return None
        fwhm = math.exp(guess.size("moffat").value[0])
        coarse = patch[::2, ::2]
        sky, bright = np.nanquantile(coarse, [SKY, 0.99])
        labels, _ = ndimage.label(coarse > sky + LIMB * (bright - sky))
        areas = 4 * np.bincount(labels.ravel(), minlength=2)[1:]
        if areas.max() < max(LEAST_AREA * fwhm**2, ALONE * areas.sum()):
            return None
        filled = close_gaps(patch, np.isnan(patch))
        body = np.kron(labels == 1 + areas.argmax(), np.ones((2, 2), bool))
        away = ndimage.distance_transform_edt(~body[: len(patch), : patch.shape[1]]) / fwhm
        margin = math.ceil(RINGS[-1] * fwhm)
        numbers = np.pad(np.digitize(away, RINGS), margin)
        rings = [np.flatnonzero(numbers == number) for number in range(1, len(RINGS))]
        # The light of a body with a wide gap, as where it saturates, is not known.
        if not all(map(len, rings)) or not filled.detail.all():
            return None
        limb = cls(fourier.forward(np.pad(filled.pixels, margin, "edge")), numbers.shape, rings)
        left = limb.halo(limb.with_wings(Moffat(fwhm)))
        return limb if left < MOST_LEFT * limb.halo(Moffat(fwhm, BETAS[1])) else None

    def with_wings(self, psf: Moffat | EllipticalMoffat) -> Moffat | EllipticalMoffat:
        """With the beta that leaves the least halo."""
        best = optimize.minimize_scalar(
            lambda it: self.halo(changed(psf, beta=math.exp(it))),
            bounds=np.log(BETAS),
            options={"xatol": 0.01},
        )
        return changed(psf, beta=math.exp(best.x))

    def halo(self, psf: Moffat | EllipticalMoffat) -> float:
        """How far the rings differ once these wings are removed."""
        sigmas: Floats = np.full(2, COMPACT * max(psf.fwhm) / fourier.FWHM_PER_SIGMA)
        otf = fourier.transfer(psf.kernel(), self.shape).real.clip(1e-3)
        exchange = np.divide(fourier.gaussian(sigmas, self.shape), otf, dtype=np.float32)
        compact = fourier.inverse(self.transform * exchange, self.shape)
        return float(np.std([np.median(compact.take(ring)) for ring in self.rings]))
