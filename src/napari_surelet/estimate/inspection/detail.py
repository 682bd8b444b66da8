"""A patch as a network is shown it: split by scale, in units that no camera's settings change."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from napari_surelet.noise.transfer import DIFFERENCE
from napari_surelet.numerics import gaussian
from napari_surelet.numerics.arrays import Mask, Pixels
from napari_surelet.numerics.quantiles import quantile
from napari_surelet.numerics.separable import correlated_mirrored

# The FWHMs in pixels of the Gaussians that split each plane into scales.
SCALES = (2.4, 5.0, 11.0)
# The side of the blocks, and the share of them that are quieter than the one that sets the unit.
BLOCK, QUIET = 8, 0.25
# The unit is no less than this share of the range, below which float32 shows only its rounding.
LEAST_UNIT = 3e-6
# Gaps are closed from this far, as FWHMs in pixels, and then smoothed over.
CLOSING = (24.0, 6.0, 2.4, 2.4, 1.6)


@dataclass(frozen=True, eq=False)
class Detail:
    """A plane or stack whose darkest level is 0, and whose quiet parts vary by about 1."""

    pixels: Pixels
    """With the `missing` ones filled in."""
    missing: Mask
    smooth: Pixels
    """At the finest of the `SCALES`."""
    level: float
    unit: float
    """A value of the patch is ``level + unit * pixel``."""

    @classmethod
    def of(cls, patch: Pixels) -> Self | None:
        """For sides that are multiples of `BLOCK`, and NaN where missing. None if it is flat."""
        missing = np.isnan(patch)
        level, top = (float(end.reduce(patch, None)) for end in (np.fmin, np.fmax))
        if not (span := top - level) > 0:
            return None
        pixels = _closed((patch - np.float32(level)) / np.float32(span), missing)
        smooth = in_planes(pixels, SCALES[0])
        counts = _block_sums(~missing)
        powers = _block_sums((pixels - smooth) ** 2 * ~missing)[counts > 0] / counts[counts > 0]
        powers = powers[powers >= min(LEAST_UNIT**2, powers.max())]
        unit = max(float(quantile(powers, QUIET)) ** 0.5, LEAST_UNIT)
        dark = np.float32(quantile(smooth[..., ::4, ::4], 0.1))
        pixels, smooth = ((each - dark) / np.float32(unit) for each in (pixels, smooth))
        return cls(pixels, missing, smooth, level + span * float(dark), span * unit)

    @cached_property
    def finest(self) -> Pixels:
        """The corner of each plane's spectrum, scaled so that white noise keeps its variance."""
        lines = [np.ones(1, np.float32), DIFFERENCE, DIFFERENCE]
        return correlated_mirrored(self.pixels, lines[-self.pixels.ndim :])

    def maps(self) -> Pixels:
        """The channels that a trunk reads. Two are linear, to keep the shape of bright objects."""
        middle, coarse = (in_planes(self.pixels, fwhm) for fwhm in SCALES[1:])
        bands = [self.finest, self.pixels - self.smooth, self.smooth - middle, middle - coarse]
        contrast = self.pixels - coarse
        contrast /= np.sqrt(in_planes(contrast**2, SCALES[-1]) + 1)
        whole = self.pixels / max(float(abs(self.smooth).max()), 1.0)
        maps = np.stack([*bands, coarse, contrast / 2, 2 * whole, self.missing], dtype=np.float32)
        np.arcsinh(compressed := maps[: len(bands) + 1], out=compressed)
        compressed *= np.float32(1 / 3)
        return maps


def in_planes(pixels: Pixels, fwhm: float) -> Pixels:
    """Smoothed within each plane."""
    lines = [np.ones(1, np.float32), gaussian.taps(fwhm), gaussian.taps(fwhm)]
    return correlated_mirrored(pixels, lines[-pixels.ndim :])


def _closed(pixels: Pixels, missing: Mask) -> Pixels:
    if not missing.any():
        return pixels
    known = np.where(missing, np.float32(0), pixels)
    guess = np.full_like(pixels, pixels[~missing].mean())
    if pixels.ndim == 3:
        # A plane that is missing whole is guessed from its neighbours.
        sums, counts = (gaussian.smoothed(it, (2, 0, 0)) for it in (known, (~missing).astype("f")))
        guess = (sums + np.float32(1e-3) * guess) / (counts + np.float32(1e-3))
    for trust, fwhm in zip((1e-3, 1e-2, 0.1, 1, 1), CLOSING, strict=True):
        weights = np.where(missing, np.float32(trust), np.float32(1))
        guess = in_planes(np.where(missing, guess, known) * weights, fwhm) / in_planes(
            weights, fwhm
        )
    return np.where(missing, guess, known)


def _block_sums(values: Pixels | Mask) -> Pixels:
    lines = values.reshape(-1, BLOCK, values.shape[-1]).sum(axis=1, dtype=np.float32)
    return np.asarray(lines.reshape(-1, BLOCK) @ np.ones(BLOCK, np.float32))
