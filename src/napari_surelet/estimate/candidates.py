"""Candidates for the PSF, each with its own error, and the score by which they compete.

A size is the logarithm of a FWHM, so an error of 0.1 is one of a tenth. A stack has two sizes, the
axial and the lateral one.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np
from scipy import special

from napari_surelet.estimate.inspection.guess import FREEDOM, Measure
from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.model import PSF, stacked
from napari_surelet.psf.varying import difference

# The sizes among which the true one is sought.
SIZES = np.linspace(np.log(0.3), np.log(150), 2500)
# The quantiles of the true size that give its error. They see a second peak of a tenth.
QUANTILES, SPAN = (0.08, 0.5, 0.92), 2.8
# How often the spectrum and the network are far off, whatever errors they state.
FAILING = (0.2, 0.02)
# The optics set a limit: a real PSF is narrower by about the first share, or wider by the second.
WITHIN_OPTICS = (0.04, 0.22)
# The FWHM in pixels up to which a PSF passes the finest detail, and the error of that.
PASSING = (1.6, 0.12)
# Resolved objects are up to so much larger than the PSF, and two families' sizes differ by so much.
LARGER, INCOMPARABLE = 1.2, 0.07
# How often a spectrum shows the size of such objects in place of the PSF's.
FOOLED = 0.5
# Among points the other sources are seldom far off: their errors have so many degrees of freedom.
LIGHT_TAILS = 8
# A change of the width by some share changes the kernel by this times that share.
PER_WIDTH = 1.4


class Source(Enum):
    """Where a PSF comes from."""

    GIVEN = auto()
    SPECTRUM = auto()
    STARS = auto()
    OPTICS = auto()


@dataclass(frozen=True, eq=False)
class Candidate:
    """A PSF, with the sizes that it stands for and their errors."""

    source: Source
    psf: PSF
    size: Measure
    trust: float = 1.0
    """The probability, before any other evidence, that it measures the PSF and not the scene."""
    wings: float = 0.0
    """The error of its wings, as that of a size which would cost as much."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """The sizes that the spectrum and the network show, and the `limit` of the optics.

    The errors have heavy tails. So a measurement that is far off is ignored if the others agree,
    and the error is large if none is clearly the better.
    """

    spectrum: Measure
    network: Measure | None = None
    limit: Floats | None = None
    scatter: float = 1.0
    """Of the spectrum about its family, over that of the noise."""
    sharp: bool = False
    """Whether a plane's finest detail is scene, which a wide and smooth PSF would not pass."""

    @cached_property
    def size(self) -> Measure:
        """What they make likeliest."""
        if self.network is None and self.limit is None:
            return self.spectrum
        return _summary(self._prior * _likelihood(self.spectrum, FAILING[0]))

    def best(self, psf: PSF, stars: Candidate | None) -> Candidate:
        """Of a `psf` of that size and the stars, the one with the least expected squared error.

        Both share the distance that their errors leave unexplained, the less certain one more. The
        winner's sizes and errors allow for the chance that the stars are objects.
        """
        if stars is None:
            return Candidate(Source.SPECTRUM, psf, self.size)
        points, if_objects = self.are_points(stars, psf)
        apart = (difference(*stacked([psf.kernel(), stars.psf.kernel()])) / PER_WIDTH) ** 2
        own, other = self.size.error**2, stars.size.error**2
        share = other / (self.scatter * own + other)
        unexplained = np.maximum(apart - own - other - stars.wings**2, 0)
        own_square = own + (1 - share) ** 2 * unexplained
        stars_square = other + share**2 * unexplained
        if won := points > 0.5 and stars_square.sum() + stars.wings**2 < own_square.sum():
            value, error = stars.size.value, np.sqrt(stars_square)
        else:
            value = share * self.size.value + (1 - share) * stars.size.value
            error = np.sqrt(own_square - (1 - share) * own)
        if_points = _density(SIZES - value[:, None], error[:, None], LIGHT_TAILS)
        size = _summary(points * _normalised(if_points) + (1 - points) * if_objects)
        return replace(stars, size=size) if won else Candidate(Source.SPECTRUM, psf, size)

    def are_points(self, stars: Candidate, psf: PSF) -> tuple[float, Floats]:
        """The probability that sources are points, and that of each size if they are objects."""
        # An object widens the PSF in all directions, so the narrowest is compared.
        own, other = (np.log([*it.fwhm[:-2], min(it.fwhm[-2:])]) for it in (stars.psf, psf))
        seen = (self.size.value + own - other)[:, None]
        error = np.sqrt(stars.size.error**2 + self.scatter * INCOMPARABLE**2)[:, None]
        spectrum = _likelihood(self.spectrum, FAILING[0])
        points = self._prior * spectrum * _density(seen - SIZES, error, LIGHT_TAILS)
        shown, shown_error = (it[:, None] for it in self.spectrum)
        fooled = _density(seen - shown, np.hypot(error, shown_error))
        objects = self._prior * ((1 - FOOLED) * spectrum + FOOLED * fooled)
        # Objects are larger than the PSF, by two errors at the least.
        objects *= special.expit((seen - SIZES) / error - 2) / LARGER
        odds = np.prod(points.sum(axis=1) / objects.sum(axis=1)) ** (1 / len(seen)) * stars.trust
        return float(odds / (odds + 1 - stars.trust)), _normalised(objects)

    @cached_property
    def _prior(self) -> Floats:
        """The likelihood of each size by the network, the finest detail and the optics."""
        prior = _likelihood(self.network, FAILING[1]) if self.network else np.ones_like(SIZES)
        if self.sharp:
            prior *= FAILING[1] + special.expit((np.log(PASSING[0]) - SIZES) / PASSING[1])
        if self.limit is None:
            return prior
        excess = SIZES - self.limit[:, None]
        return prior * _density(excess / np.where(excess < 0, *WITHIN_OPTICS), 1)


def _likelihood(measure: Measure, failing: float) -> Floats:
    apart = SIZES - measure.value[:, None]
    return (1 - failing) * _density(apart, measure.error[:, None]) + failing * _density(apart, 1)


def _normalised(likelihood: Floats) -> Floats:
    return np.asarray(likelihood / likelihood.sum(axis=1, keepdims=True))


def _summary(likelihood: Floats) -> Measure:
    shares = _normalised(likelihood).cumsum(axis=1)
    low, middle, high = np.transpose([np.interp(QUANTILES, it, SIZES) for it in shares])
    return Measure(middle, (high - low) / SPAN)


def _density(deviations: Floats, error: Floats | float, freedom: int = FREEDOM) -> Floats:
    """That of Student's t."""
    peak = special.poch(freedom / 2, 0.5) / (np.sqrt(freedom * np.pi) * error)
    return np.asarray(peak * (1 + (deviations / error) ** 2 / freedom) ** (-(freedom + 1) / 2))
