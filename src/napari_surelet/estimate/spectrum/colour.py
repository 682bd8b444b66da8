"""Noise that is correlated between pixels, as resampling, denoising and compression leave it.

Its power falls with frequency, and so does a signal's. Two things tell them apart: the spectrum
must fit much better with a falling floor, and the floor must fall in the emptiest parts of the
image too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from napari_surelet.arrays import Floats, Mask, Pixels, Shape
from napari_surelet.estimate.spectrum.fitting import cost
from napari_surelet.estimate.spectrum.periodogram import Spectrum

# The most that either term of `fall_terms` may take from the logarithm of the noise power.
STEEPEST_FALL = 15.0
# A falling floor must leave less than this share of the white floor's misfit.
BETTER_FIT = 0.75
# A mean squared residual below this leaves nothing for a falling floor to explain.
GOOD_FIT = 1.0
# Noise that loses less than this factor from middle to top frequencies is as good as white.
LEAST_FALL = 1.15
# The emptiest blocks must show this share of the fitted fall, as a logarithm.
SEEN_WHERE_EMPTY = 0.5
# Power that falls by this factor is noise whatever fits best, if nine blocks in ten have less than
# EVEN times that of the emptiest while the scene has on average UNEVEN times theirs.
STEEP_FALL, EVEN, UNEVEN = 3.0, 3.0, 10.0
# The side of the blocks among which the emptiest are looked for, by number of dimensions.
BLOCK = {1: 32, 2: 16, 3: 12}
# The share of the blocks that counts as the emptiest, and the most blocks that are looked at.
QUIET_SHARE = 0.2
MOST_BLOCKS = 1000
# Frequencies in rad/px that divide a block's spectrum into scene, middle and top. The first is
# past the main lobe of the block's window.
BANDS = (1.0, 2.0, 2.5)
# The cycles that a block needs to resolve a frequency, and half a ring's width as a logarithm.
CYCLES, RING_WIDTH = 2, 0.3
# Along each axis, the window makes this many frequencies worth one independent value.
WINDOW_SPREAD = 1.6
# The side of JPEG's blocks, and the factor by which steps between blocks exceed those within.
JPEG_BLOCK, BLOCK_STEP = 8, 1.1


def fall_terms(radius: Floats) -> Floats:
    """Two shapes whose mixtures describe the fall of log noise power, each 1 at Nyquist.

    The first is that of smoothing and linear interpolation, the second that of a sharp filter.
    """
    return np.array([(radius / np.pi) ** 2, (radius / np.pi) ** 6])


def falling_start(radius: Floats, power: Floats, counts: Floats) -> Floats:
    """Log noise power and its two falls, supposing that the outer frequencies are all noise."""
    outer = radius >= min(BANDS[0] * 1.5, radius.max())
    terms = np.vstack([np.ones_like(radius), -fall_terms(radius)])
    weights = outer * np.minimum(counts, 100) ** 0.5
    start = np.linalg.lstsq((terms * weights).T, np.log(power) * weights, rcond=None)[0]
    return np.append(start[0], np.clip(start[1:], 0, STEEPEST_FALL))


def is_suspected(white_residuals: Floats, spectrum: Spectrum) -> bool:
    """Whether a falling floor is worth fitting."""
    poor = np.mean(white_residuals**2) > GOOD_FIT
    return bool(poor and quiet_blocks(spectrum.patches).fall > LEAST_FALL)


def is_real(falls: Floats, residuals: Floats, white_residuals: Floats, spectrum: Spectrum) -> bool:
    """Whether a falling noise spectrum is steep, fits better, and shows in empty blocks too."""
    quiet = quiet_blocks(spectrum.patches)
    if not (quiet.evidently_noise or cost(residuals) < BETTER_FIT * cost(white_residuals)):
        return False
    radius, middle, top = _bands(_block_shape(spectrum.patches[0].shape))
    noise = np.exp(-np.tensordot(falls, fall_terms(radius), 1))
    fall = noise[middle].mean() / noise[top].mean()
    return bool(fall > LEAST_FALL and quiet.fall > fall**SEEN_WHERE_EMPTY)


def passband(signal: Floats, noise: Floats, counts: Floats) -> float:
    """The mean noise power over the frequencies where the signal is about as strong."""
    share = signal / (signal + noise)
    return float(np.average(noise, weights=counts * share**2 * (1 - share) + 1e-300))


@dataclass(frozen=True)
class QuietBlocks:
    """What the emptiest blocks of an image show."""

    fall: float = 1.0
    """Their power at middle over that at top frequencies: 1 for white noise."""
    evidently_noise: bool = False
    """Whether that power falls steeply, yet is as strong there as where the scene is."""


def quiet_blocks(patches: Sequence[Pixels]) -> QuietBlocks:
    """The noise where the scene is faintest; as if white when there are too few blocks to tell."""
    power = _block_spectra(patches, _block_shape(patches[0].shape))
    radius, *outer = _bands(power.shape[1:])
    bands = radius < BANDS[0], *outer
    if len(power) * QUIET_SHARE < 1 or not all(band.any() for band in bands):
        return QuietBlocks()
    scene, middle, top = (power[:, band].mean(axis=1, dtype=np.float64) for band in bands)
    quiet = scene <= np.quantile(scene, QUIET_SHARE)
    if not top[quiet].any():
        return QuietBlocks()
    fall = middle[quiet].sum() / top[quiet].sum()
    uneven_scene = scene.mean() > UNEVEN * scene[quiet].mean()
    even_middle = np.quantile(middle, 0.9) < EVEN * middle[quiet].mean()
    return QuietBlocks(float(fall), bool(fall > STEEP_FALL and uneven_scene and even_middle))


def quiet_power(patches: Sequence[Pixels], frequency: float) -> float:
    """The power near a frequency in the emptier blocks, which the noise there cannot exceed.

    In a crowded field the spectrum of the whole image is that of its objects at every frequency.
    The blocks are as small as the frequency allows, so that some lie between the objects.
    """
    side = math.ceil(CYCLES * 2 * np.pi / min(frequency, np.pi))
    power = _block_spectra(patches, tuple(min(side, size) for size in patches[0].shape))
    if len(power) * QUIET_SHARE < 1:
        return np.inf
    radius = np.maximum(_bands(power.shape[1:])[0], 1e-3)
    ring = np.exp(-((np.log(radius / frequency) / RING_WIDTH) ** 2)) + 1e-12
    means = np.tensordot(power, ring / ring.sum(), ring.ndim)
    # Noise alone scatters the means like a gamma variate, whose quantile is less than its mean.
    values = max(ring.sum() ** 2 / np.sum(ring**2) / 2 / WINDOW_SPREAD**ring.ndim, 1)
    return float(
        np.quantile(means, QUIET_SHARE) * values / special.gammaincinv(values, QUIET_SHARE)
    )


def is_blocky(patch: Pixels) -> bool:
    """Whether a plane steps more across one line in eight, along both axes, as JPEG leaves it."""
    if patch.ndim != 2 or min(patch.shape) <= 8 * JPEG_BLOCK:
        return False
    rows, columns = ((min(size, 512) - 1) // JPEG_BLOCK * JPEG_BLOCK for size in patch.shape)
    for lines in (patch[: rows + 1, :columns], patch[:rows, : columns + 1].T):
        steps = np.nan_to_num(abs(np.diff(lines, axis=0))).mean(axis=1).reshape(-1, JPEG_BLOCK)
        highest = np.bincount(steps.argmax(axis=1)).max()
        usual = np.median(steps, axis=0)
        if highest < len(steps) / 2 or usual.max() <= BLOCK_STEP * np.median(usual):
            return False
    return True


def _block_spectra(patches: Sequence[Pixels], shape: Shape) -> Pixels:
    """The power of each block that is whole and not flat. White noise gives its variance."""
    blocks = np.concatenate([_blocks(p, shape, MOST_BLOCKS // len(patches) + 1) for p in patches])
    axes = tuple(range(1, blocks.ndim))
    blocks = blocks[np.ptp(blocks, axis=axes) > 0]
    window = np.ones((), np.float32)
    for size in shape:
        window = np.multiply.outer(window, np.hanning(size + 2)[1:-1].astype(np.float32))
    blocks = (blocks - blocks.mean(axis=axes, keepdims=True)) * window
    return np.asarray(abs(fft.fftn(blocks, axes=axes)) ** 2 / np.sum(window**2))


def _block_shape(shape: Shape) -> Shape:
    return tuple(min(BLOCK[len(shape)], size) for size in shape)


def _bands(shape: Shape) -> tuple[Floats, Mask, Mask]:
    """The modulus of each frequency of a block, and which are in the middle and the top band."""
    grid = np.meshgrid(*(2 * np.pi * fft.fftfreq(size) for size in shape), indexing="ij")
    radius = np.sqrt(sum(axis**2 for axis in grid))
    return radius, (radius >= BANDS[0]) & (radius < BANDS[1]), radius > BANDS[2]


def _blocks(patch: Pixels, shape: Shape, most: int) -> Pixels:
    views = np.lib.stride_tricks.sliding_window_view(patch, shape)
    views = views[tuple(slice(None, None, size) for size in shape)]
    counts = views.shape[: patch.ndim]
    chosen = np.arange(0, np.prod(counts), np.prod(counts) // most + 1)
    return np.asarray(views[np.unravel_index(chosen, counts)])
