"""Point sources in an image or a stack: stars, or beads."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_surelet.numerics import boxes
from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Shape
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.numerics.gaussian import taps
from napari_surelet.numerics.progress import checkpoint
from napari_surelet.numerics.separable import correlated_mirrored

# In FWHMs, how far a stamp extends by default. A Moffat with beta 3 has 0.2 % of its peak there.
STAMP_REACH = 2.5
# In FWHMs, the radius within which a star has no bad pixel.
CORE = 0.8
# A peak counts from this many standard deviations of the filtered image.
LEAST_HEIGHT = 8.0
# A neighbour within a stamp spoils it from this share of the star's height.
NEIGHBOUR_SHARE = 0.1
# The scatter along a stamp's edge is below this share of the peak; a filament's is not.
ROUGHEST_EDGE = 0.08
# In pixels. A peak narrower along any axis is a hot pixel or a cosmic ray.
NARROWEST_STAR = 1.2
# The brightest peaks that are examined; more add nothing to a PSF.
MOST_PEAKS = 200
# Steps of the adaptive moments, each of which at least halves their error.
MOMENT_STEPS = 12
# The moments have settled when a step changes them by less than this share.
SETTLED = 2e-3
# Stars whose widths are within this share of a common one may be images of the same PSF.
ALIKE = 0.1
# The standard deviation of a normal variable over its median absolute deviation.
SIGMA_PER_MAD = 1.4826


@dataclass(frozen=True, eq=False)
class Star:
    """A compact, isolated source."""

    stamp: Floats
    """The pixels around it, odd-sized, less a plane fitted to their edge."""
    position: tuple[int, ...]
    """The index in the image of the stamp's middle pixel."""
    offset: Floats
    """From that pixel to the source's centre, in pixels along each axis."""
    covariance: Floats
    """That of the best-fitting Gaussian, in square pixels."""
    contrast: float
    """Its peak over the scatter along the stamp's edge."""

    @property
    def fwhm(self) -> Floats:
        """The best-fitting Gaussian's width along each axis, in pixels."""
        return np.asarray(FWHM_PER_SIGMA * np.sqrt(np.diag(self.covariance)))


class PointSource(NamedTuple):
    """A source, the patch that it lies in, and its place in the image."""

    star: Star
    patch: Pixels
    place: Floats


def find_stars(
    image: Pixels,
    fwhm: Sequence[float],
    reach: Sequence[int] = (),
    most: int = MOST_PEAKS,
    neighbour_share: float = NEIGHBOUR_SHARE,
    stride: int = 1,
) -> list[Star]:
    """The isolated, compact sources of an image, brightest first.

    NaN marks missing and saturated pixels, and no core has one. `fwhm` is the expected width, to
    within a factor of about 1.5. A stamp extends `reach` pixels from its middle, and a source
    nearer to the border is left out. The search ends with `most` sources. After half as many
    peaks it first takes one in each `stride`, so that it reaches faint ones too.
    """
    checkpoint()
    margin = np.array(reach or [math.ceil(STAMP_REACH * width) + 1 for width in fwhm])
    if (2 * margin >= image.shape).any() or not np.isfinite(image).any():
        return []
    places, heights = _peaks(image, np.array(fwhm))
    stars = []
    ranks = np.arange(min(len(places), MOST_PEAKS))
    ranks = np.argsort((ranks > most / 2) & (ranks % stride > 0), kind="stable")
    ranks = ranks[((places[ranks] >= margin) & (places[ranks] + margin < image.shape)).all(axis=1)]
    for place, height in zip(places[ranks], heights[ranks], strict=True):
        rivals = places[: np.searchsorted(-heights, -neighbour_share * height, "right")]
        if (abs(rivals - place) <= margin).all(axis=1).sum() > 1:
            continue
        stamp = _mended(image[tuple(map(slice, place - margin, place + margin + 1))], fwhm)
        if np.isfinite(stamp).all() and (star := measured(stamp, place.tolist(), np.array(fwhm))):
            stars.append(star)
            if len(stars) == most:
                break
    return stars


def alike(stars: Sequence[Star]) -> list[Star]:
    """The narrowest large group of stars with one width. Galaxies and clumps are wider."""
    if not stars:
        return []
    widths = np.log([star.fwhm for star in stars])
    near = abs(widths[:, None] - widths).max(axis=2) < ALIKE
    sizes = near.sum(axis=1)
    large = np.flatnonzero(sizes > sizes.max() / 2)
    narrowest = large[widths[large].sum(axis=1).argmin()]
    centre = np.median(widths[near[narrowest]], axis=0)
    members = (abs(widths - centre) < ALIKE).all(axis=1)
    return [star for star, member in zip(stars, members, strict=True) if member]


