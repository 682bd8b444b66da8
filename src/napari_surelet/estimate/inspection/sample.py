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
    colour,
    measure_transfer,
    outliers,
    scan,
)
from napari_surelet.numerics.arrays import Indices
from napari_surelet.options import Options
from napari_surelet.psf.model import PSF
from napari_surelet.tiling import RawTile

# By number of dimensions, the windows that are shown: to estimate a PSF, and to check a given one.
WINDOWS, FEW_WINDOWS = {2: 12, 3: 8}, {2: 4, 3: 2}
# Light is taken to be no sharper than so many standard errors below the guess, within this range.
CAUTION, SHARPEST = 2.0, (0.8, 10.0)
# Outliers are sought again while their removal makes that width so many times larger.
CLEARER = 1.15
# The finest detail is noise if its variance is the network's to within this share. The network is
# less sure of noise that is correlated.
AGREEING = {False: 0.25, True: 0.7}
# Noise that the PSF has blurred is correlated over this share of its area, and has no more than
# the second share of its mean power at the finest scale.
AS_SMOOTH, NO_FLOOR = 0.75, 0.01


@dataclass(frozen=True, eq=False)
class Look:
    """What the network for planes makes of some patches, or of their planes."""

    patches: Patches
    said: Outputs
    """Empty for patches that are flat, or too small for the network."""
    grainy: bool = False
    """Whether what the network takes for noise is the scene's own grain."""

    @classmethod
    def at(cls, patches: Patches, count: int) -> Self:
        """With up to so many windows."""
        flat = stacks.planes_of(patches) if len(patches.shape) == 3 else patches
        return cls(patches, planes.INSPECTOR(windows.detailed(flat, count)))

    @cached_property
    def spectrum(self) -> colour.Table:
        """That of the noise."""
        return planes.noise_spectrum(self.said) if self.said and not self.grainy else ()

    @cached_property
    def finest(self) -> PhotonTransfer:
        """The photon transfer curve of the finest detail, whatever makes that."""
        return measure_transfer(self.patches.pixels, self.spectrum)

    @property
    def darkest(self) -> float:
        """The level of the darkest parts, without their noise."""
        return float(self.finest.levels[0])

    @cached_property
    def noise(self) -> Noise:
        """From the darkest level on. The finest detail gives it most exactly, if that is noise."""
        finest = self.finest.fitted(self.darkest)
        if not self.said or self.grainy:
            return finest
        curve = planes.photon_transfer(self.said)
        noise = curve.fitted(min(curve.levels[0], self.darkest))
        levels = np.quantile(curve.levels, [0.1, 0.9])
        share = AGREEING[bool(self.spectrum)]
        if np.allclose(finest.variance(levels), noise.variance(levels), share, 0):
            noise = finest
        return replace(noise, spectrum=self.spectrum)

    @property
    def is_sharp(self) -> bool:
        """Whether most of the finest detail is scene."""
        return self.finest.excess_over(self.noise) > 2

    @cached_property
    def sharpest(self) -> float:
        """The least FWHM that light may have within a plane."""
        if not self.said:
            return SHARPEST[0]
        guess = Guess.of(planes.FAMILIES, self.said)
        size, shear = guess.size(), np.hypot(*guess.measure("shear").value)
        # A part in focus may be far sharper than the rest.
        least = min(size.value[0] - CAUTION * size.error[0], np.add(*guess.by_window()).min())
        return round(float(np.exp(least - shear).clip(*SHARPEST)), 2)

    def guess(self, count: dict[int, int]) -> Guess | None:
        """At the blur, from so many windows. None if the patches show nothing to a network."""
        patches, ndim = self.patches, len(self.patches.shape)
        kind = stacks if ndim == 3 else planes
        said = kind.INSPECTOR(windows.detailed(patches, count[3])) if ndim == 3 else self.said
        if not said:
            return None
        return Guess.of(kind.FAMILIES, said).with_bins(kind.INSPECTOR, patches, count[ndim])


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
        """What was done to the image, as one of `planes.TREATMENTS`. Coarser bins count too."""
        said = self.look.said | (self.guess.said if self.guess else {})
        return planes.treatment(said) if self.look.said else planes.TREATMENTS[0]

    def under(self, psf: PSF) -> Self:
        """Noise that is as smooth as this PSF makes it was there before the blur, and is scene."""
        table = np.array(self.look.spectrum or 1)
        grainy = table.flat[-1] < NO_FLOOR and table.flat[0] * np.sum(psf.kernel() ** 2) > AS_SMOOTH
        return replace(self, look=replace(self.look, grainy=True)) if grainy else self

    def cleaned(self, tiles: Sequence[RawTile], corners: Indices) -> Patches:
        """Other parts of the same image, as the sample's are."""
        noise = self.look.noise if self.hot_pixels else None
        return Patches.of(tiles, corners, self.defects, self.units, noise).quiet


def inspect(
    tiles: Sequence[RawTile], corners: Indices, defects: Defects, options: Options, blind: bool
) -> Inspection:
    """It takes the noise and the blur to find outliers, so the first look is with them in view."""
    count, repair = WINDOWS if blind else FEW_WINDOWS, options["hot_pixels"]
    units = ranges.units_of(tiles, defects)

    def cleaned(noise: Noise | None) -> Patches:
        return Patches.of(tiles, corners, defects, units, noise if repair else None)

    whole = cleaned(None)
    if shift := scan.line_shift(whole.pixels, corners):
        defects = replace(defects, line_shift=shift)
        whole = cleaned(None)
    look, sharpest = Look.at(whole.quiet, count[2]), 0.0
    while look.sharpest > CLEARER * sharpest:
        first, missing, sharpest = not sharpest, whole.missing, look.sharpest
        defects = replace(defects, sharpest=sharpest)
        whole = cleaned(look.noise)
        if first and options["saturation"] == "auto":
            level = outliers.clipping(whole.pixels, look.noise, sharpest)
            if level is not None:
                defects = replace(defects, saturation=units.level + units.scale * level)
                whole = cleaned(look.noise)
        if whole.missing != missing:
            look = Look.at(whole.quiet, count[2])
    if lighting := Lighting.of(whole.pixels, units, look.darkest, look.noise):
        whole = replace(whole, pixels=lighting.steady)
        look = replace(look, patches=whole.quiet)
    return Inspection(defects, units, whole, look, look.guess(count), lighting, repair)
