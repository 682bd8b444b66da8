"""Inspect a sample: its bad pixels, its noise, and a first guess at its blur."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from napari_surelet.estimate import ranges
from napari_surelet.estimate.inspection import planes, stacks, windows
from napari_surelet.estimate.inspection.guess import Guess
from napari_surelet.estimate.inspection.windows import Outputs
from napari_surelet.estimate.lighting import Lighting
from napari_surelet.estimate.patches import Patches
from napari_surelet.noise import (
    Defects,
    Noise,
    Normalization,
    PhotonTransfer,
    find_defects,
    measure_transfer,
    outliers,
    scan,
)
from napari_surelet.numerics.arrays import Indices
from napari_surelet.options import Options
from napari_surelet.tiling import RawTile

# By number of dimensions, the windows that are shown: to estimate a PSF, and to check a given one.
WINDOWS, FEW_WINDOWS = {2: 12, 3: 8}, {2: 4, 3: 2}
# Light is taken to be no sharper than so many standard errors below the guess, within this range.
CAUTION, SHARPEST = 1.5, (0.8, 10.0)
# The windows are looked at again if this share of a pixel's noise variance has left with outliers.
SPOILT = 0.01


@dataclass(frozen=True, eq=False)
class Look:
    """What the network for planes makes of some patches, or of their planes."""

    patches: Patches
    said: Outputs
    """Empty for patches that are flat, or too small for the network."""

    @classmethod
    def at(cls, patches: Patches, count: int) -> Self:
        """With up to so many windows."""
        flat = stacks.planes_of(patches) if len(patches.shape) == 3 else patches
        shown = windows.detailed(flat, count)
        return cls(patches, planes.INSPECTOR(shown) if shown else {})

    @cached_property
    def finest(self) -> PhotonTransfer:
        """The photon transfer curve of the finest detail, whatever makes that."""
        return measure_transfer(
            self.patches.pixels, (self.said and planes.noise_spectrum(self.said)) or ()
        )

    @cached_property
    def noise(self) -> Noise:
        """From the darkest level on. Without the network, all the finest detail counts as noise."""
        if not self.said:
            return self.finest.fitted(self.finest.levels[0])
        curve = planes.photon_transfer(self.said)
        noise = curve.fitted(min(curve.levels[0], self.finest.levels[0]))
        return replace(noise, spectrum=planes.noise_spectrum(self.said))

    @property
    def sharpest(self) -> float:
        """The least FWHM that light may have within a plane."""
        if not self.said:
            return SHARPEST[0]
        guess = Guess.of(planes.FAMILIES, self.said)
        size, shear = guess.size(), np.hypot(*guess.measure("shear").value)
        return round(float(np.exp(size.value - CAUTION * size.error - shear).clip(*SHARPEST)[0]), 2)

    def guess(self, count: dict[int, int]) -> Guess | None:
        """At the blur, from so many windows. None if the patches show nothing to a network."""
        patches, ndim = self.patches, len(self.patches.shape)
        kind, said = (stacks, {}) if ndim == 3 else (planes, self.said)
        if ndim == 3 and (shown := windows.detailed(patches, count[ndim])):
            said = stacks.INSPECTOR(shown)
        if not said:
            return None
        first = Guess.of(kind.FAMILIES, said)
        return Guess.in_best_bins(first, kind.INSPECTOR, patches, count[ndim])


@dataclass(frozen=True, eq=False)
class Inspection:
    """All in the working `units`."""

    defects: Defects
    units: Normalization
    whole: Patches
    """Without bad pixels and flicker. Those of the `look` also lack what a map calls noisy."""
    look: Look
    guess: Guess | None
    lighting: Lighting | None
    hot_pixels: bool

    @property
    def patches(self) -> Patches:
        return self.look.patches

    @property
    def treatment(self) -> str:
        """What was done to the image, as one of `planes.TREATMENTS`."""
        return planes.treatment(self.look.said) if self.look.said else planes.TREATMENTS[0]

    def cleaned(self, tiles: Sequence[RawTile], corners: Indices) -> Patches:
        """Other parts of the same image, as the sample's are."""
        noise = self.look.noise if self.hot_pixels else None
        return Patches.of(tiles, corners, self.defects, self.units, noise).quiet


def inspect(
    tiles: Sequence[RawTile], corners: Indices, options: Options, blind: bool
) -> Inspection:
    """The network looks first with any outliers in view, as it takes their noise and blur to find."""
    count = WINDOWS if blind else FEW_WINDOWS
    defects = find_defects(
        [it.values for it in tiles], [it.mask for it in tiles], options["saturation"]
    )
    units = ranges.units_of(tiles, defects)
    whole = Patches.of(tiles, corners, defects, units, None)
    if len(whole.shape) > 1 and (shift := scan.line_shift(whole.pixels, corners[:, -2].tolist())):
        defects = replace(defects, line_shift=shift)
        whole = Patches.of(tiles, corners, defects, units, None)
    look = Look.at(first := whole.quiet, count[2])
    defects, noise = replace(defects, sharpest=look.sharpest), look.noise
    if options["hot_pixels"]:
        whole = Patches.of(tiles, corners, defects, units, noise)
    level = options["saturation"] == "auto" and outliers.clipping(
        whole.pixels, noise, look.sharpest
    )
    if isinstance(level, float):
        defects = replace(defects, saturation=units.level + units.scale * level)
        whole = Patches.of(tiles, corners, defects, units, noise if options["hot_pixels"] else None)
    lost = (
        np.isnan(a).sum() - np.isnan(b).sum()
        for a, b in zip(whole.pixels, first.pixels, strict=True)
    )
    spoilt = any(it > 0 for it in lost)
    if lighting := Lighting.of(whole.pixels, units, look.finest.levels[0], noise):
        whole = replace(whole, pixels=lighting.steady)
    if spoilt:
        look = Look.at(whole.quiet, count[2])
        defects = replace(defects, sharpest=look.sharpest)
    else:
        look = replace(look, patches=whole.quiet) if lighting else look
    return Inspection(
        defects, units, whole, look, look.guess(count), lighting, options["hot_pixels"]
    )
