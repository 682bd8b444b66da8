"""Noise that is correlated between pixels, as resampling, denoising and compression leave it.

Its power falls with frequency, and so does a signal's. Two things tell them apart: the spectrum
must fit much better with a falling floor, and the floor must fall in the emptiest parts of the
image too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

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
    ndim = patches[0].ndim
    shape = _block_shape(patches[0].shape)
    blocks = np.concatenate([_blocks(p, shape, MOST_BLOCKS // len(patches) + 1) for p in patches])
    axes = tuple(range(1, ndim + 1))
    blocks = blocks[np.ptp(blocks, axis=axes) > 0]
    radius, *outer = _bands(shape)
    bands = radius < BANDS[0], *outer
    if len(blocks) * QUIET_SHARE < 1 or not all(band.any() for band in bands):
        return QuietBlocks()
    window = np.ones((), np.float32)
    for size in shape:
        window = np.multiply.outer(window, np.hanning(size + 2)[1:-1].astype(np.float32))
    blocks = (blocks - blocks.mean(axis=axes, keepdims=True)) * window
    power = abs(fft.fftn(blocks, axes=axes)) ** 2
    scene, middle, top = (power[:, band].mean(axis=1, dtype=np.float64) for band in bands)
    quiet = scene <= np.quantile(scene, QUIET_SHARE)
    if not top[quiet].any():
        return QuietBlocks()
    fall = middle[quiet].sum() / top[quiet].sum()
    uneven_scene = scene.mean() > UNEVEN * scene[quiet].mean()
    even_middle = np.quantile(middle, 0.9) < EVEN * middle[quiet].mean()
    return QuietBlocks(float(fall), bool(fall > STEEP_FALL and uneven_scene and even_middle))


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
