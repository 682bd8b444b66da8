"""What a variance map tells an estimate: which pixels to leave out, and how noisy the rest are."""

from collections.abc import Sequence

import numpy as np

from napari_surelet.numerics.arrays import Pixels

# Maps mark bad pixels with huge variances. Beyond this multiple of the median they set no mean.
HUGE = 1e3
# A pixel adds more noise than signal to a spectrum from this multiple of the variance that the
# quietest quarter has at its level.
NOISY = 6.0
# The line of variance against level is fitted to about so many pixels.
FITTED = 20_000


def typical_variance(patches: Sequence[Pixels], maps: Sequence[Pixels]) -> float:
    """The mean over the pixels that are not NaN."""
    pairs = zip(patches, maps, strict=True)
    variances = np.concatenate([variance[~np.isnan(patch)] for patch, variance in pairs])
    return float(np.minimum(variances, HUGE * np.median(variances)).mean(dtype=float))


def without_noisy(patches: Sequence[Pixels], maps: Sequence[Pixels]) -> list[Pixels]:
    """The patches, with NaN where the variance is far more than the light there explains."""
    levels, variances = (np.concatenate([it.ravel() for it in each]) for each in (patches, maps))
    known = np.flatnonzero(~np.isnan(levels))
    levels, variances = (each[known[:: len(known) // FITTED + 1]] for each in (levels, variances))
    dark, least = np.percentile(levels, 25), np.percentile(variances, 25)
    # Photon noise is the rise that the brightest pixels share. Its slope is taken generously.
    bright = levels >= np.percentile(levels, 99.9)
    slope = np.median((variances - least)[bright] / np.maximum(levels[bright] - dark, 1e-9))

    def kept(patch: Pixels, variance: Pixels) -> Pixels:
        # A noisy pixel's own excursion must not pass for light.
        light = np.maximum(patch - dark - 3 * np.sqrt(variance), 0)
        return np.where(variance > NOISY * (least + max(slope, 0) * light), np.nan, patch)

    return list(map(kept, patches, maps))
