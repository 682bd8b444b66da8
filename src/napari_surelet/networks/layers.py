"""The layers that halve or double the sampling.

Hidden maps have the axes (row, column, channel), and whole vectors of channels. Each row is
followed by spare columns, so that no loop has a remainder.

Products leave the memory idle, so a layer meanwhile fetches what is needed next. Its argument
`ahead` says where such rows of the image begin.
"""

import numpy as np

from napari_surelet.numerics.arrays import Floats, Indices, Pixels
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.vectors import (
    LANES,
    SUMS,
    Sums,
    aligned,
    larger,
    load,
    prefetch,
    products,
    store,
    zip_high,
    zip_low,
)


def blank(height: int, pitch: int, channels: int) -> Pixels:
    """Maps of zeros. `spread` may read a vector of pixels beyond the last row."""
    size = height * pitch * channels
    return aligned(size + LANES * channels)[:size].reshape(height, pitch, channels)


def packed(matrix: Floats, bias: Floats) -> Pixels:
    """Weights by output and input, as a vector of outputs for each input and one of biases."""
    rows = np.concatenate([matrix, bias[..., None]], -1, dtype=np.float32)
    return rows.reshape(-1, LANES, rows.shape[-1]).swapaxes(1, 2).copy()


@compiled
def affine(
    weights: Pixels, output: int, source: Pixels, at: int, step: int, offsets: Indices
) -> Sums:
    """The vector of `packed` outputs from `output` on, for pixels that lie `step` apart."""
    first = output * (len(offsets) + 1)
    bias = load(weights, first + len(offsets) * LANES)
    return products(bias, source, at, step, offsets, weights, first)


def packed_rows(matrix: Floats, bias: Floats) -> Pixels:
    """Weights by output and input for `spread`: a row for each output, which ends in its bias."""
    rows = np.concatenate([matrix, bias[:, None]], -1, dtype=np.float32)
    return np.pad(rows, [(0, -len(rows) % SUMS), (0, 0)])


@compiled
def gather(
    source: Pixels,
    step: int,
    offsets: Indices,
    weights: Pixels,
    share: np.float32,
    out: Pixels,
    ahead: Indices,
) -> None:
    """Make a row of a rectified layer, and add a `share` of what the row held.

    The inputs of its first pixel lie at `offsets` in `source`, and each pixel's `step` further on.
    """
    pitch, channels = out.shape
    for x in range(0, pitch, SUMS):
        for k in range(len(ahead)):
            prefetch(source, ahead[k] + 2 * x)
        for k in range(0, SUMS * channels, LANES):
            prefetch(out, (x + 2 * SUMS) * channels + k)
        for c in range(0, channels, LANES):
            sums = affine(weights, c, source, x * step, step, offsets)
            for n in range(SUMS):
                at = (x + n) * channels + c
                store(out, at, larger(sums[n], 0) + share * load(out, at))


@compiled
def down(maps: Pixels, width: int, weights: Pixels, out: Pixels) -> None:
    """A rectified layer that makes one pixel of each 2 x 2."""
    height, pitch, channels = maps.shape
    offsets = np.empty(4 * channels, np.int64)
    for y in range(height if width % 2 else 0):
        for c in range(channels):
            maps[y, width, c] = maps[y, 0, c]
    for y in range(len(out)):
        for n in range(len(offsets)):
            offsets[n] = ((2 * y + n // 2 % 2) % height * pitch + n % 2) * channels + n // 4
        gather(maps, 2 * channels, offsets, weights, np.float32(0), out[y], offsets[:0])


@compiled
def up(maps: Pixels, weights: Pixels, out: Pixels) -> None:
    """Add a layer that makes 2 x 2 pixels of each one to `out`."""
    (_, pitch, inputs), (height, _, channels) = maps.shape, out.shape
    offsets = np.arange(inputs)
    for y in range(height):
        for x in range(0, pitch, SUMS):
            for c in range(0, 2 * channels, LANES):
                output, source = y % 2 * 2 * channels + c, (y // 2 * pitch + x) * inputs
                sums = affine(weights, output, maps, source, inputs, offsets)
                for n in range(SUMS):
                    at = (y * pitch + x + n) * 2 * channels + c
                    store(out, at, sums[n] + load(out, at))


@compiled
def spread(maps: Pixels, width: int, weights: Pixels, out: Pixels, ahead: Indices) -> None:
    """A layer that makes lines of `width` pixels, two for each one in a row of `maps`."""
    channels, length = maps.shape[1], out.shape[1]
    planes, spare = aligned((channels + 1) * LANES), aligned(2 * LANES**2)
    planes[channels * LANES :], offsets = 1, np.arange(channels + 1)
    zero = 0 * load(planes, channels * LANES)
    for x in range(0, (width + 1) // 2, LANES):
        for c in range(0, channels, LANES):
            _shuffle(maps, x * channels + c, channels, spare, 0)
            _shuffle(spare, 0, LANES, spare, LANES**2)
            _shuffle(spare, LANES**2, LANES, spare, 0)
            _shuffle(spare, 0, LANES, planes, c * LANES)
        for k in range(0, LANES * channels, LANES):
            prefetch(maps, (x + 2 * LANES) * channels + k)
        for row in range(0, len(weights), SUMS):
            for k in range(row // SUMS, len(ahead), len(weights) // SUMS):
                prefetch(out, ahead[k] + 2 * x)
                prefetch(out, ahead[k] + 2 * x + LANES)
            sums = products(zero, weights, row * len(offsets), len(offsets), offsets, planes, 0)
            for n in range(0, SUMS, 2):
                at = (row + n) // 2 * length + 2 * x
                store(out, at, zip_low(sums[n], sums[n + 1]))
                store(out, at + LANES, zip_high(sums[n], sums[n + 1]))


@compiled
def _shuffle(source: Pixels, start: int, step: int, out: Pixels, at: int) -> None:
    """A perfect shuffle of `LANES` vectors. Four of them transpose the square."""
    for n in range(LANES // 2):
        first, second = (
            load(source, start + n * step),
            load(source, start + (n + LANES // 2) * step),
        )
        store(out, at + 2 * n * LANES, zip_low(first, second))
        store(out, at + (2 * n + 1) * LANES, zip_high(first, second))
