"""A method's scene and its residual, from which a result of any resolution and noise is made."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from scipy import fft

from napari_surelet.imaging.borders import Padding
from napari_surelet.numerics.arrays import (
    Margins,
    Pixels,
    Region,
    Shape,
    everywhere,
    extent,
    mirrored,
    shifted_region,
    within,
)
from napari_surelet.numerics.gaussian import smoothed
from napari_surelet.numerics.voxelwise import Slab, voxelwise
from napari_surelet.restore.method import TileMethod
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.output import coarse
from napari_surelet.restore.tile import NormalizedTile

Smoothing: TypeAlias = Callable[[Pixels, Sequence[float]], Pixels]
"""By a Gaussian of these FWHM, if there are any. It may also move the pixels."""

# A missing pixel's residual is the mean within half a width of the PSF, or so many pixels. It fades
# where known pixels have less weight than this, as a point's light does behind a mask's edge.
NEAREST, FADING = 1.5, np.float32(0.4)
# By number of dimensions, the share of a margin that is mirrored at a border. All of it would make
# a small stack several times as large.
MIRRORED = {1: 1.0, 2: 1.0, 3: 0.6}


def in_place(pixels: Pixels, widths: Sequence[float]) -> Pixels:
    """The `Smoothing` that moves nothing."""
    return smoothed(pixels, widths) if any(widths) else pixels


class Components(NamedTuple):
    """Periodic arrays of one shape."""

    scene: Pixels
    coarse: Pixels
    """What the scene lacks on the scale of a few PSF widths."""
    residual: Pixels
    """The data less the blurred scene."""
    haze: Pixels | None = None
    """What is to be taken from the scene, as far as that has so much light."""

    def shown(
        self, smoothing: Sequence[float], denoise: float, smooth: Smoothing = in_place
    ) -> Pixels:
        """The result: from the scene with all its flux at 1, to the scene with the noise at 0."""
        image = smooth(_plus(self.scene, float(denoise), self.coarse), smoothing)
        image = image if self.haze is None else np.maximum(image - self.haze, 0)
        return image if denoise == 1 else _plus(image, 1.0 - denoise, smooth(self.residual, ()))


@voxelwise
def _plus(image: Pixels, share: float, more: Pixels) -> Slab:
    return image + share * more


@dataclass(frozen=True)
class SceneEstimate:
    """A `Restoration` on an `OutputGrid`, before any of its residual is returned."""

    scene: Pixels
    residual: Pixels
    variance: Pixels
    model: ImageModel
    exposure: float
    floor: Pixels | None
    outside: Pixels | float
    """How the scene beyond the window differs from its mirror image, where the method knows it."""

    def changed(self, change: Pixels) -> Self:
        """With this added to the scene."""
        residual = self.residual - self.model.blur.forward(change)
        return replace(self, scene=self.scene + change, residual=residual)

    def components(self, linear: bool, share: float) -> Components:
        """With a `share` of the coarse residual. Those of a `linear` method are linear too."""
        if linear:
            lacking = coarse.low_pass(self.residual, self.model.blur)
        else:
            lacking = coarse.attributed(self.residual, self.scene, self.variance, self.model)
        lacking *= np.float32(share / self.exposure)
        if self.floor is not None:
            np.maximum(lacking, self.floor - self.scene, out=lacking)
        return Components(self.scene + self.outside, lacking, self.residual)


@dataclass(frozen=True)
class OutputGrid:
    """A tile's core and a margin, as a periodic array. Light that would leave it is mirrored."""

    known: Region
    """The part of the tile's own array that it holds."""
    mirror: Margins
    core: Region
    corner: Shape
    """Where its first pixel lies in the image."""

    @property
    def inside(self) -> Region:
        """Where the known part lies in it."""
        return shifted_region(everywhere(extent(self.known)), [it for it, _ in self.mirror])

    @property
    def shape(self) -> Shape:
        sides = zip(extent(self.known), self.mirror, strict=True)
        return tuple(size + sum(more) for size, more in sides)

    @classmethod
    def around(cls, padding: Padding, margin: Shape, context: Shape) -> Self:
        """With a `context` beyond the margin, which is not mirrored. A period is taken whole."""
        known, mirror = [], []
        axes = padding.core, padding.window, padding.inside, margin, context, padding.wraps
        for core, window, inside, near, far, wraps in zip(*axes, strict=True):
            more, beyond = near + far, math.ceil(near * MIRRORED[len(margin)])
            start = window.start if wraps else max(core.start - more, window.start - beyond)
            length = min(core.stop + more, window.stop + beyond) - start
            length = fft.next_fast_len(length, real=True)
            stop = window.stop if wraps else start + length
            part = slice(
                max(start, window.start, inside.start), min(stop, window.stop, inside.stop)
            )
            known.append(part)
            mirror.append((part.start - start, stop - part.stop))
        inner = shifted_region(within(padding.core, tuple(known)), [before for before, _ in mirror])
        corner = (at.start for at in within(shifted_region(padding.core, padding.origin), inner))
        return cls(tuple(known), tuple(mirror), inner, tuple(corner))

    def estimate(
        self, method: TileMethod, tile: NormalizedTile, model: ImageModel
    ) -> SceneEstimate:
        """What a method makes of the tile. A missing pixel gets the residual of those nearby."""
        done = method.restore(tile.with_core(self.known))
        scene, residual, variance = (
            mirrored(array, self.mirror)
            for array in (done.scene, done.residual, done.noise_variance(model.noise))
        )
        if (holes := np.isnan(residual)).any():
            widths, residual[holes] = np.maximum(model.blur.widths / 2, NEAREST), 0
            weight = np.maximum(smoothed((~holes).astype(np.float32), widths), FADING)
            residual[holes] = (smoothed(residual, widths) / weight)[holes]
        floor = None if done.floor is None else mirrored(done.floor, self.mirror)
        outside = done.widened(self.mirror) - scene if done.widened else 0.0
        return SceneEstimate(scene, residual, variance, model, done.exposure, floor, outside)
