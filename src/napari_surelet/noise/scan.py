"""A scan that runs both ways, and whose odd and even lines lie apart."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from napari_surelet.numerics.arrays import Floats, Indices, Pixels

# The lines of a patch are cut to this length, and so many pairs of them are compared in all.
LONGEST, PAIRS = 256, 512
# A patch with a shorter side has too few lines, or too few pixels in them.
SHORTEST = 32
# They are split into so many groups, whose scatter gives the error of the shift.
GROUPS = 8
# In rad/px. Above this a blurred image has little but noise and a camera's patterns.
HIGHEST = 1.2
# In pixels: the largest shift that is looked for, and the least that is worth an interpolation.
LARGEST, LEAST = 8.0, 0.15
# A shift counts from so many standard errors.
SIGNIFICANT = 8.0
# The lobes of the Lanczos kernel. With fewer, the interpolation would blur the finest detail.
LOBES = 6


def line_shift(patches: Sequence[Pixels], corners: Indices) -> float:
    """How far along X the odd lines of an image lie from the even ones, or 0 if they do not.

    A slanting object shifts each line against the last one too, but always the same way. So it
    cancels between the pairs that begin with an even line and those that begin with an odd one.
    """
    if patches[0].ndim < 2 or min(patches[0].shape[-2:]) < SHORTEST:
        return 0.0
    each, pairs = math.ceil(PAIRS / len(patches)), zip(patches, corners[:, -2], strict=True)
    crosses = np.vstack([_crosses(patch, first_row, each) for patch, first_row in pairs])
    groups = np.array([part.sum(axis=0) for part in np.array_split(crosses, GROUPS)])
    lags, waves = _waves(groups.shape[1], min(patches[0].shape[-1] - 1, LONGEST))
    # Each group is left out in turn.
    overlaps = ((groups.sum(axis=0) - groups) @ waves).real
    shifts = lags[overlaps.argmax(axis=1)]
    shift, error = float(shifts.mean()), math.sqrt(GROUPS - 1) * float(shifts.std())
    return round(shift, 2) if max(SIGNIFICANT * error, LEAST) < abs(shift) < LARGEST - 1 else 0.0


def aligned(pixels: Pixels, first_row: int, shift: float) -> Pixels:
    """With both sets of lines moved to their middle. Missing pixels stay where they are."""
    missing = np.isnan(pixels)
    if missing.all():
        return pixels
    line, known = pixels.flatten(), np.flatnonzero(~missing)
    line[missing.ravel()] = np.interp(np.flatnonzero(missing), known, line[known])
    moved, distances = line.reshape(pixels.shape), np.arange(-reach(shift), reach(shift) + 1)
    for parity, sign in ((0, 1), (1, -1)):
        lines, away = moved[..., (parity + first_row) % 2 :: 2, :], distances + sign * shift / 2
        taps = np.sinc(away) * np.sinc(away / LOBES) * (abs(away) < LOBES)
        lines[:] = ndimage.correlate1d(lines, taps / taps.sum(), mode="nearest")
    return np.where(missing, pixels, moved)


def reach(shift: float) -> int:
    """How far along its line the alignment reads."""
    return LOBES + math.ceil(abs(shift) / 2) if shift else 0


@lru_cache(maxsize=4)
def _waves(count: int, length: int) -> tuple[Floats, NDArray[np.complex128]]:
    """The shifts that are tried, and their weights for the first frequencies of a line."""
    omega, lags = 2 * np.pi * np.arange(count) / length, np.arange(-LARGEST, LARGEST, 0.02)
    return lags, np.exp(-1j * np.outer(omega, lags)) * np.cos(np.pi / 2 * omega / HIGHEST)[:, None]


def _crosses(patch: Pixels, first_row: int, count: int) -> Floats:
    """The cross spectrum of each of some even lines with the two odd ones beside it."""
    planes = patch.reshape(-1, *patch.shape[-2:])[..., : LONGEST + 1]
    rows = np.arange(2 - first_row % 2, planes.shape[1] - 1, 2)
    chosen = np.unique(np.linspace(0, len(planes) * len(rows) - 1, count, dtype=int))
    plane, row = chosen // len(rows), rows[chosen % len(rows)]
    lines = np.array([planes[plane, row], planes[plane, row - 1] + planes[plane, row + 1]], float)
    slopes = np.nan_to_num(np.diff(lines))
    even, odd = fft.rfft(slopes)[..., : int(HIGHEST * slopes.shape[-1] / (2 * np.pi))]
    crosses = even * odd.conj()
    # Each line has one vote, so that a cosmic ray does not decide.
    return np.asarray(crosses / (np.linalg.norm(crosses, axis=1, keepdims=True) + 1e-300))
