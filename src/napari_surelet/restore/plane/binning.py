"""Bins larger than the pixels, so that the cost follows an image's detail and not its size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.borders import Padding
from napari_surelet.noise import Noise, colour
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels, Shape
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.numerics.gaussian import smoothed
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF
from napari_surelet.restore.inpainting import GAP
from napari_surelet.restore.method import FitContext
from napari_surelet.restore.model import EXPONENT, ImageModel
from napari_surelet.restore.output.resolution import SAMPLED
from napari_surelet.restore.plane import resampling
from napari_surelet.restore.plane.resampling import QUARTERS, SPREAD, SPREAD_REACH
from napari_surelet.restore.tile import NormalizedTile, PaddedTile

# In bins, the FWHM by which spreading blurs.
SPREAD_WIDTH = FWHM_PER_SIGMA * SPREAD
# `Binning.sharing` for points, and for edges, whose error is least at this value.
POINT, EDGE = 1.0, 0.5
# Two ends that lie well inside the image fade into each other over twice this many bins.
OVERHANG = 6
# The finest bins leave the PSF at least this many wide. All bins sample what it passes above this.
LEAST_WIDTH, LEAST_RESPONSE = 4.0, 0.01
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


@dataclass(frozen=True)
class Binning:
    """Bins of `steps` pixels, counted from the corner of the image and not of the tile."""

    steps: tuple[float, ...]
    """Each is a whole number of quarters."""
    spectrum: colour.Table = ()
    """That of the pixels' noise."""
    sharing: float = POINT
    """How much the scene's detail widens by its sharing among bins, as a multiple of a point's."""

    @property
    def pixels(self) -> float:
        """How many a bin has."""
        return math.prod(self.steps)

    @cached_property
    def factor(self) -> float:
        """The mean of a bin times this has the noise of a pixel."""
        return math.sqrt(self.pixels / colour.binned(self.spectrum, self.steps)[1])

    @property
    def resolution(self) -> tuple[float, ...]:
        """The FWHM by which the bins and `enlarged` blur."""
        squares = ((SPREAD_WIDTH * it) ** 2 + self.sharing * (it**2 - 1) for it in self.steps)
        return tuple(
            math.sqrt(it) * (step > 1) for it, step in zip(squares, self.steps, strict=True)
        )

    def holds(self, resolution: Sequence[float]) -> bool:
        """Whether the bins can give it."""
        return bool(np.greater_equal(resolution, self.resolution).all())

    def model(self, model: ImageModel) -> ImageModel:
        """The blur and the noise of the bins."""
        noise, blur, strength = model.noise, model.blur, model.strength
        if self.pixels > 1:
            table, louder = colour.binned(self.spectrum, self.steps)
            noise = Noise(noise.sigma, noise.gain / self.factor, noise.offset * self.factor, table)
            strength *= louder / self.pixels ** (EXPONENT / len(self.steps))
            blur = Blur(self._psf(blur.psf))
        return ImageModel(blur, noise, strength, restrained=True)

    def halo(self, bins: Shape) -> Shape:
        """The pixels that give a tile this halo of bins."""
        pairs = zip(bins, self.steps, strict=True)
        return tuple(math.ceil(step * (count + SPREAD_REACH * (step > 1))) for count, step in pairs)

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

    def _psf(self, psf: PSF) -> Measured:
        """The share of a point's light in each bin, for a point in the middle of one."""
        kernel = psf.kernel()
        for axis, step in enumerate(self.steps):
            lines = np.moveaxis(kernel, axis, -1)
            radius = lines.shape[-1] // 2
            side = math.floor(radius / step) + 1
            count = QUARTERS * (side // 2 + 1)
            cycles = fft.rfftfreq(size := round(count * step))
            response = resampling.response(step, cycles) * np.exp(2j * np.pi * radius * cycles)
            spectrum = fft.rfft(lines, size) * response
            lines = fft.irfft(spectrum, QUARTERS * size)[..., :: round(QUARTERS * step)]
            kernel = np.moveaxis(np.maximum(lines[..., np.r_[-side : side + 1]], 0), -1, axis)
        return Measured.from_kernel(kernel / kernel.sum())


def finest_steps(model: ImageModel) -> Shape:
    """The sides of the bins for a result that is as sharp as the data allow."""
    limits = np.minimum(np.divide(model.blur.psf.fwhm, LEAST_WIDTH), _sampling(model))
    return tuple(max(int(limit + 1e-6), 1) for limit in limits)


def coarse_steps(context: FitContext) -> tuple[float, ...]:
    """Those of the largest bins that hold the scene's detail and sample its usual resolution.

    There are none if those would be the finest, or too coarse for the resolution that is wanted.
    Nor for thin lines and points of light, which are resolved far beyond the noise's limit: their
    shape would depend on where they lie among the bins.
    """
    model, finest = context.model, finest_steps(context.model)
    limits = np.minimum(np.divide(context.usual_resolution, SAMPLED), _sampling(model))
    limits = np.minimum(limits, np.pi / (OVERSAMPLING * context.cutoff))
    sides = np.where(limits < 2, np.floor(QUARTERS * limits) / QUARTERS, np.floor(limits))
    steps = tuple(np.maximum(sides, finest).tolist())
    if steps == finest or model.blur.ndim < 2 or context.exponent < EDGES:
        return ()
    wanted = context.model.resolution
    if (np.divide(wanted, steps) < SAMPLED).any() or not Binning(steps, sharing=EDGE).holds(wanted):
        return ()
    tiles = context.tiles(model.halo, False, finest)
    return steps if roundness(tiles, model.blur.psf.fwhm) < POINTS else ()


def binning_for(model: ImageModel, finest: Shape, coarse: tuple[float, ...]) -> Binning:
    """The coarse bins if there are any and they hold the model's resolution, or else the finest."""
    binning = Binning(coarse, model.noise.spectrum, EDGE)
    if coarse and binning.holds(model.resolution):
        return binning
    return Binning(finest, model.noise.spectrum)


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


def _sampling(model: ImageModel) -> Floats:
    """The largest steps that sample all that the PSF passes."""
    filters = model.reference
    passed = abs(filters.otf) > LEAST_RESPONSE
    highest = [(abs(omega) * passed).max() for omega in fourier.frequencies(filters.shape)]
    return np.asarray(np.pi / np.maximum(highest, 1e-6))
