"""A method's scene and its residual, from which a result of any resolution and noise is made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from scipy import fft

from napari_surelet.noise import Noise
from napari_surelet.numerics.arrays import Margins, Pixels, Region, Shape, shifted_region, within
from napari_surelet.numerics.gaussian import smoothed
from napari_surelet.restore import coarse
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.method import Explained, TileMethod
from napari_surelet.restore.tile import ForwardModel, NormalizedTile, Padding

Smoothing: TypeAlias = Callable[[Pixels, Sequence[float]], Pixels]

# No pixel is taken to have less than this share of the mean noise variance, or of the darkest's.
LEAST_VARIANCE, LEAST_OF_DARKEST = 1e-3, 0.5
# A missing pixel's residual is the mean within half a width of the PSF, or so many pixels. It fades
# where known pixels have less weight than this, as a point's light does behind a mask's edge.
NEAREST, FADING = 1.5, np.float32(0.4)


@dataclass(frozen=True)
class Prediction:
    """On a tile's core, in working units: the data, with NaN for bad pixels, and their model."""

    data: Pixels
    blurred: Pixels
    variance: Pixels

    @classmethod
    def of(cls, explained: Explained, noise: Noise) -> Self:
        """What a method's restoration says of its tile."""
        tile, blurred = explained.tile, explained.blurred
        core = tile.padding.core_in_window
        if tile.variance is not None:
            return cls(tile.pixels[core], blurred, tile.variance[core])
        least = max(LEAST_OF_DARKEST * noise.sigma**2, LEAST_VARIANCE)
        return cls(tile.pixels[core], blurred, np.maximum(noise.variance(blurred), least))


class Components(NamedTuple):
    """Periodic arrays of one shape."""

    scene: Pixels
    coarse: Pixels
    """What the scene lacks on the scale of a few PSF widths."""
    residual: Pixels
    """The data less the blurred scene."""

    def shown(
        self, smoothing: Sequence[float], denoise: float, smooth: Smoothing = smoothed
    ) -> Pixels:
        """The result: from the scene with all its flux at 1, to the scene with the noise at 0."""
        image = self.scene + np.float32(denoise) * self.coarse
        image = smooth(image, smoothing) if any(smoothing) else image
        return image if denoise == 1 else image + np.float32(1 - denoise) * self.residual


@dataclass(frozen=True)
class Restored:
    """A method's result on a `Frame`, before any of its residual is returned. See `Explained`."""

    scene: Pixels
    residual: Pixels
    variance: Pixels
    blur: Blur
    exposure: float
    floor: Pixels | None
    outside: Pixels | float
    """How the scene beyond the window differs from its mirror image, where the method knows it."""

    def changed(self, change: Pixels) -> Self:
        """With this added to the scene."""
        return replace(
            self, scene=self.scene + change, residual=self.residual - self.blur.blurred(change)
        )

    def components(self, linear: bool, share: float) -> Components:
        """With a `share` of the coarse residual. Those of a `linear` method are linear too."""
        if linear:
            lacking = coarse.low_pass(self.residual, self.blur)
        else:
            lacking = coarse.attributed(self.residual, self.scene, self.variance, self.blur)
        lacking *= np.float32(share / self.exposure)
        if self.floor is not None:
            np.maximum(lacking, self.floor - self.scene, out=lacking)
        return Components(self.scene + self.outside, lacking, self.residual)


@dataclass(frozen=True)
class Frame:
    """A tile's core and a margin, as a periodic array. Light that would leave it is mirrored."""

    known: Region
    """The part of the tile's own array that it holds."""
    mirror: Margins
    core: Region

    @classmethod
    def around(cls, padding: Padding, margin: Shape) -> Self:
        """Along an axis that wraps, it is the whole period."""
        known, mirror = [], []
        axes = padding.core, padding.window, padding.inside, margin, padding.wraps
        for core, window, inside, more, wraps in zip(*axes, strict=True):
            start = window.start if wraps else core.start - more
            length = fft.next_fast_len(core.stop + more - start, real=True)
            stop = window.stop if wraps else start + length
            own = slice(max(start, window.start, inside.start), min(stop, window.stop, inside.stop))
            known.append(own)
            mirror.append((own.start - start, stop - own.stop))
        inner = shifted_region(within(padding.core, tuple(known)), [it for it, _ in mirror])
        return cls(tuple(known), tuple(mirror), inner)

    def filled(self, pixels: Pixels) -> Pixels:
        """From its `known` part."""
        return np.pad(pixels, self.mirror, "symmetric")

    def restored(self, method: TileMethod, tile: NormalizedTile, model: ForwardModel) -> Restored:
        """What a method makes of it. A missing pixel gets the residual of those nearby."""
        explained = method.explained(replace(tile, padding=replace(tile.padding, core=self.known)))
        it = Prediction.of(explained, model.noise)
        scene, residual = self.filled(explained.scene), self.filled(it.data - it.blurred)
        if (holes := np.isnan(residual)).any():
            widths, residual[holes] = np.maximum(coarse.widths(model.blur.psf) / 2, NEAREST), 0
            weight = np.maximum(smoothed((~holes).astype(np.float32), widths), FADING)
            residual[holes] = (smoothed(residual, widths) / weight)[holes]
        floor = None if explained.floor is None else self.filled(explained.floor)
        variance = self.filled(it.variance)
        outside = explained.widened(self.mirror) - scene if explained.widened else 0.0
        return Restored(scene, residual, variance, model.blur, explained.exposure, floor, outside)
