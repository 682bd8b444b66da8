"""The resolution before and after a restoration, measured on the image itself.

Neither measure can credit amplified noise: stars are found in the input, and rings are correlated
with data that the restoration has not seen.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from scipy import fft

from napari_surelet.estimate.spectrum.fitting import solve
from napari_surelet.estimate.stars.candidate import ENOUGH_SOURCES
from napari_surelet.estimate.stars.cutouts import offsets
from napari_surelet.estimate.stars.finding import Star, find_stars
from napari_surelet.evidence.subject import as_restored, subject_of
from napari_surelet.imaging.tiles import tile_at
from napari_surelet.inputs.region import resolve_region
from napari_surelet.metadata.units import sizes_text
from napari_surelet.numerics import fourier, gaussian
from napari_surelet.numerics.arrays import Floats, Pixels, everywhere, fitting_shape, shifted_region
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.psf.varying import local_to
from napari_surelet.recipe import Result
from napari_surelet.recipe.application import Application, scene_estimates
from napari_surelet.recipe.channel import recipe_of
from napari_surelet.recipe.channel_tile import ChannelTile
from napari_surelet.recipe.checks import cleaned
from napari_surelet.recipe.parameters import ChannelRecipe, with_neighbours
from napari_surelet.recipe.uncertainty import noise_like
from napari_surelet.restore.model import variance_at
from napari_surelet.tiling import ImageSource, draw_sample
from napari_surelet.tiling.sampling import SamplePatch

# A source counts as a point if it is this clear, and no more than so many times as wide as the PSF.
# A Gaussian that is fitted to a star with wings is itself up to a fifth wider.
CLEAR, POINT = 20.0, 1.3
# The fewest points whose widths are given, and the most patches that are searched for them.
FEWEST_POINTS, MOST_PATCHES = 5, 4
# In pixels, the least width that is fitted. From the second on, pixels tell it from narrower ones.
NARROWEST, RESOLVED = 1.0, 1.05
# By number of dimensions, the most pixels whose rings are correlated.
PIXELS = {2: 384**2, 3: 2**18}
# Two halves resolve a frequency while they correlate by this much, and by so many times what
# chance gives.
THRESHOLD, CHANCE = 1 / 7, 3.0
# The rings up to Nyquist's frequency, unless each would be narrower than so many frequencies.
RINGS, NARROWEST_RING = 40, 3
# The sum of so many probes of ±1 is nearly normal.
SUMMED = 8


@dataclass(frozen=True)
class Gain:
    """In pixels: the FWHM of `stars` along each axis or, without any, the finest lateral period."""

    before: tuple[float, ...]
    after: tuple[float, ...]
    stars: int = 0


def gain_text(gain: Gain | None) -> str:
    """The figures and how they were measured, for the panel and the report."""
    if gain is None:
        return "not measurable on this image"
    bound = not gain.stars or min(gain.after) < RESOLVED
    how = f"FWHM of {gain.stars} point sources" if gain.stars else "period, by ring correlation"
    after = f"{sizes_text(gain.after)} px{' or finer' * bound} after"
    return f"{sizes_text(gain.before)} px before, {after} ({how})"


def gains_of(image: Any, result: Result, report: Callable[[int, int], object]) -> list[Gain | None]:
    """For each channel. `report` gets how many are done, and may cancel."""
    source, options = subject_of(image, result)
    source, result = as_restored(resolve_region(options["region"], source), result)
    count = len(result.channels)
    samples = (draw_sample(source, at, partial(report, at, count)) for at in range(count))
    return [gain_of(source, result, sample.patches) for sample in samples]


def gain_of(source: ImageSource, result: Result, patches: Sequence[SamplePatch]) -> Gain | None:
    """For the channel of a sample, with the image and the result as `as_restored` gives them."""
    recipe = recipe_of(result.channels[patches[0].position.channel])
    if recipe.restorer is None or len(source.layout.extent) < 2:
        return None
    pairs = (it for patch in patches[:MOST_PATCHES] for it in _widths(source, result, patch))
    if len(widths := list(islice(pairs, ENOUGH_SOURCES))) >= FEWEST_POINTS:
        before, after = map(tuple, np.median(widths, axis=0).tolist())
        return Gain(before, after, len(widths))
    return _of_rings(source, patches[0], recipe)


def _widths(
    source: ImageSource, result: Result, patch: SamplePatch
) -> Iterator[tuple[Floats, Floats]]:
    """Those of each point in a patch, before and after."""
    recipe, restored = recipe_of(result.channels[patch.position.channel]), None
    (pixels,) = cleaned(recipe, [patch]).pixels
    box = source.index(patch.position, patch.region)
    corner = source.layout.locate([part.start for part in box])[1]
    for star in find_stars(pixels, recipe.psf.fwhm, most=ENOUGH_SOURCES):
        own = local_to(recipe.psf, np.add(corner, star.position)).fwhm
        if star.contrast < CLEAR or (star.fwhm > POINT * np.array(own)).any():
            continue
        restored = source.layout.spatial(result.part(box)) if restored is None else restored
        first = np.subtract(star.position, np.array(star.stamp.shape) // 2)
        if recipe.alignment:
            first -= np.rint(recipe.alignment.shifts(np.add(corner, star.position))).astype(int)
        stamp = restored[shifted_region(everywhere(star.stamp.shape), first.tolist())]
        if stamp.shape == star.stamp.shape and np.isfinite(stamp).all():
            yield _fitted_widths(star.stamp, star), _fitted_widths(stamp.astype(np.float64), star)


def _fitted_widths(stamp: Floats, star: Star) -> Floats:
    """Those of a Gaussian on a flat ground. Moments would make a narrow point narrower still."""
    ndim, reach = stamp.ndim, np.array(stamp.shape) // 2
    grid, values = offsets(reach).reshape(ndim, -1).T, stamp.ravel() - stamp.mean()

    def residuals(numbers: Floats) -> Floats:
        apart = (grid - numbers[:ndim]) / numbers[ndim:] * FWHM_PER_SIGMA
        shape = np.exp(-0.5 * (apart**2).sum(axis=1))
        shape -= shape.mean()
        return np.asarray(
            (values - shape * (shape @ values) / (shape @ shape)) / (np.ptp(values) or 1)
        )

    lower, upper = np.r_[star.offset - 1, [NARROWEST] * ndim], np.r_[star.offset + 1, 2 * reach]
    return solve(residuals, np.r_[star.offset, star.fwhm], lower, upper)[ndim:]


def _of_rings(source: ImageSource, patch: SamplePatch, recipe: ChannelRecipe) -> Gain | None:
    shape = patch.raw.values.shape
    sides = fitting_shape(shape, PIXELS[len(shape)])
    first = [part.start for part in patch.region] + np.subtract(shape, sides) // 2
    core = shifted_region(everywhere(sides), first.tolist())
    place = tile_at(
        core, source.layout.extent, (0,) * len(core), "auto", Application((recipe,)).gap
    )
    padding = place.padding.moved(source.layout.locate(source.corner)[1])
    source = with_neighbours(source, [recipe])
    channel = ChannelTile.of(recipe, source.read([(patch.position, place.runs)])[0], padding)
    found = None if channel.flags.all() else periods(channel)
    return found and Gain(found[:1], found[1:])


def periods(channel: ChannelTile) -> tuple[float, float] | None:
    """The finest period of a tile's core before and after its restoration, if both can be found.

    This is Fourier ring correlation (Nieuwenhuizen and others 2013). The image plus and minus
    simulated noise are two halves whose noise is not correlated. Only one is restored, since two
    restored halves would also agree on any detail that the method invents.
    """
    recipe, tile, variance = channel.recipe, channel.tile, channel.tile.variance
    if variance is None:
        level = gaussian.smoothed(np.nan_to_num(tile.pixels), recipe.psf.fwhm)
        variance = variance_at(level, recipe.model.noise)
    noise = np.sum(list(noise_like(channel, SUMMED)), axis=0) / np.float32(SUMMED**0.5)
    half = replace(tile, pixels=tile.pixels + noise, variance=2 * variance)
    grid, (estimate,) = scene_estimates([channel._replace(tile=half)])
    assert estimate
    restored = channel.components(estimate).shown(recipe.smoothing, recipe.denoise)[grid.core]
    first, second = (it[tile.padding.core_in_window] for it in (half.pixels, tile.pixels - noise))
    # What is filled in must be smooth, or both halves would share its detail.
    filling = gaussian.smoothed(restored, recipe.psf.fwhm)
    first, second = (np.where(np.isnan(it), filling, it) for it in (first, second))
    before, after = finest_period(first, second), finest_period(restored, second)
    return (before, after) if before and after else None


def finest_period(first: Pixels, second: Pixels) -> float | None:
    """In pixels along Y and X, where two images cease to correlate. None if they never do."""
    plane = first.shape[-2:]
    if (count := min(RINGS, min(plane) // 2 // NARROWEST_RING)) < 2:
        return None
    y, x = fourier.frequencies(plane)
    rings, window = np.ceil(np.hypot(y, x) / np.pi * count).astype(int), fourier.hann(plane, float)
    centred = (
        it - np.sum(it * window, (-2, -1), keepdims=True) / window.sum() for it in (first, second)
    )
    a, b = (fft.rfft2(window * it).reshape(-1, rings.size) for it in centred)

    def sums(values: Any) -> Floats:
        return np.asarray(np.bincount(rings.ravel(), values.real.sum(axis=0))[1 : count + 1])

    norms = np.sqrt(sums(a * a.conj()) * sums(b * b.conj()))
    correlation = sums(a * b.conj()) / np.maximum(norms, 1e-300)
    # Each frequency holds two numbers, and the window ties about four frequencies together.
    independent = sums(np.ones(a.shape)) / 2
    excess = correlation - np.maximum(THRESHOLD, CHANCE / np.sqrt(independent + CHANCE**2))
    if not excess[0] > 0:
        return None
    if (excess > 0).all():
        return 2.0
    last = int(np.argmin(excess > 0)) - 1
    return float(2 * count / (last + 0.5 + excess[last] / (excess[last] - excess[last + 1])))
