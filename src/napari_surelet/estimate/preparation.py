"""A sample as every measurement takes it: in units of order 1, with NaN for its bad pixels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import Fault
from napari_surelet.noise import Defects, Noise, Normalization, find_defects, hot, measure_transfer
from napari_surelet.noise.colour import Table
from napari_surelet.noise.transfer import PhotonTransfer
from napari_surelet.numerics.arrays import Mask, Pixels
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import UnknownPSF
from napari_surelet.tiling import RawTile

# The values that float32 holds with room for a restoration's higher peaks and its faint parts.
SMALLEST, LARGEST = 1e-34, 1e36
# The noise that may be stated, over the range of the pixels. Noise is part of that range, and next
# to it the weakest has a variance that float32 still holds.
WEAKEST_NOISE, STRONGEST_NOISE = 1e-15, 2.0
# Rounding does no harm while its steps are below the noise, or below this share of the range.
HARMLESS_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class PreparedSample:
    """Patches in the working `units`. Hot pixels are still there, as they take a PSF to find."""

    patches: list[Pixels]
    units: Normalization
    defects: Defects
    maps: list[Pixels]
    """The variance of each pixel of each patch, or none."""

    @cached_property
    def transfer(self) -> PhotonTransfer:
        """The photon transfer curve of the finest detail."""
        return measure_transfer(self.cleaned)

    @cached_property
    def cleaned(self) -> list[Pixels]:
        """The patches without the pixels that may be hot."""
        return [without(patch, hot.suspects(patch)) for patch in self.patches]

    def transfer_of(self, spectrum: Table) -> PhotonTransfer:
        """The photon transfer curve of noise with this spectrum."""
        return measure_transfer(self.cleaned, spectrum) if spectrum else self.transfer

    def repaired(self, psf: PSF | UnknownPSF, noise: Noise, hot_pixels: bool) -> list[Pixels]:
        """The patches, with NaN for hot pixels too if those are to be repaired."""
        if not hot_pixels:
            return self.patches
        spill = None if isinstance(psf, UnknownPSF) else hot.spill(psf.kernel())
        pairs = zip_longest(self.patches, self.maps)
        return [without(it, hot.hot_pixels(it, spill, noise, variance)) for it, variance in pairs]


def defects_of(tiles: Sequence[RawTile], saturation: float | str | None) -> Defects:
    """`find_defects` on some tiles."""
    values, masks = [tile.values for tile in tiles], [tile.mask for tile in tiles]
    return find_defects(values, masks, saturation)


def prepare(
    tiles: Sequence[RawTile], defects: Defects, units: Normalization | None = None
) -> PreparedSample:
    """Mask and normalize some tiles. By default the units are those of their median and range."""
    pairs = [(it.values, defects.flags(it.values, it.mask) != 0) for it in tiles]
    units = units or _units([values[~bad] if bad.any() else values for values, bad in pairs])
    maps = [units.working_variance(it.variance) for it in tiles if it.variance is not None]
    return PreparedSample([units.working(*pair) for pair in pairs], units, defects, maps)


def check_float32(tiles: Sequence[RawTile], defects: Defects, noise: float) -> None:
    """Refuse values that a float32 result would spoil. `noise` is their standard deviation."""
    low, high = _ends(tiles, defects)
    top, span = max(abs(low), abs(high)), high - low
    if top > LARGEST or 0 < top < SMALLEST:
        raise Fault.OVER_LIMIT(
            f"image has values of up to {top:.3g}, and a float32 result needs {SMALLEST:g} to "
            f"{LARGEST:g}; scale it to other units"
        )
    step, exact = np.spacing(np.float32(top)), np.can_cast(tiles[0].values.dtype, np.float32)
    if span and not exact and step > max(noise, HARMLESS_STEP * span):
        raise Fault.OVER_LIMIT(
            f"image varies by {span:.3g} on a level of {top:.3g}, which a float32 result would "
            "round away; subtract that level"
        )


def check_stated_noise(tiles: Sequence[RawTile], defects: Defects, noise: Noise | None) -> None:
    """Refuse a noise model or a variance map that cannot be in the image's units."""
    maps = [it.variance[~cast(Mask, it.mask)] for it in tiles if it.variance is not None]
    if not noise and not sum(it.size for it in maps):
        return
    low, high = _ends(tiles, defects)
    if noise:
        farthest = max(abs(end - noise.offset) for end in (low, high))
        name, way = "noise", 'noise="auto"'
        sigma = math.hypot(noise.sigma, math.sqrt(noise.gain * farthest))
    else:
        name, way = "variance", "variance=None"
        sigma = math.sqrt(np.median(np.concatenate(maps)))
    span = high - low
    # A flat image passes unchanged, under any noise whose variance float32 holds.
    if 0 < sigma < WEAKEST_NOISE * span or sigma > (STRONGEST_NOISE * span or math.sqrt(LARGEST)):
        text = f"gives a standard deviation of {sigma:.3g}, but the pixels span {span:.3g}"
        way = f"state it in the image's units, or use {{{way}}}"
        raise Fault.MISMATCH.naming(f"{{{name}}} {text}; {way}")


def _ends(tiles: Sequence[RawTile], defects: Defects) -> tuple[float, float]:
    """The least and the greatest of the good pixels, or zeros if there are none."""
    good = (it.values[defects.flags(it.values, it.mask) == 0] for it in tiles)
    ends = [float(end) for it in good if it.size for end in (it.min(), it.max())]
    return min(ends, default=0.0), max(ends, default=0.0)


def without(patch: Pixels, where: NDArray[np.intp]) -> Pixels:
    """The patch with NaN at some flat indices."""
    if where.size:
        patch = patch.copy()
        patch.reshape(-1)[where] = np.nan
    return patch


def _units(good: list[NDArray[Any]]) -> Normalization:
    good = [values for values in good if values.size]
    if not good:
        raise Fault.NO_PIXELS(
            "image has no usable pixel: all are NaN, infinite, masked or saturated. Check the "
            "image, and that mask is True only where a pixel is to be ignored"
        )
    level = float(np.median(np.concatenate([v.flat[:: v.size // 500 + 1] for v in good]) * 1.0))
    span = max(max(float(v.max()) - level, level - float(v.min())) for v in good)
    return Normalization(level, span or 1.0)
