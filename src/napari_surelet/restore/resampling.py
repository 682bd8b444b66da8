"""From pixels to bins and back along one axis, by products with a band of weights.

Bin ``j`` covers the pixels from ``j * step`` to ``(j + 1) * step``. A step is a whole number of
quarters, so the weights repeat after a block of bins.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_surelet.numerics.arrays import Floats, Pixels, wrapped

QUARTERS = 4
# About so many pixels make a block. Longer ones multiply more zeros, and shorter ones are slower.
BLOCK = 24
# In bins, how far the windowed sinc reaches that crops the spectrum.
SINC_REACH = 4
# In bins: σ and the reach of the Gaussian that spreads a bin over the pixels. With a
# narrower one the bins would show.
SPREAD, SPREAD_REACH = 1 / math.sqrt(3), 3
# In widths of the PSF, the pixels from which a line is continued; and the noise that is allowed
# for in them, as a share of the scene's variance.
HISTORY, RIDGE = 2.0, 3e-3


class Band(NamedTuple):
    """The weights of a block of results. The next block takes its sources `stride` further on."""

    weights: Pixels
    first: int
    """Where the sources of the block at 0 begin."""
    stride: int

    def squared(self) -> "Band":
        """What averages a variance as this averages the noise."""
        squares = self.weights**2
        return self._replace(weights=squares / squares.sum(axis=1, keepdims=True))

    def apply(self, array: Pixels, origin: int, wanted: slice) -> Pixels:
        """Along the last axis of a periodic array that starts at `origin`. It becomes the first."""
        size, span = self.weights.shape
        first, last = wanted.start // size, (wanted.stop - 1) // size
        start, stop = (self.first + block * self.stride - origin for block in (first, last))
        lines = wrapped(np.atleast_2d(array), 1, start, stop + span)
        blocks = sliding_window_view(lines, span, 1)[:, :: self.stride].transpose(1, 2, 0)
        results = (self.weights @ blocks).reshape(-1, *array.shape[:-1])
        return np.asarray(results[wanted.start - first * size : wanted.stop - first * size])


def reach(step: float) -> int:
    """How many pixels beyond an edge a bin may take, if its middle lies within."""
    return math.ceil(step * SINC_REACH) if step % 1 else int(step) // 2


@lru_cache(maxsize=16)
def gathering(step: float) -> Band:
    """The mean of each bin's pixels. Bins that would cut pixels crop the spectrum instead."""
    bins, pixels = _block(step)
    middles = (np.arange(bins) + 0.5) * step - 0.5
    if not step % 1:
        return _band(np.ones_like, middles, step / 2, pixels)
    return _band(lambda distance: _sinc(distance / step), middles, step * SINC_REACH, pixels)


def response(step: float, cycles: Floats) -> Floats:
    """That of `gathering`, at some frequencies in cycles per pixel."""
    if not step % 1:
        return np.sinc(step * cycles) / np.sinc(cycles)
    places = np.linspace(-SINC_REACH, SINC_REACH, 8 * SINC_REACH + 1)
    taps = _sinc(places)
    return np.asarray(np.cos(2 * np.pi * step * cycles[..., None] * places) @ taps / taps.sum())


def _sinc(bins: Floats) -> Floats:
    return np.asarray(np.sinc(bins) * np.cos(np.pi / 2 * bins / SINC_REACH) ** 2)


@lru_cache(maxsize=16)
def spreading(step: float) -> Band:
    """Each bin as a Gaussian on the pixels. No weight is negative, so nothing rings."""
    bins, pixels = _block(step)
    places = (np.arange(pixels) + 0.5) / step - 0.5
    width = SPREAD_REACH if step > 1 else 0.5
    return _band(lambda distance: np.exp(-0.5 * (distance / SPREAD) ** 2), places, width, bins)


def continued(array: Pixels, fwhm: float, count: int) -> Pixels:
    """With `count` more pixels at each end of the last axis, as a blurred scene would go on."""
    known = min(math.ceil(HISTORY * fwhm) + 1, array.shape[-1])
    onto, back = _prediction(fwhm, known, count)
    before, after = (ends[..., :known] @ onto @ back for ends in (array, array[..., ::-1]))
    return np.concatenate([before, array, after[..., ::-1]], -1)


@lru_cache(maxsize=16)
def _prediction(fwhm: float, known: int, count: int) -> tuple[Pixels, Pixels]:
    """From the first pixels to a level and some points of light, and from those to the others."""
    places = np.arange(-count, known)[:, None] / fwhm - np.linspace(-2, HISTORY + 1, 16)
    shapes = np.c_[np.full(len(places), 1e3), 16.0 ** -(places**2)]
    seen, ridge = shapes[count:], np.sqrt(RIDGE * fwhm) * np.eye(shapes.shape[1])
    ridge[0, 0] = 0
    onto = np.linalg.pinv(np.r_[seen, ridge])[:, :known]
    return onto.T.astype(np.float32), shapes[:count].T.astype(np.float32)


def _block(step: float) -> tuple[int, int]:
    """Its bins and its pixels."""
    bins = QUARTERS * math.ceil(BLOCK / QUARTERS / step) if step % 1 else math.ceil(BLOCK / step)
    return bins, round(bins * step)


def _band(kernel: Callable[[Floats], Floats], places: Floats, width: float, stride: int) -> Band:
    sources = np.arange(math.floor(places[0] - width) + 1, math.ceil(places[-1] + width))
    distances = sources - places[:, None]
    weights = kernel(distances) * (abs(distances) < width)
    weights /= weights.sum(axis=1, keepdims=True)
    return Band(weights.astype(np.float32), int(sources[0]), stride)
