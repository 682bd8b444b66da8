"""Simulated noise that is tied to the image's pixels, so that every tile of them gets the same."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import fft

from napari_surelet.noise import colour
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Pixels, Region, everywhere, extent

# One hash of a pixel's place gives a sign for each of so many probes.
BITS = 64
# The increment and the two multipliers of the SplitMix64 generator.
GOLDEN, FIRST, SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


def probes(region: Region, spectrum: colour.Table, count: int) -> Iterator[Pixels]:
    """Independent draws of noise with variance 1 and this spectrum, on a region of the image."""
    shape = tuple(fft.next_fast_len(size, real=True) for size in extent(region))
    for number in range(count):
        if number % BITS == 0:
            lines = np.ix_(*(np.r_[part].astype(np.uint64) for part in region))
            seed = np.full([1] * len(region), number, np.uint64)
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
