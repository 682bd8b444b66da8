"""Blur-SURE with the restorer as its processing, which bounds a PSF's width from above.

A filter can undo any blur, and so fits the data with any PSF. The network cannot: it draws no dark
rings, so under too wide a PSF its result, blurred again, misses the image's finest detail. The risk
of that prediction is compared with the risk under a narrower PSF, as a share of the detail.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_surelet import fourier
from napari_surelet.arrays import Floats, Pixels, Shape, central
from napari_surelet.noise import Noise
from napari_surelet.psf.gaussian import FWHM_PER_SIGMA, Gaussian
from napari_surelet.psf.interpolation import resampled
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF, normalised
from napari_surelet.restore import ForwardModel, boxes
from napari_surelet.restore.adaptive.binning import LEAST_WIDTH, Binning
from napari_surelet.restore.adaptive.flux import FluxSpreader
from napari_surelet.restore.adaptive.guides import guides_of
from napari_surelet.restore.adaptive.network import Network
from napari_surelet.restore.fill import faded
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.gaussian import smoothed
from napari_surelet.restore.let.risk import unit_noise

# A PSF fails if it misses the first share of the detail, and the bound is where it misses the
# second. True PSFs miss up to 2 %, or 7 % of the brightest textures; 20 % too wide, 2 to 20 %.
FAILS, BOUND = 0.07, 0.03
# Each PSF is compared with one this many times as wide, and a bound is found in so many halvings.
NARROWER, HALVINGS = 0.7, 3
# A point between pixels is shared among four, which adds up to this FWHM in quadrature.
GRID_WIDTH = 1.18
# In pixels. The pixels undersample a narrower PSF, so no scene on them fits its points.
SAMPLED = FWHM_PER_SIGMA
# Nor does any fit those of a trail that is thinner than this, however long it is.
THIN = 2.0
# The side of a part in bins, the overlap of its ends, and how many parts must confirm a failure.
SIDE, OVERLAP, PARTS = 84, 6, 4
# An axis shorter than this says nothing of the blur along it.
SHORTEST = 12
# Frequencies count where the PSF passes this much. Beyond, aliasing and noise would decide.
PASSED = 0.03
# The probe's size in deviations of the noise, and the strength of the network's guiding filter.
STEP, GUIDE = np.float32(0.1), 1e-3
# In widths of the PSF, the neighbourhoods that are judged. Each counts from about this much detail
# over the noise, and for no more than this share, so that a cosmic ray does not decide.
NEIGHBOURHOOD, FAINT, MOST_SHARE = 3.0, 0.5, 0.35
# Under the true PSF the network misses up to this share of detail that is so far above the noise.
OWN_MISFIT, BRIGHT = 0.08, 25.0
# Its filters lie along the axes, so it misses up to this share more under a slanting line.
SLANT_MISFIT = 0.5
# This share of a part counts as detail with nothing amiss, against chance in a nearly empty one.
PRIOR_SHARE = 0.015


@dataclass(frozen=True)
class Plane:
    """Pixels in which the mean noise variance is 1, NaN where missing, and any map of it."""

    pixels: Pixels
    variance: Pixels | None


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
        if scale * max(psf.fwhm) <= SAMPLED:
            return True
        shares = _missed(planes, psf, scale, noise)
        return next(shares, 0) <= most or [math.inf, *islice(shares, PARTS - 1)][-1] <= most

    if min(planes[0].pixels.shape) < SHORTEST or passes(1, FAILS):
        return 1.0
    low, high = NARROWER, 1.0
    while not passes(low):
        low, high = NARROWER * low, low
    for _ in range(HALVINGS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if passes(middle) else (low, middle)
    return low


def _missed(planes: Sequence[Plane], psf: PSF, scale: float, noise: Noise) -> Iterator[float]:
    """The share of the detail that a scaled PSF misses, in ever more parts of the image."""
    widths = scale * np.array(psf.fwhm)
    limits = np.minimum(widths / LEAST_WIDTH, np.divide(planes[0].pixels.shape, SHORTEST))
    binning = Binning(tuple(max(int(it), 1) for it in limits), noise.spectrum)
    widths /= binning.steps
    scales = scale * np.sqrt(np.maximum(1 - (GRID_WIDTH / widths) ** 2, NARROWER**2))
    wide, narrow = (
        binning.model(ForwardModel(Blur(_scaled(psf, it), 1), noise, None))
        for it in (scales, NARROWER * scales)
    )
    area = np.minimum(np.divide(planes[0].pixels.shape, binning.steps), SIDE).prod()
    missed, total, slant = 0.0, PRIOR_SHARE * area, _slant(wide.blur.psf.kernel())
    for part in _parts([_binned(plane, binning) for plane in planes[:PARTS]], widths):
        shares, weights = _compared(part, wide, narrow)
        missed, total = missed + float(np.vdot(shares, weights)), total + float(weights.sum())
        yield missed / total - SLANT_MISFIT * slant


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


def _binned(plane: Plane, binning: Binning) -> Plane:
    def means(pixels: Pixels) -> Pixels:
        for axis, step in enumerate(binning.steps):
            places = np.arange(pixels.shape[axis] // step * step).reshape(-1, step)
            pixels = pixels.take(places.T, axis).mean(axis) if step > 1 else pixels
        return pixels

    variance = None if plane.variance is None else means(plane.variance)
    return Plane(np.float32(binning.factor) * means(plane.pixels), variance)


def _parts(planes: Sequence[Plane], widths: Floats) -> Iterator[Plane]:
    """Parts that overlap by half at most, from those with detail in the most places down."""
    shape = planes[0].pixels.shape
    cell = np.minimum(np.ceil(widths).astype(int), np.array(shape) // 3)
    sides = np.minimum(SIDE, shape)
    scores = []
    for plane in planes:
        coarse = _binned(plane, Binning(tuple(cell.tolist()))).pixels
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


def _compared(part: Plane, wide: ForwardModel, narrow: ForwardModel) -> tuple[Pixels, Pixels]:
    """Around each pixel, the share of the detail that only `wide` misses, and its weight."""
    holes, widths = np.isnan(part.pixels), wide.blur.psf.fwhm
    reach = tuple(min(math.ceil(it), n // 4) for it, n in zip(widths, holes.shape, strict=True))
    shape = tuple(fft.next_fast_len(size + 2 * OVERLAP, real=True) for size in holes.shape)
    counted = np.zeros(shape, np.float32)
    inner = tuple(slice(it, size - it) for it, size in zip(reach, holes.shape, strict=True))
    counted[inner] = 1 - boxes.running(np.maximum, holes.astype(np.float32), reach)[inner]
    counted = np.roll(counted, OVERLAP, range(holes.ndim))
    if not counted.any():
        return counted, counted
    nearest: Any = ...
    if holes.any():
        nearest = tuple(ndimage.distance_transform_edt(holes, None, False, True))
    pixels = _periodic(part.pixels[nearest], shape)
    variance = None if part.variance is None else _periodic(part.variance[nearest], shape)

    first, second = (Network("small-1", it.blur.psf, it.noise.spectrum) for it in (wide, narrow))
    guides = guides_of(pixels, variance, 0 * pixels, wide.noise, first.scale)
    filters = first.filters(shape)
    probe = unit_noise(filters, 0) * guides.deviation
    band = filters.power / (filters.power + np.float32(PASSED**2))

    def missed(network: Network, data: Pixels) -> Pixels:
        spectrum, own = fourier.forward(data), network.filters(shape)
        scene = network.restored(spectrum, own.wiener(spectrum, GUIDE), guides, (0,) * data.ndim)
        scene += FluxSpreader(scene, guides, network.scale)(network.residual(scene, spectrum))
        return fourier.inverse(band * (spectrum - own.otf * fourier.forward(scene)), shape)

    def risk(network: Network) -> Pixels:
        plain, moved = missed(network, pixels), missed(network, pixels + STEP * probe)
        return plain**2 + echo**2 - 2 * echo * (moved - plain) / STEP

    def nearby(values: Pixels) -> Pixels:
        return smoothed(values * counted / guides.noise**2, NEIGHBOURHOOD * first.scale)

    echo = fourier.filtered(probe, band)
    powers = [fourier.filtered(it, band * (1 - filters.otf)) ** 2 for it in (pixels, probe)]
    detail = np.maximum(nearby(powers[0] - powers[1]), 0)
    attainable = np.minimum(nearby(risk(second)), 2 * nearby(echo**2) + MOST_SHARE / 2 * detail)
    shares = np.clip((nearby(risk(first)) - attainable) / (detail + FAINT), -MOST_SHARE, MOST_SHARE)
    shares -= OWN_MISFIT * detail / (detail + BRIGHT)
    return np.asarray(shares, np.float32), counted * detail / (detail + FAINT)


def _periodic(pixels: Pixels, shape: Shape) -> Pixels:
    """The pixels from `OVERLAP` on in a periodic array, mirrored and faded around them."""
    sides = zip(pixels.shape, shape, strict=True)
    pixels = np.pad(pixels, [(2 * OVERLAP, size - own) for own, size in sides], "symmetric")
    for axis in range(pixels.ndim):
        pixels = faded(pixels, axis, OVERLAP)
    return np.ascontiguousarray(pixels, np.float32)