def _mended(pixels: Pixels, fwhm: Sequence[float]) -> Floats:
    """A stamp whose bad pixels are the mean of their neighbours, unless any lies in its core."""
    stamp, bad = pixels.astype(np.float64), np.isnan(pixels)
    if not bad.any():
        return stamp
    apart = (np.argwhere(bad) - np.array(stamp.shape) // 2) / np.add(fwhm, 1)
    if np.linalg.norm(apart, axis=1).min() < CORE:
        return stamp
    sums, shares = (ndimage.uniform_filter(it, 3) for it in (np.nan_to_num(stamp), 1.0 - bad))
    np.divide(sums, shares, out=stamp, where=bad & (shares > 0.5))
    return stamp


def _peaks(image: Pixels, fwhm: Floats) -> tuple[np.ndarray, Floats]:
    """The indices and heights of significant maxima at the scale of `fwhm`, highest first."""
    known = np.isfinite(image)
    some = np.flatnonzero(known)[:: image.size // 10_000 + 1]
    light = np.where(known, image - np.median(image.take(some)), np.float32(0))
    smooth = correlated_mirrored(light, [taps(FWHM_PER_SIGMA * width / 3) for width in fwhm])
    smooth = smooth - correlated_mirrored(smooth, [boxes.taps(math.ceil(1.5 * it)) for it in fwhm])
    sample = smooth.take(some)
    noise = SIGMA_PER_MAD * np.median(abs(sample - np.median(sample)))
    least = max(LEAST_HEIGHT * noise, 1e-4 * smooth.max())
    # A peak is higher than the neighbours before it, so of two equal ones only the first counts.
    places = np.transpose(np.unravel_index(np.flatnonzero(smooth > least), smooth.shape))
    places = places[places.all(axis=1)]
    ends = np.subtract(smooth.shape, 1)
    for step in itertools.product((0, -1, 1), repeat=image.ndim):
        own, beside = (smooth[*np.minimum(it, ends).T] for it in (places, places + step))
        places = places[own > beside if step < (0,) * image.ndim else own >= beside]
    places = places[np.argsort(-smooth[*places.T], kind="stable")]
    return places, smooth[tuple(places.T)].astype(np.float64)


def measured(stamp: Floats, position: list[int], fwhm: Floats) -> Star | None:
    """The star in a stamp, or None if what is there is not compact or not resolved."""
    reach, (plane, edge, fitting) = np.array(stamp.shape) // 2, _plane_terms(stamp.shape)
    grid, values = plane[1:], stamp.ravel() - fitting @ stamp.take(edge) @ plane
    peak, scatter = values.max(), math.sqrt(values[edge] @ values[edge] / len(edge))
    if not scatter < ROUGHEST_EDGE * peak:
        return None
    # Moments under a Gaussian weight: when the weight matches the source, they are half its own.
    offset, covariance = np.zeros(stamp.ndim), np.diag((fwhm / FWHM_PER_SIGMA) ** 2)
    for _ in range(MOMENT_STEPS):
        apart = grid - offset[:, None]
        weighted = values * np.exp(-0.5 * (np.linalg.inv(covariance) @ apart * apart).sum(axis=0))
        if not weighted.sum() > 0:
            return None
        weighted /= weighted.sum()
        shift = apart @ weighted
        offset = offset + 2 * shift
        last, covariance = covariance, 2 * ((apart * weighted) @ apart.T - np.outer(shift, shift))
        if np.linalg.eigvalsh(covariance)[0] < (NARROWEST_STAR / FWHM_PER_SIGMA) ** 2:
            return None
        if abs(covariance - last).max() < SETTLED * last.max():
            break
    contrast = float(peak / max(scatter, 1e-6 * peak))
    star = Star(values.reshape(stamp.shape), tuple(position), offset, covariance, contrast)
    return star if (star.fwhm < reach).all() and (abs(offset) < 1 + fwhm / 4).all() else None


@lru_cache(maxsize=8)
def _plane_terms(shape: Shape) -> tuple[Floats, Indices, Floats]:
    """The terms of a plane over a stamp, the stamp's edge, and what fits them to that."""
    reach = np.array(shape)[:, None] // 2
    grid = np.indices(shape).reshape(len(shape), -1) - reach
    plane = np.vstack([np.ones(grid.shape[1]), grid])
    rim = plane[:, edge := np.flatnonzero((abs(grid) == reach).any(axis=0))]
    # The terms are orthogonal along the edge of a box.
    return plane, edge, rim / np.maximum((rim**2).sum(axis=1, keepdims=True), 1)
