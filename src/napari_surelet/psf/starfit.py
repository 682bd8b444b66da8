"""The PSF as a field's stars show it: a second opinion that owes nothing to the scene's spectrum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_surelet.arrays import Floats, Pixels
from napari_surelet.psf import moffat
from napari_surelet.psf.criteria import Fit
from napari_surelet.psf.ellipse import MAX_SHEAR, axes_of, stretched_squares
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.model import PSF
from napari_surelet.psf.search import kernel_transfer
from napari_surelet.psf.stars import ALIKE, Star, alike, find_stars
from napari_surelet.spectrum.fitting import solve

# Two sources are alike by chance too often.
FEWEST_STARS = 3
# A dozen stars fix the shape to a percent or two, and no more patches are searched once found.
ENOUGH_STARS = 12
# Of all compact sources, this share must be alike; among clumps and galaxies fewer are.
LEAST_SHARE = 0.25
# Sources narrower than the group show that it is resolved, if they are more than this share of it.
MOST_NARROWER = 0.35
# Sources wider than this multiple of the spectrum's PSF are objects, not points.
WIDEST_RATIO = 1.5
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
    """The profile common to `count` point sources."""

    psf: PSF
    count: int


def fit_stars(patches: Sequence[Pixels], fit: Fit) -> StarFit | None:
    """The PSF from point sources, if there are enough and the spectrum allows them to be points."""
    fwhm = fit.psf.fwhm
    if len(fwhm) == 1:
        return None
    sources: list[Star] = []
    for patch in patches:
        sources += find_stars(patch, fwhm)
        if len(stars := alike(sources)) >= ENOUGH_STARS:
            break
    if len(stars) < max(FEWEST_STARS, LEAST_SHARE * len(sources)):
        return None
    widths = np.median([star.fwhm for star in stars], axis=0)
    narrower = sum(np.mean(source.fwhm / widths) < 1 - 1.5 * ALIKE for source in sources)
    if narrower > MOST_NARROWER * len(stars) or np.mean(widths / fwhm) > WIDEST_RATIO:
        return None
    clearest = sorted(stars, key=lambda star: -star.contrast)[:ENOUGH_STARS]
    psf = _moffat(clearest, float(widths.mean())) if len(fwhm) == 2 else Gaussian(widths.tolist())
    return StarFit(psf, len(stars)) if _is_possible(psf, fit) else None


def _moffat(stars: Sequence[Star], fwhm: float) -> PSF:
    """The least-squares profile, each star with its own brightness and background."""
    grid = np.indices(stars[0].stamp.shape).reshape(2, -1)
    grid = grid - grid.max(axis=1, keepdims=True) // 2
    squares = stretched_squares(np.stack([grid - star.offset[:, None] for star in stars], axis=1))
    values = np.array(
        [s.stamp.ravel() * min(s.contrast, FULL_CONTRAST) / s.stamp.max() for s in stars]
    )
    values -= values.mean(axis=1, keepdims=True)

    def residuals(numbers: Floats) -> Floats:
        # Dividing distances by the ellipse is multiplying them by its inverse.
        shapes = moffat.profile(squares(-numbers), math.exp(numbers[3]))
        shapes -= shapes.mean(axis=1, keepdims=True)
        brightness = (shapes * values).sum(axis=1) / (shapes**2).sum(axis=1)
        return np.ravel(values - brightness[:, None] * shapes)

    start = np.array([math.log(fwhm), 0, 0, math.log(moffat.USUAL_BETA)])
    low, high = np.log(moffat.BETA_SEARCHED)
    lower = np.array([start[0] - 1, -MAX_SHEAR, -MAX_SHEAR, low])
    found = solve(residuals, start, lower, np.array([start[0] + 1, MAX_SHEAR, MAX_SHEAR, high]))
    (major, minor, angle), beta = axes_of(found), math.exp(found[3])
    if major < ROUND * minor:
        return moffat.Moffat([math.sqrt(major * minor)] * 2, beta)
    return moffat.EllipticalMoffat(major, minor, angle, beta)


def _is_possible(psf: PSF, fit: Fit) -> bool:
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
