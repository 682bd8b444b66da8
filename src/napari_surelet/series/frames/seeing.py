"""How much brighter and how much blurrier one frame is than another, where both have detail."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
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
# In bins, the FWHM over which the weights fade towards what is unknown.
RIM = 3.0
# The variance of a smoothing that leaves only what interpolation keeps whole, in square bins, and
# the share of the noise's power that is left.
QUIET, QUIETED = 0.6, 0.35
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
    if not (parts := [[high_pass(it.values) for it in pair] for pair in pairs]):
        return None
    own, other = (_side_by_side(side) for side in zip(*parts, strict=True))
    # Where the detail is cut off, a blur would take light from it.
    inside = local_means(np.isfinite(own).astype(np.float32), (0, RIM, RIM)[-own.ndim :]) ** 8
    own, other = (_blurred(np.nan_to_num(it), QUIET) for it in (own, other))
    noise *= QUIETED
    widths = (CONTRAST,) * own.ndim
    agreement, ratios = _agreement(own, other, widths)
    if not (shared := inside * agreement).any():
        return None
    scale, blur = math.exp(np.average(np.log(ratios), weights=shared**2)), 0.0
    rest = other / scale - own
    for step in range(STEPS):
        (a, b), (c, d) = (equally_blurred(own, other, it) for it in (blur, -blur))
        both = np.asarray((c + scale * d) / (1 + scale**2), np.float32)
        power, least = local_means(both**2, widths), noise / (1 + scale**2)
        weights = shared * (power / (power + CLEAR * least)) ** 4
        weights /= least + SCATTER**2 * power + local_means(rest**2, widths)
        probes, terms = (_terms(both) * weights.ravel()).astype(np.float64), _terms(a)
        inverse = np.linalg.pinv(probes @ terms.T)
        scale, slope = (inverse @ (probes @ b.ravel())).tolist()
        if not scale > 0:
            return None
        blur = min(max(blur + slope / scale, -MOST_BLUR), MOST_BLUR)
        rest = b / scale - a - slope / scale * terms[1].reshape(a.shape)
        if step and abs(slope / scale) < SETTLED:
            break
    error = np.linalg.norm(inverse[0] @ probes * rest.ravel()) * math.sqrt(NOISE_AREA[own.ndim])
    return Likeness(scale, blur, float(error))


def equally_blurred(own: Pixels, other: Pixels, blur: float) -> tuple[Pixels, Pixels]:
    """With the sharper one smoothed within its planes."""
    return (_blurred(own, blur), other) if blur > 0 else (own, _blurred(other, -blur))


def _agreement(own: Pixels, other: Pixels, widths: Sequence[float]) -> tuple[Pixels, Pixels]:
    """At each place, a weight that is 1 where the two correlate, and the ratio of their sizes.

    A satellite's trail may hold more power than all stars, and would pass for a bright frame.
    """
    first, second = (np.sqrt(local_means(it**2, widths).clip(1e-12)) for it in (own, other))
    correlation = local_means(own * other, widths) / (first * second)
    return correlation.clip(0, 1) ** 4, second / first


def _blurred(values: Pixels, variance: float) -> Pixels:
    """Unlike a sampled Gaussian, this has its variance however narrow it is (Lindeberg 1990)."""
    if not variance:
        return values
    if (missing := np.isnan(values)).any():
        parts = np.nan_to_num(values), (~missing).astype(np.float32)
        sums, known = (_blurred(it, variance) for it in parts)
        return np.where(missing, values, sums / np.maximum(known, 1e-6))
    reach = math.ceil(gaussian.REACH * math.sqrt(variance)) + 1
    taps = special.ive(np.arange(-reach, reach + 1), variance).astype(np.float32)
    lines = [np.ones(1, np.float32), taps / taps.sum(), taps / taps.sum()]
    return separable.correlated_mirrored(values, lines[-values.ndim :])


def _side_by_side(parts: Iterable[Pixels]) -> Pixels:
    """Their sides are unknown, and so keep them apart."""
    height = max(it.shape[-2] for it in parts)
    margins = ([(0, 0)] * (it.ndim - 2) + [(0, height - it.shape[-2]), (0, 0)] for it in parts)
    return np.concatenate(list(map(partial(np.pad, constant_values=np.nan), parts, margins)), -1)


def _terms(values: Pixels) -> Pixels:
    """In rows: the values, and their change with the variance of a blur."""
    around = sum(np.roll(values, step, axis) for step in (-1, 1) for axis in (-2, -1))
    return np.stack([values, around / 2 - 2 * values]).reshape(2, -1)
