"""A varying PSF from stars or beads.

One image of a point is stretched and sheared as the sources' second moments show. What that leaves
of the nearest ones, such as coma, is added.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from napari_surelet.estimate.candidates import PER_WIDTH
from napari_surelet.estimate.field.surface import Support, Surface, best_surface, lattice, size
from napari_surelet.estimate.stars.cutouts import offsets
from napari_surelet.estimate.stars.finding import PointSource, Star, measured
from napari_surelet.estimate.stars.mean import Remainders, as_kernel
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
# The remainder at a place is the mean of so many sources, and has the trend of so many.
NEAREST, AROUND = 8, 24
# No aberration leaves more than this share of the peak. More is a neighbour.
MOST_LEFT = 0.25
# In FWHMs, where it ends. Beyond, so few sources cannot tell their own light from faint neighbours.
DEPARTURE = 3.0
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
    places, axes = np.array([it.place for it in members]), list(shapes.polynomials.axes)
    rests = Remainders.of(members, list(map(profile, shapes(places))), widths)
    # Faint wings show only in the mean of all, so each place adds no more than its departure.
    common = rests.averaged(usual.fwhm).mean
    rests = replace(rests, images=rests.images - common, base=rests.base + common)
    whole = np.maximum(np.array(kernel.shape) // 2, rests.reach)
    nodes = shapes.nodes(field, MOST_VALUES // int(np.prod(2 * whole + 1)))

    def local(place: Floats, shape: Floats) -> Measured:
        departure = _nearest(rests, (place - places)[:, axes]).averaged(usual.fwhm).mean
        rest = common + departure * np.clip(DEPARTURE - rests.radius, 0, 1)
        light = profile(shape)(offsets(whole)) + np.pad(rest, (whole - rests.reach)[:, None])
        sizes = getattr(usual, "pixel_size", None)
        return Measured.from_kernel(as_kernel(_trimmed(light.clip(0))), sizes)

    return on_grid(nodes, list(map(local, lattice(nodes), shapes(lattice(nodes)))), extent)


def _nearest(rests: Remainders, away: Floats) -> Remainders:
    """Those that are least far `away`, carried here along their trend.

    The sources near a corner all lie to one side, so their plain mean would have too little coma.
    """
    order = np.argsort(size(away))
    images = rests.images[near := order[:NEAREST]]
    # Each half has its own trend, so that their difference shows the noise of that too.
    for first in (0, 1):
        around = order[first:AROUND:2]
        trend = np.linalg.pinv(away[around] - away[around].mean(axis=0), 0.1)
        bounded = np.nan_to_num(rests.images[around]).clip(-MOST_LEFT, MOST_LEFT)
        images[first::2] -= np.tensordot(away[near[first::2]] @ trend, bounded, 1)
    return replace(rests, images=images, noises=rests.noises[near])


def _trimmed(kernel: Floats) -> Floats:
    """Without the margins that hold next to no light. A stack's time grows with the reach."""
    reaches = []
    for axis, side in enumerate(kernel.shape):
        profile = np.moveaxis(kernel, axis, 0).reshape(side, -1).sum(axis=1)
        inside = np.bincount(abs(np.arange(side) - side // 2), profile).cumsum()
        reaches.append(int(np.searchsorted(inside, (1 - LEFT_OUT) * inside[-1])))
    return central(kernel, reaches)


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
