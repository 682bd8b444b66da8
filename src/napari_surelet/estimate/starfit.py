"""The PSF fitted to a field's stars, which is independent of the scene's spectrum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_surelet.arrays import Floats, Pixels
from napari_surelet.estimate.criteria import SpectrumFit
from napari_surelet.estimate.spectrum.fitting import LIKELIHOOD_TOLERANCE, solve
from napari_surelet.estimate.stars import ALIKE, Star, alike, find_stars
from napari_surelet.psf import moffat
from napari_surelet.psf.ellipse import MAX_SHEAR, axes_of, stretched_squares
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import kernel_transfer

# Two sources are alike by chance too often.
FEWEST_STARS = 3
# A dozen stars fix the shape to a percent or two. They are chosen among this many sources.
ENOUGH_STARS, ENOUGH_SOURCES = 12, 40
# Stars confirm a PSF whose width, in any direction, is within this share of theirs. The spectrum's
# shape is then kept, since it fits the finest detail, where an error rings.
CONFIRMED = 0.11
# The contrast that a group needs, and half of it if all sources belong. Craters, cell walls and
# galaxies form groups too, of a third of the sources and with contrasts of 15 to 35.
CLEAR_CONTRAST = 55.0
# The largest beta of a star's profile, which is then a Gaussian to within a percent.
LIGHTEST_WINGS = 50.0
# Of all compact sources, this share must be alike; among clumps and galaxies fewer are.
LEAST_SHARE = 0.25
# Sources narrower than the group show that it is resolved, if they are more than this share of it.
MOST_NARROWER = 0.35
# Sources wider than this multiple of the spectrum's PSF are objects, not points.
WIDEST_RATIO = 1.7
# An axis ratio below this is taken as round.
ROUND = 1.08
# Above this contrast a star's weight stops growing, as its own photons and the model limit it.
FULL_CONTRAST = 100.0
# Two bands of squared OTF, high and low, between which the implied scene is compared.
HIGH_BAND, LOW_BAND = (0.2, 0.6), (0.005, 0.05)
# No scene gains power with frequency; this factor allows for error.
MOST_GAIN = 2.0


@dataclass(frozen=True)
class StarFit:
    """The profile of a field's point sources, compared with the PSF that its spectrum gave."""

    psf: PSF
    """Their common profile."""
    count: int
    """How many were compared."""
    widening: float
    """The logarithm of their width over that of the spectrum's PSF."""
    confirms: bool
    """Whether they have the width and elongation of the spectrum's PSF."""
    clear: bool
    """Whether they are too bright, or too much alike, to be chance features of a scene."""
    points: bool
    """False if the image holds finer detail than their profile would pass."""


def fit_stars(patches: Sequence[Pixels], fit: SpectrumFit, proposed: PSF) -> StarFit | None:
    """Compare the PSF that `fit` proposes with the compact sources, if enough are alike."""
    fwhm = proposed.fwhm
    stars, share = _alike_sources(patches, fwhm) if len(fwhm) > 1 else ([], 0.0)
    if not stars:
        return None
    widths = np.median([star.fwhm for star in stars], axis=0)
    if len(fwhm) == 2:
        seen = _fit_moffat(stars, float(widths.mean()))
        # A Moffat fitted to another profile has another FWHM, so both are measured the same way.
        expected = _fit_moffat([_as_star(proposed, stars[0])], float(np.mean(fwhm)))
        psf, (widening, *shear, _) = _moffat(seen), seen - expected
        difference = abs(widening) + math.hypot(*shear)
    else:
        psf, ratios = Gaussian(widths.tolist()), np.log(widths / fwhm)
        widening, difference = ratios.mean(), abs(ratios).max()
    contrast = np.median([star.contrast for star in stars])
    clear = contrast >= CLEAR_CONTRAST * (1 - share / 2)
    points = np.mean(widths / fwhm) < WIDEST_RATIO and _is_possible(psf, fit)
    confirms = bool(difference < CONFIRMED)
    return StarFit(psf, len(stars), float(widening), confirms, bool(clear), bool(points))


