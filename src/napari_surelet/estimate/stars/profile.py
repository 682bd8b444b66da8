"""The Moffat or jinc profile that fits some stars, whatever lies beside them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from napari_surelet.estimate.spectrum.fitting import LIKELIHOOD_TOLERANCE, cost, solve
from napari_surelet.estimate.stars.finding import SIGMA_PER_MAD, Star
from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf import jinc, moffat
from napari_surelet.psf.anisotropic import MAX_SHEAR, axes_of, stretched_squares
from napari_surelet.psf.model import PSF

# The largest beta of a star's profile, which is then a Gaussian to within a percent.
LIGHTEST_WINGS = 100.0
# An axis ratio below this is taken as round.
ROUND = 1.04
# Beyond its noise, a pixel differs from the profile by these shares of its own light and the peak.
MISFIT, LEAST_MISFIT = 0.03, 1e-3
# A pixel that is so many standard deviations off has half its weight, in so many rounds of fitting.
HALVED, ROUNDS = 2.0, 3

Profile = Callable[[Floats], Floats]
"""The brightness relative to the peak, at offsets of shape (ndim, ...) in pixels."""


class Stamps:
    """Stars in rows of pixels. Each has its own brightness, and lies on its own slope."""

    def __init__(self, stars: Sequence[Star]) -> None:
        grid = np.indices(stars[0].stamp.shape).reshape(2, -1)
        grid = grid - grid.max(axis=1, keepdims=True) // 2
        self.offsets = np.stack([grid - star.offset[:, None] for star in stars], axis=1)
        self.values = np.array([star.stamp.ravel() / star.stamp.max() for star in stars])
        self.plane = np.column_stack([np.ones(grid.shape[1]), *grid])
        self._weigh(np.array([[min(star.contrast, 1 / MISFIT)] for star in stars]))

    def residuals(self, profile: Profile) -> Floats:
        """In standard deviations."""
        shapes = self._levelled(profile(self.offsets))
        brightness = np.vecdot(shapes, self.light) / np.vecdot(shapes, shapes)
        return np.ravel(self.light - brightness[:, None] * shapes)

    def reweigh(self, profile: Profile) -> None:
        """By the noise that this profile leaves, and against pixels far off it."""
        left = self.residuals(profile).reshape(self.values.shape) / self.weights
        noise = SIGMA_PER_MAD * np.median(abs(left), axis=1, keepdims=True)
        variance = noise**2 + (MISFIT * profile(self.offsets)) ** 2 + LEAST_MISFIT**2
        self._weigh((variance + (left / HALVED) ** 2) ** -0.5)

    def _weigh(self, weights: Floats) -> None:
        self.weights, self.slopes = weights, np.linalg.qr(weights[..., None] * self.plane)[0]
        self.light = self._levelled(self.values)

    def _levelled(self, rows: Floats) -> Floats:
        weighted = (self.weights * rows)[..., None]
        return np.asarray(weighted - self.slopes @ (self.slopes.mT @ weighted))[..., 0]


def fitted(stars: Sequence[Star]) -> tuple[PSF, Profile]:
    """The better of a Moffat and a jinc."""
    stamps, size = Stamps(stars), math.log(np.median([star.fwhm for star in stars]))
    start = np.array([size, 0, 0, math.log(moffat.USUAL_BETA)])
    lower = np.array([size - 1, -MAX_SHEAR, -MAX_SHEAR, math.log(moffat.BETA_SEARCHED[0])])
    upper = np.array([size + 1, MAX_SHEAR, MAX_SHEAR, math.log(LIGHTEST_WINGS)])

    def best(family: Callable[[Floats], Profile], first: Floats, free: slice) -> Floats:
        ends = lower, upper, free, None, LIKELIHOOD_TOLERANCE
        return solve(lambda numbers: stamps.residuals(family(numbers)), first, *ends)

    seeing = airy = start
    for _ in range(ROUNDS):
        seeing, airy = best(_moffat, seeing, slice(None)), best(_jinc, airy, slice(1))
        profiles = [_jinc(airy), _moffat(seeing)]
        stamps.reweigh(better := min(profiles, key=lambda it: cost(stamps.residuals(it))))
    if better is profiles[0]:
        return jinc.Jinc([math.exp(airy[0])] * 2), better
    (major, minor, angle), beta = axes_of(seeing), min(math.exp(seeing[3]), LIGHTEST_WINGS)
    if major < ROUND * minor:
        return moffat.Moffat([math.exp(seeing[0])] * 2, beta), _moffat(seeing * [1, 0, 0, 1])
    return moffat.EllipticalMoffat(major, minor, angle, beta), _moffat(seeing)


def _moffat(numbers: Floats) -> Profile:
    # Dividing distances by the ellipse is multiplying them by its inverse.
    return lambda at: moffat.profile(stretched_squares(at)(-numbers), math.exp(numbers[3]))


def _jinc(numbers: Floats) -> Profile:
    return lambda at: jinc.profile(np.hypot(*at) / math.exp(numbers[0]))
