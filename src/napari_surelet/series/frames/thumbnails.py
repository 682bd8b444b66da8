"""Roughly how one scene lies on another, from the correlation of small images at every angle."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft

from napari_surelet.numerics.arrays import Floats, Pixels, Response, everywhere
from napari_surelet.series.detail import detail
from napari_surelet.series.frames.projection import affine, inverse, mapped, resampled, turned
from napari_surelet.series.frames.pyramid import Pyramid

# In bins, the side of a thumbnail and of its correlation. A step of the angle moves its rim by two.
SIDE, PADDED, ANGLES = 96, 160, 120
MIDDLE = ((SIDE - 1) / 2,) * 2
# The detail is located on a level of up to so many bins, where it has at least this contrast.
SEARCHED, CLEAR = 2**17, 0.5
# An angle is plausible if it correlates this share as well as the best. So much is lost when a
# shift falls between the bins.
PLAUSIBLE = 0.8


@dataclass(frozen=True, eq=False)
class Thumbnail:
    """The detail of a frame around its middle, which for a planet is the disc."""

    values: Pixels
    index: int
    """Of its level."""
    placement: Floats
    """From the frame's indices along Y and X to its own."""

    @classmethod
    def of(cls, pyramid: Pyramid, index: int | None = None) -> Self:
        """On this level, or on the finest that takes in the detail."""
        searched = pyramid.first_within(SEARCHED)
        values = np.nan_to_num(detail(pyramid.plane(searched), pyramid.gain).values)
        places = np.argwhere(abs(values) >= min(CLEAR, abs(values).max() / 2))
        if index is None:
            # The side of a square that has this spread. A few stray places do not count.
            span = max(2 * np.ptp(np.quantile(places, [0.25, 0.75], axis=0), axis=0).max(), 1)
            index = searched + math.ceil(math.log2(span / SIDE))
            index = min(max(index, 0), len(pyramid.levels) - 1)
        to_searched, to_bins = (pyramid.to_bins(it)[-3:, -3:] for it in (searched, index))
        middle = mapped(to_bins @ inverse(to_searched), np.median(places, axis=0))
        corner = affine(1, np.rint(middle - MIDDLE))
        level = pyramid.plane(index)
        part = np.pad(level.values, SIDE, constant_values=np.nan)
        part = part[tuple(slice(at, at + SIDE) for at in corner[:2, 2].astype(int) + SIDE)]
        values = np.nan_to_num(detail(replace(level, values=part), pyramid.gain).values)
        return cls(values, index, inverse(corner) @ to_bins)

    def guesses(self, other: "Thumbnail") -> list[Floats]:
        """The plausible transforms of the frames' planes, the most upright first.

        Each is tried turned over too, since a banded planet looks much the same so.
        """
        spectrum = fft.rfft2(other.values, (PADDED, PADDED))
        maps = fft.irfft2(self._turned * spectrum).reshape(ANGLES, -1)
        peaks = maps.max(axis=1)
        half, found = ANGLES // 2, []
        best = int(peaks.argmax()) % half
        for at in sorted({0, half, best, best + half}, key=lambda it: -abs(it - half)):
            if peaks[at] >= PLAUSIBLE * peaks.max():
                lags = np.unravel_index(maps[at].argmax(), (PADDED, PADDED))
                shift = (np.add(lags, PADDED // 2)) % PADDED - PADDED // 2
                rigid = turned(2 * math.pi * at / ANGLES, MIDDLE, MIDDLE + shift)
                found.append(inverse(other.placement) @ rigid @ self.placement)
        return found

    @cached_property
    def _turned(self) -> Response:
        """The conjugate spectrum at each angle."""
        backs = (turned(-2 * math.pi * at / ANGLES, MIDDLE, MIDDLE) for at in range(ANGLES))
        images = [resampled(self.values, back, everywhere(self.values.shape)) for back in backs]
        return np.asarray(fft.rfft2(np.nan_to_num(images), (PADDED, PADDED)).conj())
