"""A wide PSF is restored on bins of several pixels, which lose nothing that it passes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from napari_surelet import fourier
from napari_surelet.arrays import Floats, Pixels, Shape
from napari_surelet.noise import Noise, colour
from napari_surelet.psf.gaussian import FWHM_PER_SIGMA
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import PSF
from napari_surelet.restore.fill import GAP
from napari_surelet.restore.filters import EXPONENT, Blur
from napari_surelet.restore.tile import ForwardModel, NormalizedTile, PaddedTile, Padding

# The PSF stays at least this many bins wide, and the bins sample all that it passes above this.
LEAST_WIDTH, LEAST_RESPONSE = 4.0, 0.01
# A cubic B-spline spreads each bin over the pixels. It reaches so many bins, and is so many wide.
SPLINE_REACH, SPLINE_WIDTH = 2, FWHM_PER_SIGMA / math.sqrt(3)


def steps_for(blur: Blur) -> Shape:
    """The longest side that a bin may have along each axis."""
    filters = blur.reference
    passed = abs(filters.otf) > LEAST_RESPONSE
    highest = [(abs(omega) * passed).max() for omega in fourier.frequencies(filters.shape)]
    limits = np.minimum(np.divide(blur.psf.fwhm, LEAST_WIDTH), np.pi / np.maximum(highest, 1e-6))
    return tuple(max(int(limit + 1e-6), 1) for limit in limits)


@dataclass(frozen=True)
class Binning:
    """Bins of `steps` pixels, counted from the corner of the image and not of the tile."""

    steps: Shape
    spectrum: colour.Table = ()
    """That of the pixels' noise."""

    @property
    def pixels(self) -> int:
        """How many a bin has."""
        return math.prod(self.steps)

    @cached_property
    def factor(self) -> float:
        """The mean of a bin times this has the noise of a pixel."""
        return math.sqrt(self.pixels / colour.binned(self.spectrum, self.steps)[1])

    @property
    def resolution(self) -> tuple[float, ...]:
        """The FWHM by which `enlarged` blurs, with that of a point's sharing among bins."""
        squares = ((SPLINE_WIDTH**2 + 1) * step**2 - 1 for step in self.steps)
        return tuple(
            math.sqrt(it) * (step > 1) for it, step in zip(squares, self.steps, strict=True)
        )

    def model(self, model: ForwardModel) -> ForwardModel:
        """The blur and the noise of the bins."""
        noise, blur = model.noise, model.blur
        if self.pixels > 1:
            table, louder = colour.binned(self.spectrum, self.steps)
            noise = Noise(noise.sigma, noise.gain / self.factor, noise.offset * self.factor, table)
            strength = louder * blur.strength / self.pixels ** (EXPONENT / len(self.steps))
            blur = Blur(self._psf(blur.psf), strength, spectrum=table)
        return ForwardModel(replace(blur, restrained=True), noise, None)

    def halo(self, bins: Shape) -> Shape:
        """The pixels that give a tile this halo of bins."""
        pairs = zip(bins, self.steps, strict=True)
        return tuple(step * (count + SPLINE_REACH * (step > 1)) for count, step in pairs)

    def binned(self, tile: NormalizedTile, blur: Blur, halo: Shape) -> NormalizedTile:
        """The bins of a tile's core and a halo of bins. `blur` fills in the missing pixels."""
        if self.pixels == 1:
            return tile
        padded, padding = PaddedTile.around(tile, blur), tile.padding
        cores, windows = zip(*(self._span(padding, *each) for each in enumerate(halo)), strict=True)

        def means(pixels: Pixels) -> Pixels:
            for axis, (bins, step) in enumerate(zip(windows, self.steps, strict=True)):
                places = np.arange(bins.start * step, bins.stop * step) - padding.origin[axis]
                pixels = pixels.take(places.reshape(-1, step).T, axis, mode="wrap").mean(axis)
            return pixels

        pixels, missing = self.factor * means(padded.pixels), means(tile.missing) > 0.5
        least = None
        if tile.least is not None:
            clipped = replace(tile, pixels=tile.least).missing < 0.5
            level = np.float32(self.factor * np.nanmin(tile.least))
            least = np.where(means(clipped.astype(np.float32)) > 0.5, level, np.float32(np.nan))
        pixels[missing] = np.nan
        variance = None if padded.variance is None else means(padded.variance)
        origin = tuple(bins.start - GAP // 2 for bins in windows)
        coarse = Padding(
            shape=tuple(fft.next_fast_len(side + GAP, real=True) for side in pixels.shape),
            mirror=((0, 0),) * pixels.ndim,
            place=tuple(slice(GAP // 2, GAP // 2 + side) for side in pixels.shape),
            core=tuple(
                slice(c.start - at, c.stop - at) for c, at in zip(cores, origin, strict=True)
            ),
            origin=origin,
        )
        return NormalizedTile(pixels, variance, coarse, least)

    def enlarged(self, scene: Pixels, origin: Shape, padding: Padding) -> Pixels:
        """The pixels of a tile's core, from a periodic array of bins that starts at `origin`."""
        if self.pixels == 1:
            return scene[padding.core]
        scene = scene / np.float32(self.factor)
        for axis, (core, step) in enumerate(zip(padding.core, self.steps, strict=True)):
            pixels = np.arange(core.start, core.stop) + padding.origin[axis]
            scene = _spread(scene, axis, (pixels + 0.5) / step - 0.5 - origin[axis], step)
        return scene

    def _span(self, padding: Padding, axis: int, halo: int) -> tuple[slice, slice]:
        """The bins of the core along an axis, and those that are read."""
        step, origin, core = self.steps[axis], padding.origin[axis], padding.core[axis]
        start, stop = (origin + core.start) // step, -(-(origin + core.stop) // step)
        first, last = start - halo, stop + halo
        if not padding.wraps[axis]:
            inside = padding.inside[axis]
            first = max(first, (origin + inside.start + step // 2) // step)
            last = max(min(last, (origin + inside.stop + step // 2) // step), first + 1)
        start = min(max(start, first), last - 1)
        return slice(start, max(min(stop, last), start + 1)), slice(first, last)

    def _psf(self, psf: PSF) -> Measured:
        """The share of a point's light in each bin, for a point in the middle of one."""
        kernel = psf.kernel()
        for axis, step in enumerate(self.steps):
            lines = np.moveaxis(kernel, axis, -1)
            radius = lines.shape[-1] // 2
            count = 2 * (radius // step + 1) + 1
            before = count // 2 * step - radius
            cycles = fft.rfftfreq(count * step)
            box = np.sinc(step * cycles) / np.sinc(cycles) * np.exp(-2j * np.pi * before * cycles)
            lines = fft.irfft(fft.rfft(lines, count * step) * box, count * step)[..., ::step]
            kernel = np.moveaxis(np.maximum(lines, 0), -1, axis)
        return Measured.from_kernel(kernel / kernel.sum())


def _spread(bins: Pixels, axis: int, places: Floats, step: int) -> Pixels:
    """A cubic B-spline at `places` along an axis. Its weights are positive, so it cannot ring."""
    below = np.floor(places).astype(int)
    if step == 1:
        return bins.take(below, axis, mode="wrap")
    after = (places - below).astype(np.float32).reshape(-1, *[1] * (bins.ndim - 1 - axis))
    before = 1 - after
    shares = before**3, 4 - 6 * after**2 + 3 * after**3, 4 - 6 * before**2 + 3 * before**3, after**3
    terms = (it / 6 * bins.take(below + n - 1, axis, mode="wrap") for n, it in enumerate(shares))
    total: Pixels = sum(terms, next(terms))
    return total
