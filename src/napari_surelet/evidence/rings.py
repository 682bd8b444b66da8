"""Fourier ring correlation of two halves of one image (Nieuwenhuizen and others 2013).

The image plus and minus simulated noise are two halves whose noise is not correlated. One of them
is then restored, and correlated with the other as it is. Two restored halves would also agree on
any detail that the method invents.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft

from napari_surelet.numerics import fourier, gaussian
from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.recipe.application import ChannelTile, components
from napari_surelet.recipe.uncertainty import noise_like
from napari_surelet.restore.model import variance_at

# Two halves resolve a frequency while they correlate by this much, and by so many times what
# chance gives.
THRESHOLD, CHANCE = 1 / 7, 3.0
# The rings up to Nyquist's frequency, unless each would be narrower than so many frequencies.
RINGS, NARROWEST_RING = 40, 3
# The sum of so many probes of ±1 is nearly normal.
SUMMED = 8


def periods(channel: ChannelTile) -> tuple[float, float] | None:
    """The finest period of a tile's core before and after its restoration, if both can be found."""
    recipe, tile, variance = channel.recipe, channel.tile, channel.tile.variance
    if variance is None:
        level = gaussian.smoothed(np.nan_to_num(tile.pixels), recipe.psf.fwhm)
        variance = variance_at(level, recipe.model.noise)
    noise = np.sum(list(noise_like(channel, SUMMED)), axis=0) / np.float32(SUMMED**0.5)
    half = replace(tile, pixels=tile.pixels + noise, variance=2 * variance)
    grid, (parts,) = components([channel._replace(tile=half)])
    assert parts
    restored = parts.shown(recipe.smoothing, recipe.denoise)[grid.core]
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
