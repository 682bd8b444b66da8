"""How much brighter and how much blurrier one frame is than another, where both have detail."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from napari_surelet.numerics import gaussian, separable
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.numerics.pixel_bins import local_means
from napari_surelet.series.detail import CONTRAST, NOISE_AREA, high_pass
from napari_surelet.series.registration import Level

# Detail counts from so many times the power of the noise.
CLEAR = 4.0
# The share by which an object may differ between frames. Bright ones then count alike, and neither
# a saturated nor a variable star decides.
SCATTER = 0.05
# The most steps, the change of the blur at which they end, and its limit; in square bins.
STEPS, SETTLED, MOST_BLUR = 12, 0.01, 25.0


class Likeness(NamedTuple):
    """A frame is `scale` times the reference, under a Gaussian whose variance is `blur`."""

    scale: float
    blur: float
    """In square bins. It is negative if the frame is the sharper."""
    error: float
    """The standard error of the scale, as a share of it."""


def likeness(pairs: Iterable[tuple[Level, Level]], noise: float) -> Likeness | None:
    """From parts of the reference and of the frame, whose detail has this power of noise in both.

    Noise in the reference would pass for detail that the frame lacks. So their difference is
    correlated with their best sum, whose noise is independent of it (Zackay, Ofek and Gal-Yam
    2016). None if they share nothing.
    """
    if not (parts := [[np.nan_to_num(high_pass(it.values)) for it in pair] for pair in pairs]):
        return None
    own, other = (_side_by_side(side) for side in zip(*parts, strict=True))
    widths, misfit = (CONTRAST,) * own.ndim, np.zeros_like(own)
    scale, blur = float(np.linalg.norm(other) / (np.linalg.norm(own) or 1)), 0.0
    for _ in range(STEPS):
        (a, b), (c, d) = (equally_blurred(own, other, it) for it in (blur, -blur))
        both = np.asarray((c + scale * d) / (1 + scale**2), np.float32)
        power, least = local_means(both**2, widths), noise / (1 + scale**2)
        weights = (power / (power + CLEAR * least)) ** 4 / (least + SCATTER**2 * power + misfit)
        probes, terms = (_terms(both) * weights.ravel()).astype(np.float64), _terms(a)
        inverse = np.linalg.pinv(probes @ terms.T)
        scale, slope = (inverse @ (probes @ b.ravel())).tolist()
        if not scale > 0:
            return None
        blur = min(max(blur + slope / scale, -MOST_BLUR), MOST_BLUR)
        rest = b / scale - a - slope / scale * terms[1].reshape(a.shape)
        if abs(slope / scale) < SETTLED and misfit.any():
            break
        misfit = local_means(rest**2, widths)
    error = np.linalg.norm(inverse[0] @ probes * rest.ravel()) * math.sqrt(NOISE_AREA[own.ndim])
    return Likeness(scale, blur, float(error))


def equally_blurred(own: Pixels, other: Pixels, blur: float) -> tuple[Pixels, Pixels]:
    """With the sharper one smoothed within its planes."""
    if not blur:
        return own, other
    # Unlike a sampled Gaussian, this one has its variance however narrow it is (Lindeberg 1990).
    reach = math.ceil(gaussian.REACH * math.sqrt(abs(blur))) + 1
    taps = special.ive(np.arange(-reach, reach + 1), abs(blur))
    lines = [np.ones(1, np.float32), *[np.float32(taps / taps.sum())] * 2][-own.ndim :]

    def smoothed(values: Pixels) -> Pixels:
        if not (missing := np.isnan(values)).any():
            return separable.correlated_mirrored(values, lines)  # type: ignore[arg-type]
        sums, known = smoothed(np.nan_to_num(values)), smoothed(np.float32(~missing))  # type: ignore[arg-type]
        return np.divide(sums, known, out=np.full_like(sums, np.nan), where=~missing)

    return (smoothed(own), other) if blur > 0 else (own, smoothed(other))


def _side_by_side(parts: Iterable[Pixels]) -> Pixels:
    """Their sides are empty, and so keep them apart."""
    height = max(it.shape[-2] for it in parts)
    margins = ([(0, 0)] * (it.ndim - 2) + [(0, height - it.shape[-2]), (0, 0)] for it in parts)
    return np.concatenate(list(map(np.pad, parts, margins)), axis=-1)


def _terms(values: Pixels) -> Pixels:
    """In rows: the values, and their change with the variance of a blur."""
    around = sum(np.roll(values, step, axis) for step in (-1, 1) for axis in (-2, -1))
    return np.stack([values, around / 2 - 2 * values]).reshape(2, -1)
