"""From a plane's pixels to its bins and back, and the coarsest bins that its detail allows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_surelet.imaging.borders import Padding
from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.numerics.gaussian import smoothed
from napari_surelet.restore import resampling
from napari_surelet.restore.bins import EDGE, Binning, finest_steps, sampling_steps
from napari_surelet.restore.inpainting import GAP
from napari_surelet.restore.method import FitContext
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.output.resolution import SAMPLED
from napari_surelet.restore.resampling import QUARTERS
from napari_surelet.restore.tile import NormalizedTile, PaddedTile

# Two ends that lie well inside the image fade into each other over twice this many bins.
OVERHANG = 6
# Coarser bins sample this many times the frequency at which the scene sinks into the noise.
OVERSAMPLING = 1.5
# The spectrum of edges falls by this power of frequency or more, and that of thin lines by less.
EDGES = 2.0
# Stars and spots have a `roundness` above 0.9, alone or among other things. Noise has 0.8.
POINTS = 0.87


class _Span(NamedTuple):
    """One axis of a tile in bins."""

    read: slice
    length: int
    mirror: tuple[int, int]
    place: slice
    core: slice
    origin: int


class PlaneBinning(Binning):
    """The bins of a plane or a line."""

    def binned(self, tile: NormalizedTile, model: ImageModel, halo: Shape) -> NormalizedTile:
        """The bins of a tile's core and a halo of bins. `model` is that of the pixels."""
        if self.pixels == 1:
            return tile
        padding, holes = tile.padding, np.isnan(tile.pixels)
        spans = [self._span(padding, *each) for each in enumerate(halo)]

        def gathered(window: Pixels, is_map: bool) -> Pixels:
            """A map, such as a variance or a mask, is averaged as the noise is."""
            window = padding.extended(window)
            for axis, step in reversed(list(enumerate(self.steps))):
                band, more = resampling.gathering(step), 0
                if not padding.wraps[axis] and (more := resampling.reach(step)):
                    if is_map:
                        window = np.pad(window, [(0, 0), (more, more)][-window.ndim :], "edge")
                    else:
                        window = resampling.continued(window, model.blur.psf.fwhm[axis], more)
                origin = padding.origin[axis] + padding.place[axis].start - more
                window = (band.squared() if is_map else band).apply(
                    window, origin, spans[axis].read
                )
            return window

        pixels, bound = tile.pixels, None
        if any_holes := holes.any():
            padded = PaddedTile.around(tile, replace(model, restrained=True))
            pixels = np.where(holes, padding.under_window(padded.pixels), pixels)
        pixels = np.float32(self.factor) * gathered(pixels, is_map=False)
        if any_holes:
            pixels[gathered(holes.astype(np.float32), is_map=True) > 0.5] = np.nan
        if tile.lower_bound is not None:
            clipped = gathered(np.isfinite(tile.lower_bound).astype(np.float32), is_map=True) > 0.5
            level = np.float32(self.factor * np.nanmin(tile.lower_bound))
            bound = np.where(clipped, level, np.float32(np.nan))
        variance = None if tile.variance is None else gathered(tile.variance, is_map=True)
        _, *geometry = zip(*spans, strict=True)
        return NormalizedTile(pixels, variance, Padding(*geometry), bound)

    def enlarged(self, scene: Pixels, origin: Shape, padding: Padding) -> Pixels:
        """A tile's periodic array, from a periodic array of bins that starts at `origin`."""
        if self.pixels == 1:
            return scene
        scene = scene / np.float32(self.factor)
        for axis, step in reversed(list(enumerate(self.steps))):
            wanted = slice(padding.origin[axis], padding.origin[axis] + padding.shape[axis])
            scene = resampling.spreading(step).apply(scene, origin[axis], wanted)
        return scene

    def _span(self, padding: Padding, axis: int, halo: int) -> _Span:
        step, origin, core = self.steps[axis], padding.origin[axis], padding.core[axis]
        start, stop = (
            math.floor((origin + core.start) / step),
            math.ceil((origin + core.stop) / step),
        )
        place = padding.place[axis]
        inner = place.start < 0 or padding.wraps[axis]
        first, last = start - halo - 2 * OVERHANG * inner, stop + halo + 2 * OVERHANG * inner
        if not padding.wraps[axis]:
            first = max(first, math.floor((origin + place.start) / step + 0.5))
            last = max(min(last, math.floor((origin + place.stop) / step + 0.5)), first + 1)
        count, overhang = last - first, min(OVERHANG, (start - first) // 2, (last - stop) // 2)
        if inner and overhang > OVERHANG // 2:
            length = fft.next_fast_len(count - 2 * overhang, real=True)
            extra = length + 2 * overhang - count
            mirror, lies = (extra // 2, extra - extra // 2), slice(-overhang, length + overhang)
        else:
            # A cropped spectrum narrows the PSF, and the gap with it.
            gap = math.ceil(GAP / step) if step % 1 else GAP
            length = fft.next_fast_len(count + gap, real=True)
            mirror, lies = (0, 0), slice(gap // 2, gap // 2 + count)
        at = first - mirror[0] - lies.start
        start = min(max(start, first), last - 1)
        own = slice(start - at, max(min(stop, last), start + 1) - at)
        return _Span(slice(first, last), length, mirror, lies, own, at)


def coarse_steps(context: FitContext) -> tuple[float, ...]:
    """Those of the largest bins that hold the scene's detail and sample its usual resolution.

    There are none if those would be the finest, or too coarse for the resolution that is wanted.
    Nor for thin lines and points of light, which are resolved far beyond the noise's limit: their
    shape would depend on where they lie among the bins.
    """
    model, finest = context.model, finest_steps(context.model)
    limits = np.minimum(np.divide(context.usual_resolution, SAMPLED), sampling_steps(model))
    limits = np.minimum(limits, np.pi / (OVERSAMPLING * context.cutoff))
    sides = np.where(limits < 2, np.floor(QUARTERS * limits) / QUARTERS, np.floor(limits))
    steps = tuple(np.maximum(sides, finest).tolist())
    if steps == finest or model.blur.ndim < 2 or context.exponent < EDGES:
        return ()
    wanted = context.model.resolution
    if (np.divide(wanted, steps) < SAMPLED).any() or not PlaneBinning(steps, sharing=EDGE).holds(
        wanted
    ):
        return ()
    tiles = context.tiles(model.halo, False, finest)
    return steps if roundness(tiles, model.blur.psf.fwhm) < POINTS else ()


def binning_for(model: ImageModel, finest: Shape, coarse: tuple[float, ...]) -> PlaneBinning:
    """The coarse bins if there are any and they hold the model's resolution, or else the finest."""
    binning = PlaneBinning(coarse, model.noise.spectrum, EDGE)
    if coarse and binning.holds(model.resolution):
        return binning
    return PlaneBinning(finest, model.noise.spectrum)


def roundness(tiles: Sequence[NormalizedTile], fwhm: Sequence[float]) -> float:
    """Of the strongest bright detail: 1 if it curves down alike in all directions, 0 for lines."""
    weighted = total = 0.0
    for tile in tiles:
        spaced = tuple(slice(None, None, max(round(width / 4), 1)) for width in fwhm)
        level = smoothed(tile.pixels, np.divide(fwhm, 2))[tile.padding.core_in_window][spaced]
        down, across = np.diff(level, 2, 0)[:, 1:-1], np.diff(level, 2, 1)[1:-1]
        slant = (level[2:, 2:] + level[:-2, :-2] - level[2:, :-2] - level[:-2, 2:]) / 4
        power = np.square(np.minimum(down + across, 0), dtype=float)
        determinant = np.maximum(down * across - slant**2, 0, dtype=float)
        weighted += np.nansum(16 * determinant**2 * power)
        total += np.nansum(power * power * power)
    return weighted / total if total else 1.0
