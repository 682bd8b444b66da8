"""Give unknown pixels, outside the field of view or missing inside it, their likeliest values.

A filled array holds nothing that the blur could not have made, so its inverse does not ring. ``G``
is the matrix of `likeliest`.
"""

import math

import numpy as np
from scipy import fft

from napari_surelet.numerics import boxes, fourier
from napari_surelet.numerics.arrays import Indices, Mask, Pixels, Region, Shape, wrapped
from napari_surelet.numerics.gaussian import reach, smoothed
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.likeliest import Gaps, solve_gap, solved

# Added to G for a restrained fill's guess, which then moves by some 10 deviations at most.
CAUTION = 1e-2
# In widths of the PSF: the scales on which a restrained fill first guesses its holes. Each gives
# way to the one before where known pixels have less weight than this.
NEARBY, FAINT = (4.0, 0.7), 1e-3
# The contrast that restrains a fill is measured over this many widths of the PSF.
SURROUNDINGS = 2.0
# In widths of the PSF: the reach of a point of light, and that of the background around it.
POINT, BACKGROUND = 1.5, 3.5
# The unknown pixels or bins between the two ends of a tile with a restrained fill. With half as
# many, what lies at one end can change the other by several deviations.
GAP = 64


def filled(window: Pixels, place: Region, shape: Shape, blur: Blur) -> Pixels:
    """A periodic array with `window` at `place`, and its NaNs and its surroundings filled in."""
    holes = np.isnan(window)
    known = None
    if holes.any():
        known = np.zeros(shape, bool)
        known[place] = ~holes
        window = _interpolated(window, known, place)
    pixels = np.zeros(shape, np.float32)
    pixels[place] = window
    if known is not None and blur.restrained:
        pixels = _from_nearby(pixels, known, blur)
    gaps = {
        axis: np.arange(part.stop, length + part.start) % length
        for axis, (part, length) in enumerate(zip(place, shape, strict=True))
        if part.stop - part.start < length
    }
    for axis, gap in gaps.items():
        _cross_fade(np.moveaxis(pixels, axis, 0), place[axis], gap, blur.restrained)
    if blur.restrained and (gaps or known is not None):
        return _solved_with_restraint(pixels, gaps, known, blur)
    return solved(pixels, gaps, known, blur)


def _solved_with_restraint(guess: Pixels, gaps: Gaps, known: Mask | None, blur: Blur) -> Pixels:
    """A cautious guess, with as much of the way to the solution as the contrast makes plausible.

    One `G` serves a whole image. Where a few bright objects set it, it extrapolates the noise of an
    empty border into bright blobs. In units of the noise, the change may be as large as the
    scene's variance: that holds the sky still, and leaves clear structure free. The falling flank
    of a star would go on far below the sky, so the result also keeps above a floor.
    """
    mirrored = guess.copy()
    for axis, gap in gaps.items():
        solve_gap(guess, axis, gap, blur, CAUTION)
    pixels = solved(guess.copy(), gaps, known, blur)
    widths = np.multiply(SURROUNDINGS, blur.psf.fwhm)

    def restrained(first: Pixels, start: Pixels, solution: Pixels) -> Pixels:
        change = solution - start
        power = smoothed((start - smoothed(start, widths)) ** 2, widths).clip(0) + 1
        share: Pixels = power**2 / (power**2 + smoothed(change**2, widths).clip(0))
        return np.maximum(start + share * change, _floor(first, blur.psf.fwhm))

    slabs = {axis: _around(gap, 2 * reach(widths[axis])) for axis, gap in gaps.items()}
    if known is not None or sum(len(it) / guess.shape[axis] for axis, it in slabs.items()) > 1:
        return restrained(mirrored, guess, pixels)
    # Only the gaps change, and the slabs around them hold all that decides how far.
    parts = [
        restrained(
            *(wrapped(each, axis, slab.start, slab.stop) for each in (mirrored, guess, pixels))
        )
        for axis, slab in slabs.items()
    ]
    for (axis, gap), part in zip(gaps.items(), parts, strict=True):
        before = gap[0] - slabs[axis].start
        np.moveaxis(pixels, axis, 0)[gap] = np.moveaxis(part, axis, 0)[before : before + len(gap)]
    return pixels


def _floor(pixels: Pixels, fwhm: tuple[float, ...]) -> Pixels:
    """As far below the background nearby as that varies. Points of light do not count."""
    near, far = (tuple(math.ceil(it * width) for width in fwhm) for it in (POINT, BACKGROUND))
    background = boxes.running(np.minimum, pixels, near)
    lowest, highest = (boxes.running(it, background, far) for it in (np.minimum, np.maximum))
    return lowest - (highest - lowest)


def _around(gap: Indices, margin: int) -> range:
    return range(gap[0] - margin, gap[0] + len(gap) + margin)


def faded(window: Pixels, axis: int, overhang: int) -> Pixels:
    """A window made periodic along an axis, and shorter by `overhang` at each end.

    A slow cross-fade of two blurred signals is still band-limited, so no solve is needed.
    """
    lines, span = np.moveaxis(window, axis, 0), 2 * overhang
    share = _rising(span).reshape(-1, *[1] * (window.ndim - 1))
    joint = (1 - share) * lines[-span:] + share * lines[:span]
    out = np.moveaxis(lines[overhang:-overhang], 0, axis).copy()
    lines = np.moveaxis(out, axis, 0)
    lines[-overhang:], lines[:overhang] = joint[:overhang], joint[overhang:]
    return out


def _rising(length: int) -> Pixels:
    share: Pixels = np.sin(np.pi / 2 * (np.arange(length, dtype=np.float32) + 0.5) / length) ** 2
    return share


def _interpolated(window: Pixels, known: Mask, place: Region) -> Pixels:
    """A first guess: the mean of the known pixels, weighted steeply by nearness."""
    values = np.zeros(known.shape)
    values[place] = np.nan_to_num(window)
    nearness = 1 / (fourier.laplacian(known.shape).astype(np.float64) ** 0.5 + 0.05)
    total, weight = (fft.irfftn(fft.rfftn(a) * nearness, a.shape)[place] for a in (values, known))
    guess = total / np.maximum(weight, 1e-12)
    return np.where(known[place], window, guess).astype(np.float32)


def _from_nearby(pixels: Pixels, known: Mask, blur: Blur) -> Pixels:
    """A guess in which a bright object does not raise the holes far from it."""
    weights = known.astype(np.float32)
    for share in NEARBY:
        widths = np.multiply(share, blur.psf.fwhm)
        total, weight = smoothed(pixels * weights, widths), smoothed(weights, widths)
        pixels = np.where(known, pixels, (total + FAINT * pixels) / (weight + FAINT))
    return pixels


def _cross_fade(lines: Pixels, part: slice, gap: Indices, short: bool) -> None:
    """A first guess: fade from the mirror image of one border to that of the other.

    A `short` fade takes the middle quarter of the gap, and keeps each border clear of the other.
    """
    steps = np.minimum(np.arange(len(gap)), part.stop - part.start - 1)
    rest = 3 * len(gap) // 8 * short
    share = np.pad(_rising(len(gap) - 2 * rest), rest, constant_values=(0, 1))
    share = share.reshape(-1, *[1] * (lines.ndim - 1))
    before, after = lines[part.stop - 1 - steps], lines[part.start + steps[::-1]]
    lines[gap] = (1 - share) * before + share * after
