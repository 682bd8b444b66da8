"""What noise does to a restoration, from its response to a little simulated noise: the probes.

The probes are tied to the image's pixels, so every tile draws the same noise there.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import fft

from napari_surelet.noise import colour
from napari_surelet.numerics import fourier, gaussian
from napari_surelet.numerics.arrays import (
    Pixels,
    Region,
    everywhere,
    extent,
    shifted_region,
    within,
)
from napari_surelet.recipe.application import Application
from napari_surelet.recipe.channel_tile import ChannelTile
from napari_surelet.restore.sure import probe_step
from napari_surelet.restore.tile import NormalizedTile
from napari_surelet.tiling.graph import IMAGE

UNCERTAINTY = "uncertainty"
# With four, the image and its uncertainty take less than six times as long as the image alone.
PROBES = 4
# The size of a probe in σ of the noise. From 0.6 on it passes for signal in the dark.
STEP = 0.2
# So few probes scatter by a third, so neighbours are pooled: over a Gaussian so many times as wide
# as the result's PSF, at up to so many distances to each side, and fully while their levels differ
# by less than so many σ.
POOL, DISTANCES, ALIKE = 3.0, 9, 1.5
# They are pooled as this root of their variance, which a single speck moves little.
ROOT = 4
# For each pixel of a tile: the probes' hash, a probe, and the sums.
BYTES = 32
# One hash of a pixel's place gives a sign for each of so many probes.
BITS = 64
# The probes of each channel's neighbours in time are numbered from a multiple of this.
APART = 2**20
# The increment and the two multipliers of the SplitMix64 generator.
GOLDEN, FIRST, SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


@dataclass(frozen=True)
class Probed(Application):
    """A restoration, and as the outputs "0", "1" and so on its response to each probe."""

    count: int = PROBES
    step: float = STEP

    @property
    def bytes_per_pixel(self) -> int:
        return super().bytes_per_pixel + (BYTES + 4 * self.count) * len(self.recipes)

    def outputs(self, channels: Sequence[ChannelTile]) -> list[dict[str, Pixels]]:
        """No probe changes which pixels are bad."""
        outputs = super().outputs(channels)
        step = max(probe_step(channel.tile.pixels, self.step) for channel in channels)
        core = channels[0].tile.padding.core_in_window
        draws = (_perturbed(it, n, self.count, step) for n, it in enumerate(channels))
        for number, moved in enumerate(zip(*draws, strict=True)):
            changed = super().outputs([it for it, _ in moved])
            for (it, noise), own, other in zip(moved, outputs, changed, strict=True):
                unchanged = np.float32(it.recipe.units.scale) * noise[core]
                response = (other[IMAGE] - own[IMAGE]) / step
                own[str(number)] = response if it.recipe.restorer else unchanged
        return outputs


@dataclass(frozen=True)
class WithUncertainty(Probed):
    """A restoration, and as the output `UNCERTAINTY` the σ of each of its pixels.

    The halo is the recipe's, so that the image is the same. The pooling reaches into it.
    """

    def outputs(self, channels: Sequence[ChannelTile]) -> list[dict[str, Pixels]]:
        padding, outputs = channels[0].tile.padding, []
        models = [recipe.model for recipe in self.recipes]
        widths = [np.maximum(it.resolution, np.divide(it.blur.psf.fwhm, 2)) for it in models]
        pool = POOL * np.max(widths, axis=0)
        axes = zip(
            padding.core, map(gaussian.reach, pool), padding.window, padding.shape, strict=True
        )
        wide = tuple(
            slice(max(part.start - n, window.start, 0), min(part.stop + n, window.stop, length))
            for part, n, window, length in axes
        )
        core = within(padding.core, wide)
        widened = [it._replace(tile=it.tile.with_core(wide)) for it in channels]
        for recipe, own in zip(self.recipes, super().outputs(widened), strict=True):
            scale = np.float32(recipe.units.scale)
            responses = (own.pop(str(number)) / scale for number in range(self.count))
            variance = np.mean([np.nan_to_num(it) ** 2 for it in responses], axis=0)
            own[UNCERTAINTY] = scale * _pooled(variance, own[IMAGE] / scale, list(pool))
            outputs.append({name: pixels[core] for name, pixels in own.items()})
        return outputs


def _perturbed(
    channel: ChannelTile, number: int, count: int, step: np.float32
) -> Iterator[tuple[ChannelTile, Pixels]]:
    """The channel with each probe added, and that probe. Its neighbours get probes of their own."""

    def added(tile: NormalizedTile, noise: Pixels) -> NormalizedTile:
        return replace(tile, pixels=tile.pixels + step * noise)

    tile = channel.tile
    others = noise_like(channel, count * len(tile.neighbours), (number + 1) * APART)
    for noise in noise_like(channel, count, number * count):
        neighbours = tuple(added(it, next(others)) for it in tile.neighbours)
        yield channel._replace(tile=replace(added(tile, noise), neighbours=neighbours)), noise


def noise_like(channel: ChannelTile, count: int, first: int = 0) -> Iterator[Pixels]:
    """Draws of noise like a tile's own, from the `first` on. A missing pixel gets none."""
    noise, padding = channel.recipe.model.noise, channel.tile.padding
    deviation = np.sqrt(np.nan_to_num(channel.tile.noise_variance(noise)), dtype=np.float32)
    window = shifted_region(padding.window, padding.origin)
    return (deviation * probe for probe in probes(window, noise.spectrum, count, first))


