"""Parts of the field with their places: those of the sample, or a lattice that is read anew."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_surelet.estimate import maps
from napari_surelet.estimate.noises import SampleNoise
from napari_surelet.estimate.preparation import prepare
from napari_surelet.numerics.arrays import Floats, Pixels, Region, Shape, everywhere, shifted_region
from napari_surelet.numerics.progress import checkpoint
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import UnknownPSF
from napari_surelet.tiling import ImageSource, Sample

# A stack has few planes for its PSF, so its boxes overlap: they start this share of a side apart.
DEPTH_STEP = 0.5
# By number of dimensions, the least sides of a part: in pixels, and in widths of the PSF.
PART_PIXELS, PART_WIDTHS = {2: (80, 80), 3: (32, 40, 40)}, {2: (20, 20), 3: (8, 12, 12)}


@dataclass(frozen=True)
class FieldView:
    """The part of an image that is estimated from, and the sample that was drawn from it."""

    source: ImageSource
    sample: Sample
    corner: Shape
    """Where it begins in a whole plane or stack."""
    extent: Shape
    """The shape of that."""

    @property
    def region(self) -> Region:
        """Where it lies in a whole plane or stack."""
        return shifted_region(everywhere(self.source.layout.extent), self.corner)


class Survey(NamedTuple):
    """Patches of one shape, as an estimate takes them, and where each begins in the image."""

    known: SampleNoise
    corners: Floats

    @classmethod
    def of_sample(cls, view: FieldView, known: SampleNoise) -> "Survey":
        starts = [[part.start for part in patch.region] for patch in view.sample.patches]
        return cls(known, np.add(starts, view.corner, dtype=np.float64))

    @property
    def patches(self) -> list[Pixels]:
        return self.known.patches

    @property
    def places(self) -> Floats:
        """Of their middles."""
        return np.asarray(self.corners + (np.array(self.patches[0].shape) - 1) / 2)

    def cut(self, shape: Shape, most: int) -> "Survey":
        """Up to so many smaller patches from these."""
        regions = _lattice(self.patches[0].shape, shape, (most,) * len(shape))
        parts = list(itertools.product(range(len(self.patches)), regions))
        chosen = np.random.default_rng(0).permutation(len(parts))[:most]
        return self._parts([parts[at] for at in sorted(chosen)])

    def some(self, numbers: Sequence[int]) -> "Survey":
        """Those of the patches, in that order."""
        return self._parts([(at, everywhere(self.patches[0].shape)) for at in numbers])

    def _parts(self, parts: Sequence[tuple[int, Region]]) -> "Survey":
        def cut(whole: list[Pixels]) -> list[Pixels]:
            return [whole[at][region] for at, region in parts if whole]

        own = self.known.sample
        sample = replace(own, patches=cut(own.patches), maps=cut(own.maps))
        corners = [self.corners[at] + [part.start for part in region] for at, region in parts]
        known = replace(self.known, sample=sample, patches=cut(self.patches))
        return Survey(known, np.array(corners))


def part_shape(psf: PSF) -> Shape:
    """Of the least part that shows such a PSF."""
    ndim = len(psf.fwhm)
    sides = np.maximum(PART_PIXELS[ndim], np.multiply(PART_WIDTHS[ndim], psf.fwhm))
    return tuple(sides.astype(int).tolist())


def surveyed(
    view: FieldView,
    known: SampleNoise,
    shape: Shape,
    most: Shape,
    psf: PSF | UnknownPSF,
    hot_pixels: bool,
) -> Survey:
    """Up to so many patches along each axis, from the frame that has the most contrast."""
    checkpoint()
    regions, at = _lattice(view.source.layout.extent, shape, most), view.sample.patches[0].position
    raw_tiles = view.source.read([(at, tuple((part,) for part in it)) for it in regions])
    sample = prepare(raw_tiles, known.sample.defects, known.sample.units)
    patches = sample.repaired(psf, known.model, hot_pixels)
    patches = maps.without_noisy(patches, sample.maps) if sample.maps else patches
    corners = np.add([[part.start for part in it] for it in regions], view.corner, dtype=np.float64)
    return Survey(replace(known, sample=sample, patches=patches), corners)


def _lattice(extent: Shape, shape: Shape, most: Shape) -> list[Region]:
    """Boxes of about this shape, from one end of each axis to the other."""
    axes = []
    for axis, (size, side, limit) in enumerate(zip(extent, shape, most, strict=True)):
        if (axis, len(extent)) == (0, 3):
            side = min(side, size)
            count = min(1 + math.ceil((size - side) / (DEPTH_STEP * side)), limit)
        else:
            count = min(max(round(size / side), 1), limit)
            side = min(size // count, side if count == limit else size)
        starts = np.linspace(0, size - side, count) if count > 1 else [(size - side) / 2]
        axes.append([slice(int(at), int(at) + side) for at in starts])
    return list(itertools.product(*axes))
