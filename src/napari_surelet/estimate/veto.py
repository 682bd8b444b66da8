"""Blur-SURE with the restorer as its processing, which bounds a PSF's width from above.

A filter can undo any blur, and so fits the data with any PSF. The network cannot: it draws no dark
rings, so under too wide a PSF its result, blurred again, misses the image's finest detail. The risk
of that prediction is compared with the risk under a narrower PSF, as a share of the detail.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import islice

import numpy as np
from scipy import ndimage

from napari_surelet.estimate.misfit import Misfit, Plane
from napari_surelet.imaging.blur import Blur
from napari_surelet.noise import Noise
from napari_surelet.numerics.arrays import Floats, Pixels, Shape, central
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.interpolation import resampled
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF, normalised
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.plane.binning import LEAST_WIDTH, Binning

# A PSF fails if it misses the first share of the detail, and the bound is where it misses the
# second. True PSFs miss up to 2 %, or 7 % of the brightest textures; 20 % too wide, 2 to 20 %.
FAILS, BOUND = 0.07, 0.03
# Each PSF is compared with one this many times as wide, and a bound is found in so many halvings.
NARROWER, HALVINGS = 0.7, 3
# A point between pixels is shared among four, which adds up to this FWHM in quadrature.
GRID_WIDTH = 1.18
# In pixels. A narrower PSF is undersampled, so no scene on the pixel grid can fit its stars.
SAMPLED = FWHM_PER_SIGMA
# In pixels. A PSF that is thinner than this along any axis is not tested, however long it is.
THIN = 2.0
# The side of a part in bins, and how many parts must confirm a failure.
SIDE, PARTS = 84, 4
# An axis shorter than this says nothing of the blur along it.
SHORTEST = 12
# Its filters lie along the axes, so it misses up to this share more under a slanting line.
SLANT_MISFIT = 0.5
# This share of a part counts as detail with nothing amiss, against chance in a nearly empty one.
PRIOR_SHARE = 0.015


def allowed(planes: Sequence[Plane], psf: PSF, noise: Noise) -> tuple[float, ...]:
    """Along each axis, the share of the PSF's width that the image allows: 1 if it passes.

    A stack is judged by its sections, none of which is sharper than the PSF's own.
    """
    if len(psf.fwhm) < 3:
        return (_scale(planes, psf, noise) if min(psf.fwhm) >= THIN else 1.0,) * len(psf.fwhm)
    axial, down, across = psf.fwhm
    table = np.array(noise.spectrum, ndmin=3) if noise.spectrum else np.ones((1, 1, 1))
    noises = [Noise(noise.sigma, noise.gain, noise.offset, _mean(table, axis)) for axis in (0, 1)]
    lateral = _scale(_sections(planes, 0), Gaussian((down, across)), noises[0])
    upright = Gaussian((axial, NARROWER * lateral * across))
    return _scale(_sections(planes, 1), upright, noises[1]), lateral, lateral


def _mean(table: Floats, axis: int) -> tuple[float, ...]:
    return tuple(table.mean(axis).tolist()) if table.size > 1 else ()


def _sections(stacks: Sequence[Plane], axis: int) -> list[Plane]:
    """Across an axis, the sections with the most contrast in each of a few slabs."""
    stack, others = stacks[0], tuple({0, 1, 2} - {axis})
    contrast = np.nan_to_num(stack.pixels).var(axis=others)
    slabs = np.array_split(np.arange(len(contrast)), min(PARTS, len(contrast)))
    places = sorted((slab[contrast[slab].argmax()] for slab in slabs), key=lambda at: -contrast[at])
    maps = (None if stack.variance is None else stack.variance.take(at, axis) for at in places)
    return [Plane(stack.pixels.take(at, axis), it) for at, it in zip(places, maps, strict=True)]


def _scale(planes: Sequence[Plane], psf: PSF, noise: Noise) -> float:
    def passes(scale: float, most: float = BOUND) -> bool:
        return scale * max(psf.fwhm) <= SAMPLED or _misses_at_most(most, planes, psf, scale, noise)

    if min(planes[0].pixels.shape) < SHORTEST or passes(1, FAILS):
        return 1.0
    low, high = NARROWER, 1.0
    while not passes(low):
        low, high = NARROWER * low, low
    for _ in range(HALVINGS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if passes(middle) else (low, middle)
    return low


def _misses_at_most(
    most: float, planes: Sequence[Plane], psf: PSF, scale: float, noise: Noise
) -> bool:
    """Whether a scaled PSF misses no more than a share of the detail, in one part or in several."""
    widths = scale * np.array(psf.fwhm)
    limits = np.minimum(widths / LEAST_WIDTH, np.divide(planes[0].pixels.shape, SHORTEST))
    steps = tuple(max(int(it), 1) for it in limits)
    binning, widths = Binning(steps, noise.spectrum), widths / steps
    scales = scale * np.sqrt(np.maximum(1 - (GRID_WIDTH / widths) ** 2, NARROWER**2))

    @cache
    def model(share: float) -> ImageModel:
        return binning.model(ImageModel(Blur(_scaled(psf, share * scales)), noise))

    area = np.minimum(np.divide(planes[0].pixels.shape, steps), SIDE).prod()
    missed, total = 0.0, PRIOR_SHARE * area
    most += SLANT_MISFIT * _slant(model(1).blur.psf.kernel())
    bins = [_binned(plane, steps, binning.factor) for plane in planes[:PARTS]]
    for number, part in enumerate(islice(_parts(bins, widths), PARTS)):
        misfit = Misfit(part, model(1))
        total += misfit.weight
        if not number and any(bound <= most * total for bound in misfit.bounds()):
            return True
        missed += misfit.missed(model(NARROWER))
        if not number and missed <= most * total:
            return True
    return bool(missed <= most * total)


def _slant(kernel: Floats) -> float:
    """The squared correlation of y and x over a PSF's core: 0 if round, and 1 for a diagonal."""
    places = np.indices(kernel.shape).reshape(kernel.ndim, -1)
    spread = np.atleast_2d(np.cov(places, aweights=kernel.ravel() ** 2, bias=True))
    # A core of one pixel's width has no spread across it, and so no slant.
    spread += np.finfo(np.float32).eps * np.eye(kernel.ndim)
    return float(1 - np.linalg.det(spread) / spread.diagonal().prod())


