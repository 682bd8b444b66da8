"""A varying PSF from stars or beads.

One image of a point is stretched and sheared as the sources' second moments show. What that leaves
of them, such as coma, is a polynomial over the field in each pixel, as in PSFEx (Bertin 2011).
"""

import math
from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np

from napari_surelet.estimate.candidates import PER_WIDTH
from napari_surelet.estimate.field.surface import (
    PER_TERM,
    Polynomials,
    Support,
    Surface,
    best_surface,
    lattice,
)
from napari_surelet.estimate.stars.candidate import PointSource
from napari_surelet.estimate.stars.cutouts import (
    FULL_CONTRAST,
    LEAST_MISFIT,
    NEIGHBOUR,
    offsets,
    weights_of,
)
from napari_surelet.estimate.stars.finding import Star, measured
from napari_surelet.estimate.stars.mean import CUT_OUT, as_kernel, remainder, significant
from napari_surelet.estimate.stars.profile import Profile
from napari_surelet.numerics.arrays import Floats, Region, Shape, central
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.psf.interpolation import between_pixels
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import VaryingPSF, on_grid

# The least change that is worth the time, as a share of the width. The restoration allows for an
# error of half as much either way.
CLEAR_CHANGE = Support(0.06)
# A source's shape scatters by the first share, and by the second over its contrast.
SCATTER, NOISE_SCATTER = 0.02, 1.0
# Coma is measured under a Gaussian this many times as wide as the source.
COMA_REACH = 1.5
# The most sources that the remainder is fitted to, its highest order and its most terms.
MOST_SOURCES, HIGHEST_ORDER, MOST_TERMS = 70, 3, 10
# By number of dimensions, how far the remainder reaches in FWHMs of the widest source.
REACH = {2: CUT_OUT, 3: 4.0}
# No aberration leaves more than this share of the peak within so many FWHMs, and beyond them the
# bound falls as the cube of the distance. More than that is a neighbour.
MOST_LEFT, FLARE = 0.25, 1.5
# The shares of that bound by which a pixel may depart from each fit in turn, besides its noise.
LEEWAYS = (0.6, 0.2, 0.06, 0.0)
# The most values in the kernels of all nodes, which a recipe has to hold.
MOST_VALUES = 2**22
# The share of the light that a kernel may leave out along each axis.
LEFT_OUT = 5e-4


def shapes_of(sources: Sequence[PointSource], wanted: Support) -> Surface | None:
    """How their shapes change, if they show what is `wanted`."""
    places = np.array([it.place for it in sources])
    scatter = np.hypot(SCATTER, [NOISE_SCATTER / it.star.contrast for it in sources])
    return best_surface(
        places,
        np.array([np.r_[_shape(it.star), _coma(it.star)] for it in sources]),
        scatter,
        wanted,
    )


