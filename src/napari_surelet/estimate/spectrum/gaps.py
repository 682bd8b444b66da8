"""Missing pixels, closed so that their edges add no power to a spectrum.

A thin gap is interpolated by a prediction filter learnt from the patch itself. A wide gap cannot
be, and around a saturated core it hides the sharp part of an object, so the detail around it is
faded out.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import linalg

from napari_surelet.numerics.arrays import Floats, Mask, Pixels

# A gap is wide where this share of a pixel's neighbourhood is missing: a 2 x 2 block is, a dead
# column is not. The later shares serve when the first would fade out most of the patch.
WIDE_SHARES = (0.4, 0.7, 0.95)
# The share of the known pixels that fading must leave.
LEAST_KEPT = 0.25
# In pixels; two box filters of this size make the ramp around a wide gap.
RAMP_BOX = 7
# In pixels; two box filters of this size make the smooth background that a wide gap fades to.
BACKGROUND_BOX = 17
# Where less than this share of a box is known, the background itself fades to the mean.
LEAST_COVER = 0.1
# How far the prediction filter looks along each axis, by number of dimensions.
FILTER_REACH = {1: 8, 2: 3, 3: 1}
# The filter is learnt at no more than this many pixels, and at least ten for each coefficient.
MOST_EXAMPLES = 20_000
EXAMPLES_PER_TAP = 10
# Conjugate-gradient steps; gaps a few pixels across have converged by then.
FILL_STEPS = 30


@dataclass(frozen=True, eq=False)
class FilledPatch:
    """A patch without gaps."""

    pixels: Pixels
    """The patch, less a constant."""
    detail: Pixels
    """The factor, from 0 to 1, by which detail and noise are faded at each pixel."""
    interpolated: Mask
    """The pixels that were predicted from their neighbours."""
    lost_variance: float
    """The white part of such a pixel's variance, which no prediction puts into `pixels`."""


def close_gaps(patch: Pixels, missing: Mask) -> FilledPatch:
    """Fill the `missing` pixels of a patch that has at least one other."""
    known = patch[~missing]
    level = known[0] + (known - known[0]).mean()
    pixels = np.where(missing, np.float32(0), patch - level)
    cover = ndimage.uniform_filter((~missing).astype(np.float32), 3)
    near = ndimage.uniform_filter(pixels, 3)
    pixels[missing] = near[missing] / np.maximum(cover[missing], 0.01)
    wide, detail = _fading(missing, cover)
    thin = missing & ~wide & (detail > 0)
    lost = _interpolate(pixels, thin, missing) if thin.any() else 0.0
    if wide.any():
        weight = np.hypot(_smooth(detail, BACKGROUND_BOX), np.float32(LEAST_COVER))
        background = _smooth(detail * pixels, BACKGROUND_BOX) / weight
        pixels = background + detail * (pixels - background)
    return FilledPatch(pixels, detail, thin, lost)


def _smooth(values: Pixels, box: int) -> Pixels:
    return np.asarray(ndimage.uniform_filter(ndimage.uniform_filter(values, box), box))


def _fading(missing: Mask, cover: Pixels) -> tuple[Mask, Pixels]:
    """The pixels of wide gaps, and a factor that falls smoothly to 0 at them."""
    for share in WIDE_SHARES:
        wide = missing & (cover <= 1 - share)
        if not wide.any():
            break
        grown = ndimage.maximum_filter(wide, 2 * RAMP_BOX + 1).astype(np.float32)
        detail = 1 - _smooth(grown, RAMP_BOX)
        detail[detail < 1e-4] = 0
        if np.vdot(detail, detail) > LEAST_KEPT * np.count_nonzero(~missing):
            return wide, detail
    return np.zeros_like(missing), np.ones(missing.shape, np.float32)


def _interpolate(pixels: Pixels, thin: Mask, missing: Mask) -> float:
    """Set the `thin` pixels to minimise the prediction error; return the variance this misses."""
    reach = FILTER_REACH[pixels.ndim]
    padded = np.pad(pixels, 2 * reach, mode="symmetric")
    steps = np.array(list(itertools.product(range(-reach, reach + 1), repeat=pixels.ndim)))
    lags = steps @ (np.array(padded.strides) // padded.itemsize)
    lags, flat = np.sort(lags[lags >= 0]), padded.ravel()

    unknown = np.pad(missing, 2 * reach, constant_values=True).ravel()
    sites = np.flatnonzero(~unknown)
    sites = sites[:: len(sites) // MOST_EXAMPLES + 1]
    complete = sites[~unknown[sites[:, None] - lags].any(axis=1)]
    if len(complete) >= EXAMPLES_PER_TAP * len(lags):
        sites = complete
    if len(sites) < EXAMPLES_PER_TAP * len(lags):
        return float(pixels[~missing].var())
    taps, error = _prediction_filter(flat[sites[:, None] - lags].astype(np.float64))

    holes = np.flatnonzero(np.pad(thin, 2 * reach))
    touched = np.zeros(flat.size, np.bool_)
    touched[holes[:, None] + lags] = True
    rows = np.flatnonzero(touched)
    errors = sum(tap * flat[rows - lag] for tap, lag in zip(taps, lags, strict=True))
    effect = sparse.csc_array(
        (
            np.tile(taps, len(holes)),
            np.searchsorted(rows, (holes[:, None] + lags).ravel()),
            np.arange(len(holes) + 1) * len(lags),
        ),
        shape=(len(rows), len(holes)),
    )
    pixels[thin] -= linalg.lsqr(effect, errors, iter_lim=FILL_STEPS)[0]
    return error / float(taps @ taps)


def _prediction_filter(examples: Floats) -> tuple[Floats, float]:
    """The taps, 1 first, that best cancel the first column with the others, and what is left."""
    gram = examples.T @ examples / len(examples)
    taps = np.append(1, -np.linalg.lstsq(gram[1:, 1:], gram[1:, 0], rcond=1e-10)[0])
    return taps, max(float(taps @ gram @ taps), 0.0)