def _scaled(psf: PSF, scales: Floats) -> PSF:
    kernel = central(psf.kernel(), [math.ceil(SIDE * max(it, 8) / 16) for it in psf.fwhm])
    return Measured.from_kernel(normalised(np.maximum(resampled(kernel, 1 / scales), 0)))


def _binned(plane: Plane, steps: Shape, factor: float) -> Plane:
    def means(pixels: Pixels) -> Pixels:
        for axis, step in enumerate(steps):
            lines = pixels.swapaxes(0, axis)[: pixels.shape[axis] // step * step]
            total = sum((lines[at::step] for at in range(1, step)), lines[::step])
            pixels = (total / np.float32(step)).swapaxes(0, axis) if step > 1 else pixels
        return pixels

    variance = None if plane.variance is None else means(plane.variance)
    return Plane(np.float32(factor) * means(plane.pixels), variance)


def _parts(planes: Sequence[Plane], widths: Floats) -> Iterator[Plane]:
    """Parts that overlap by half at most, from those with detail in the most places down."""
    shape = planes[0].pixels.shape
    cell = np.minimum(np.ceil(widths).astype(int), np.array(shape) // 3)
    sides = np.minimum(SIDE, shape)
    scores = []
    for plane in planes:
        coarse = _binned(plane, tuple(cell.tolist()), math.sqrt(cell.prod())).pixels
        detail = np.nan_to_num(ndimage.laplace(coarse, mode="nearest")) ** 2 / 100
        scores.append(ndimage.uniform_filter(detail / (1 + detail), sides // cell, mode="constant"))
    left = np.array(scores)
    while left.max() >= 0:
        number, *place = map(int, np.unravel_index(left.argmax(), left.shape))
        corner = np.clip(place * cell - sides // 2, 0, shape - sides)
        first, last = corner // cell, -(-(corner + sides) // cell)
        left[number][tuple(map(slice, first, last))] = left[number][tuple(place)] = -1
        region, plane = tuple(map(slice, corner, corner + sides)), planes[number]
        yield Plane(
            plane.pixels[region], None if plane.variance is None else plane.variance[region]
        )