def _pooled(variance: Pixels, image: Pixels, widths: Sequence[float]) -> Pixels:
    """The σ from the variances nearby at a like level, so that edges stay sharp."""
    tolerance, roots = np.float32(ALIKE**2) * variance + np.float32(1e-12), variance ** (1 / ROOT)
    for axis, width in enumerate(widths):
        values, level, unit = (np.moveaxis(it, axis, 0) for it in (roots, image, tolerance))
        taps = gaussian.taps(width)[gaussian.reach(width) :]
        total, weight = taps[0] * values, np.full_like(values, taps[0])
        step = math.ceil(len(taps) / (DISTANCES + 1))
        for distance in range(step, len(taps), step):
            later, earlier = slice(distance, None), slice(None, -distance)
            apart = (level[later] - level[earlier]) ** 2 / np.minimum(unit[later], unit[earlier])
            share = np.nan_to_num(taps[distance] / (1 + apart), copy=False)
            for own, other in ((later, earlier), (earlier, later)):
                total[own] += share * values[other]
                weight[own] += share
        roots = np.moveaxis(total / weight, 0, axis)
    # The mean of that root, for a mean square of so many normal values.
    usual = math.gamma(PROBES / 2 + 1 / ROOT) / math.gamma(PROBES / 2) / (PROBES / 2) ** (1 / ROOT)
    return np.where(np.isnan(image), image, (roots / np.float32(usual)) ** (ROOT / 2))


def probes(region: Region, spectrum: colour.Table, count: int, first: int = 0) -> Iterator[Pixels]:
    """Independent draws of noise with variance 1 and this spectrum, on a region of the image."""
    shape = tuple(fft.next_fast_len(size, real=True) for size in extent(region))
    for number in range(first, first + count):
        if number == first or number % BITS == 0:
            lines = np.ix_(*(np.r_[part].astype(np.uint64) for part in region))
            seed = np.full([1] * len(region), number - number % BITS, np.uint64)
            bits = reduce(lambda state, line: _mixed(state + GOLDEN * (line + 1)), lines, seed)
        signs = ((bits >> np.uint64(number % BITS)) & np.uint64(1)).astype(np.float32) * 2 - 1
        if spectrum:
            coloured = fft.rfftn(signs, shape) * np.sqrt(colour.on_grid(spectrum, shape))
            signs = fourier.inverse(coloured, shape)[everywhere(signs.shape)]
        yield signs


def _mixed(state: np.ndarray) -> np.ndarray:
    state = (state ^ (state >> np.uint64(30))) * FIRST
    state = (state ^ (state >> np.uint64(27))) * SECOND
    return np.asarray(state ^ (state >> np.uint64(31)))