def from_points(
    usual: PSF, sources: Sequence[PointSource], shapes: Surface, field: Region, extent: Shape
) -> VaryingPSF | None:
    """The PSFs over a field, from the image of a point anywhere in it, unless that is no point."""
    members = list(compress(sources, shapes.members))
    kernel, reach = usual.kernel(), np.array(members[0].star.stamp.shape) // 2
    stamp = central(np.pad(kernel, reach[:, None]), reach.tolist())
    if (own := measured(stamp, [0] * kernel.ndim, np.array(usual.fwhm))) is None:
        return None
    read = between_pixels(kernel)

    def profile(shape: Floats) -> Profile:
        matrix = _stretch(_shape(own)) @ _stretch(-shape[: -kernel.ndim])
        return lambda at: read(np.tensordot(matrix, at, 1))

    widths = np.max([it.star.fwhm for it in members], axis=0) / own.fwhm * usual.fwhm
    near = np.ceil(REACH[kernel.ndim] * np.maximum(widths, 2)).astype(int)
    rest = _remainder(_spread_out(members), shapes, profile, near, usual.fwhm)
    whole = np.maximum(np.array(kernel.shape) // 2, near)
    nodes = shapes.nodes(field, MOST_VALUES // int(np.prod(2 * whole + 1)))

    def local(shape: Floats, more: Floats) -> Measured:
        light = profile(shape)(offsets(whole)) + np.pad(more, (whole - near)[:, None])
        return Measured.from_kernel(
            as_kernel(_trimmed(light.clip(0))), getattr(usual, "pixel_size", None)
        )

    places = lattice(nodes)
    return on_grid(nodes, list(map(local, shapes(places), rest(places))), extent)


def _trimmed(kernel: Floats) -> Floats:
    """Without the margins that hold next to no light. A stack's time grows with the reach."""
    reaches = []
    for axis, size in enumerate(kernel.shape):
        profile = np.moveaxis(kernel, axis, 0).reshape(size, -1).sum(axis=1)
        inside = np.bincount(abs(np.arange(size) - size // 2), profile).cumsum()
        reaches.append(int(np.searchsorted(inside, (1 - LEFT_OUT) * inside[-1])))
    return central(kernel, reaches)


def _remainder(
    sources: Sequence[PointSource],
    shapes: Surface,
    profile: Callable[[Floats], Profile],
    reach: Floats,
    fwhm: Sequence[float],
) -> Callable[[Floats], Floats]:
    """For some places, what the stretched image leaves of the sources, where that counts."""
    places, axes = np.array([it.place for it in sources]), shapes.polynomials.axes
    grid = offsets(reach)
    radius = REACH[len(reach)] * np.linalg.norm(np.moveaxis(grid, 0, -1) / reach, axis=-1)
    bound = MOST_LEFT * (FLARE / np.maximum(radius, FLARE)) ** 3
    profiles = list(map(profile, shapes(places)))
    pairs = [
        remainder(it.star, it.patch, own, grid, radius)
        for it, own in zip(sources, profiles, strict=True)
    ]
    rests = np.array([rest.ravel() for rest, _ in pairs])
    noises, base = np.array([[noise] for _, noise in pairs]), profiles[0](grid).ravel()
    most = min(len(sources) // PER_TERM, MOST_TERMS)
    order = max(n for n in range(HIGHEST_ORDER + 1) if math.comb(len(axes) + n, n) <= most)
    polynomials = Polynomials.over(places, axes, order)
    terms, values = polynomials(places), np.nan_to_num(rests)
    products = (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)
    precision = weights_of(noises)
    # A pixel that few sources show keeps to the stretched image.
    ridge = 0.01 * precision.mean() * np.eye(terms.shape[1])

    def solved(half: slice) -> Floats:
        fitted = np.zeros_like(values[half])
        for share in LEEWAYS:
            scatter = noises[half] + LEAST_MISFIT * abs(base + fitted)
            near = abs(rests[half] - fitted) <= NEIGHBOUR * scatter + share * bound.ravel()
            weights = precision[half] * near
            normal = (weights.T @ products[half]).reshape(-1, *ridge.shape) + ridge
            pull = (weights * values[half]).T @ terms[half]
            coefficients = np.linalg.solve(normal, pull[..., None]).T[0]
            fitted = terms[half] @ coefficients
        return np.asarray(coefficients)

    # A source's neighbour shows in one half alone, and would give the PSF light that it has not.
    one, other = (solved(slice(first, None, 2)) for first in (0, 1))
    pairs_of_terms = np.stack([one + other, one - other], axis=1) / 2
    kept = [significant(it.reshape(2, *radius.shape), fwhm) for it in pairs_of_terms]
    images = np.array(kept) * np.clip(REACH[len(reach)] - radius, 0, 1)
    return lambda at: np.tensordot(polynomials(at), images, 1).clip(-bound, bound)


def _spread_out(sources: Sequence[PointSource]) -> list[PointSource]:
    """Clear sources from all over the field: each in turn is clear and far from those before."""
    places = np.array([it.place for it in sources])
    worth = np.minimum([it.star.contrast for it in sources], FULL_CONTRAST)
    nearest, chosen = np.full(len(sources), np.ptp(places) + 1), []
    for _ in range(min(len(sources), MOST_SOURCES)):
        chosen.append(int(np.argmax(worth * nearest)))
        nearest = np.minimum(nearest, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return [sources[at] for at in chosen]


def _shape(star: Star) -> Floats:
    """The logarithm of the matrix that stretches a round point to it, scaled to its mean width."""
    powers, axes = np.linalg.eigh(star.covariance)
    return np.ravel((axes * np.log(powers) / 2) @ axes.T) / math.sqrt(len(powers))


def _coma(star: Star) -> Floats:
    """Along each axis, how lopsided it is, as the change of width that would alter it as much."""
    grid = offsets(np.array(star.stamp.shape) // 2).reshape(star.stamp.ndim, -1).T
    apart = (grid - star.offset) * FWHM_PER_SIGMA / (COMA_REACH * star.fwhm)
    squares = np.sum(apart**2, axis=1)
    lobes = apart.T * squares * np.exp(-squares / 2)
    lobes /= np.linalg.norm(lobes, axis=1, keepdims=True)
    return np.asarray(lobes @ star.stamp.ravel() / (PER_WIDTH * np.linalg.norm(star.stamp)))


def _stretch(shape: Floats) -> Floats:
    """The matrix of which `shape` is that logarithm."""
    ndim = math.isqrt(len(shape))
    logarithms, axes = np.linalg.eigh(shape.reshape(ndim, ndim) * math.sqrt(ndim))
    return np.asarray((axes * np.exp(logarithms)) @ axes.T)
