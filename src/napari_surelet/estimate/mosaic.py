"""Whether a plane is a colour mosaic. No PSF passes its pattern, so a restoration erases it."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from napari_surelet.errors import Message, message
from napari_surelet.estimate.stars.finding import SIGMA_PER_MAD
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.options import Options

# The side of the blocks, and the fewest whose signs cannot agree by chance.
BLOCK, FEWEST_BLOCKS = 8, 32
# What nine blocks in ten must show, in σ of the noise. A camera's columns differ by less.
LEAST_AMPLITUDE = 0.5

ERASED = message(
    "pattern",
    "A pattern repeats every two pixels, as from a colour mosaic, and the restoration erases it; "
    'fit with {color_filter="bayer"} to keep the colours, or {color_filter="none"} if it has none.',
)


def mosaic_doubts(patches: Sequence[Pixels], sigma: float, options: Options) -> tuple[Message, ...]:
    """The reason to doubt a plane with noise of this standard deviation."""
    if options["color_filter"] != "auto" or patches[0].ndim != 2:
        return ()
    amplitudes = np.concatenate([_amplitudes(patch) for patch in patches])
    amplitudes = amplitudes[np.isfinite(amplitudes).all(axis=1)]
    if len(amplitudes) < FEWEST_BLOCKS:
        return ()
    low, high = np.percentile(amplitudes, [10, 90], axis=0)
    if (amplitude := max(low.max(), -high.min())) <= 0:
        return ()
    # A flat frame bounds nothing, and its amplitudes are errors of rounding.
    sigma = min(sigma, _within_colours(patches) or sigma)
    return (ERASED,) if amplitude > LEAST_AMPLITUDE * sigma else ()


def _within_colours(patches: Sequence[Pixels]) -> float:
    """A bound on the noise that the pattern does not raise, as it raises the noise model's."""
    steps = np.concatenate([(patch[2:, 2:] - patch[:-2, :-2]).ravel() for patch in patches])
    return SIGMA_PER_MAD * float(np.nanmedian(abs(steps))) / math.sqrt(2)


def _amplitudes(patch: Pixels) -> Pixels:
    """For each block, those of alternating columns, of alternating rows and of a checkerboard."""
    rows, columns = (size // BLOCK for size in patch.shape)
    lines = patch[: rows * BLOCK, : columns * BLOCK].reshape(rows, BLOCK, columns * BLOCK)
    # With binomial weights, a smooth scene adds nothing to an alternating sum.
    even = special.binom(BLOCK - 1, np.arange(BLOCK)) / 2 ** (BLOCK - 1)
    weights = np.array([even, even * (-1) ** np.arange(BLOCK)], np.float32)
    sums: Pixels = (weights @ lines).reshape(-1, BLOCK) @ weights.T
    return sums.reshape(rows, 2, columns, 2).swapaxes(1, 2).reshape(-1, 4)[:, 1:]