def _alike_sources(patches: Sequence[Pixels], fwhm: Sequence[float]) -> tuple[list[Star], float]:
    """The clearest of a group of alike sources, and that group's share of all sources."""
    sources: list[Star] = []
    for patch in patches:
        sources += find_stars(patch, fwhm, most=ENOUGH_SOURCES - len(sources))
        if len(sources) == ENOUGH_SOURCES:
            break
    stars = alike(sources)
    if len(stars) < max(FEWEST_STARS, LEAST_SHARE * len(sources)):
        return [], 0.0
    widths = np.median([star.fwhm for star in stars], axis=0)
    narrower = sum(np.mean(source.fwhm / widths) < 1 - 1.5 * ALIKE for source in sources)
    if narrower > MOST_NARROWER * len(stars):
        return [], 0.0
    return sorted(stars, key=lambda star: -star.contrast)[:ENOUGH_STARS], len(stars) / len(sources)


def _as_star(psf: PSF, like: Star) -> Star:
    """The PSF as a noise-free source, in a stamp of the same size."""
    reach = np.array(like.stamp.shape) // 2
    kernel = np.pad(psf.kernel(), reach[:, None])
    middle = np.array(kernel.shape) // 2
    stamp = kernel[tuple(map(slice, middle - reach, middle + reach + 1))]
    return replace(like, stamp=stamp, offset=np.zeros(2))


def _fit_moffat(stars: Sequence[Star], fwhm: float) -> Floats:
    """The numbers of an ellipse and log beta, each star with its own brightness and background."""
    grid = np.indices(stars[0].stamp.shape).reshape(2, -1)
    grid = grid - grid.max(axis=1, keepdims=True) // 2
    squares = stretched_squares(np.stack([grid - star.offset[:, None] for star in stars], axis=1))
    weighted = (s.stamp.ravel() * min(s.contrast, FULL_CONTRAST) / s.stamp.max() for s in stars)
    values = np.array(list(weighted))
    values -= values.mean(axis=1, keepdims=True)

    def residuals(numbers: Floats) -> Floats:
        # Dividing distances by the ellipse is multiplying them by its inverse.
        shapes = moffat.profile(squares(-numbers), math.exp(numbers[3]))
        shapes -= shapes.mean(axis=1, keepdims=True)
        brightness = (shapes * values).sum(axis=1) / (shapes**2).sum(axis=1)
        return np.ravel(values - brightness[:, None] * shapes)

    start = np.array([math.log(fwhm), 0, 0, math.log(moffat.USUAL_BETA)])
    lower = np.array([start[0] - 1, -MAX_SHEAR, -MAX_SHEAR, math.log(moffat.BETA_SEARCHED[0])])
    upper = np.array([start[0] + 1, MAX_SHEAR, MAX_SHEAR, math.log(LIGHTEST_WINGS)])
    return solve(residuals, start, lower, upper, tolerance=LIKELIHOOD_TOLERANCE)


def _moffat(numbers: Floats) -> PSF:
    (major, minor, angle), beta = axes_of(numbers), math.exp(numbers[3])
    if major < ROUND * minor:
        return moffat.Moffat([math.sqrt(major * minor)] * 2, beta)
    return moffat.EllipticalMoffat(major, minor, angle, beta)


def _is_possible(psf: PSF, fit: SpectrumFit) -> bool:
    """Whether the image holds no more fine detail than this PSF could have let through."""
    bins = fit.model.bins
    transfer = kernel_transfer(psf.kernel(), bins.frequencies)
    levels = []
    for low, high in (HIGH_BAND, LOW_BAND):
        counts = bins.counts * ((transfer > low) & (transfer < high))
        if not counts.any():
            return True
        levels.append(counts @ (bins.power - fit.noise) / (counts @ transfer))
    return bool(levels[1] < MOST_GAIN * levels[0])
