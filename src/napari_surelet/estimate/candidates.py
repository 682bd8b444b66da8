"""Candidates for the PSF, each with its own error, and the score by which they compete.

A size is the logarithm of a FWHM, so an error of 0.1 is one of a tenth. A stack has two sizes, the
axial and the lateral one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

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
# Resolved objects are up to so much larger than the PSF, and two families' sizes differ by so much.
LARGER, INCOMPARABLE = 1.2, 0.07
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
    scatter: float = 1.0
    """Of the data about its family, over that of the noise."""


def agreed(measures: Sequence[Measure], limit: Floats | None = None) -> Measure:
    """The sizes that some measurements and the `limit` of the optics make likeliest.

    The errors have heavy tails. So a measurement that is far off is ignored if the others agree,
    and the error is large if none is clearly the better.
    """
    if len(measures) == 1 and limit is None:
        return measures[0]
    logs = np.zeros((len(measures[0].value), len(SIZES)))
    for (value, error), failing in zip(measures, FAILING, strict=False):
        density = _density(SIZES - value[:, None], error[:, None])
        logs += np.log((1 - failing) * density + failing * _density(SIZES - value[:, None], 1))
    if limit is not None:
        excess = SIZES - limit[:, None]
        logs += np.log(_density(excess / np.where(excess < 0, *WITHIN_OPTICS), 1))
    shares = np.exp(logs - np.max(logs, axis=1, keepdims=True)).cumsum(axis=1)
    low, middle, high = np.transpose([np.interp(QUANTILES, it / it[-1], SIZES) for it in shares])
    return Measure(middle, (high - low) / SPAN)


def best(first: Candidate, stars: Candidate | None) -> Candidate:
    """The one with the least expected squared error, which it then states.

    If the stars are points, both share the distance that their errors leave unexplained, the less
    certain one more. If they are objects, that distance and the error of the `first` are theirs.
    Stars that lose still draw the sizes their way, as far as they are points and certain.
    """
    if stars is None:
        return first
    apart = (difference(*stacked([first.psf.kernel(), stars.psf.kernel()])) / PER_WIDTH) ** 2
    points, own, other = are_points(stars, first), first.size.error**2, stars.size.error**2
    unexplained, share = np.maximum(apart - own - other, 0), other / (first.scatter * own + other)
    squares = {
        first: own + points * (1 - share) ** 2 * unexplained,
        stars: points * (other + share**2 * unexplained) + (1 - points) * (own + apart),
    }
    if squares[stars].sum() < squares[first].sum():
        return replace(stars, size=Measure(stars.size.value, np.sqrt(squares[stars])))
    pull = points * (1 - share)
    sizes = first.size.value + pull * (stars.size.value - first.size.value)
    return replace(first, size=Measure(sizes, np.sqrt(squares[first] - pull * own)))


def are_points(rival: Candidate, first: Candidate) -> float:
    """The probability that sources are points, and not objects that are larger than the PSF."""
    error = np.sqrt(rival.size.error**2 + first.size.error**2 + first.scatter * INCOMPARABLE**2)
    # An object widens the PSF in all directions, so the narrowest is compared. A rival that is
    # narrower needs no explanation.
    own, other = (np.log([*it.psf.fwhm[:-2], min(it.psf.fwhm[-2:])]) for it in (rival, first))
    density = _density(np.maximum(own - other, 0), error, LIGHT_TAILS)
    points = rival.trust * np.prod(density) ** (1 / len(error))
    return float(points / (points + (1 - rival.trust) / LARGER))


def _density(deviations: Floats, error: Floats | float, freedom: int = FREEDOM) -> Floats:
    """That of Student's t."""
    peak = special.poch(freedom / 2, 0.5) / (np.sqrt(freedom * np.pi) * error)
    return np.asarray(peak * (1 + (deviations / error) ** 2 / freedom) ** (-(freedom + 1) / 2))
