"""Periodic convolution layers.

Hidden maps have the axes (row, channel, column). Each row lies between `MARGIN` columns that
repeat its other end, and is followed by room to finish the last vector.
"""

import numpy as np

from napari_surelet.arrays import Floats, Pixels
from napari_surelet.compiled import compiled
from napari_surelet.restore.adaptive.constants import DILATION
from napari_surelet.restore.vectors import GROUP, LANES, accumulate

MARGIN = DILATION
# The least value that a layer gives: with a rectifier, and without one.
RECTIFIED, LINEAR = np.float32(0), np.float32(-np.inf)


def packed(matrix: Floats, bias: Floats) -> Pixels:
    """Weights by output and term, in the order in which `convolve` reads them."""
    groups = np.column_stack([matrix, bias]).reshape(len(matrix) // GROUP, GROUP, -1)
    return np.ascontiguousarray(groups.transpose(0, 2, 1), np.float32)


@compiled
def pitch_for(width: int) -> int:
    """The length of a row with its margins."""
    return -(-width // LANES) * LANES + 2 * MARGIN


@compiled
def blank(channels: int, width: int) -> Pixels:
    """One row of zeros in each channel."""
    return np.zeros((1, channels, pitch_for(width)), np.float32)


@compiled
def convolve(
    maps: Pixels, width: int, weights: Pixels, spacing: int, least: np.float32, out: Pixels
) -> None:
    """Add a layer's result to `out`. Its 3 x 3 taps are `spacing` apart; with 0 it has one tap."""
    height, channels, pitch = maps.shape
    side, offsets = 3 if spacing else 1, np.empty(weights.shape[1] - 1, np.int64)
    for y in range(height):
        for i in range(side):
            row = (y + (i - 1) * spacing) % height
            for c in range(channels):
                for j in range(side):
                    start = (row * channels + c) * pitch
                    offsets[(c * side + i) * side + j] = start + (j - 1) * spacing
        for x in range(MARGIN, MARGIN + width, LANES):
            for g in range(len(weights)):
                accumulate(maps, offsets, weights, least, out, (y, g, x))
        _wrap(out[y], width)


@compiled
def _wrap(lines: Pixels, width: int) -> None:
    for x in range(MARGIN):
        before, after = MARGIN + (x - MARGIN) % width, MARGIN + x % width
        for c in range(len(lines)):
            lines[c, x], lines[c, MARGIN + width + x] = lines[c, before], lines[c, after]


@compiled
def split(line: Pixels, even: Pixels, odd: Pixels) -> None:
    """Deal a periodic line of pixels to the rows of two channels."""
    even, odd, pairs = even[MARGIN:], odd[MARGIN:], len(line) // 2
    for x in range(pairs):
        even[x], odd[x] = line[2 * x], line[2 * x + 1]
    if len(line) % 2:
        even[pairs], odd[pairs] = line[-1], line[0]


@compiled
def merge(even: Pixels, odd: Pixels, line: Pixels) -> None:
    """The reverse of `split`, added to `line`."""
    even, odd, pairs = even[MARGIN:], odd[MARGIN:], len(line) // 2
    for x in range(pairs):
        line[2 * x] += even[x]
        line[2 * x + 1] += odd[x]
    if len(line) % 2:
        line[-1] += even[pairs]


@compiled
def down(maps: Pixels, width: int, weights: Pixels, out: Pixels) -> None:
    """Add to `out` a rectified layer that makes one pixel of each 2 x 2."""
    (height, channels, _), half = maps.shape, (width + 1) // 2
    cells = blank(4 * channels, half)
    for y in range(len(out)):
        for n in range(2 * channels):
            line = maps[(2 * y + n % 2) % height, n // 2, MARGIN : MARGIN + width]
            split(line, cells[0, 2 * n], cells[0, 2 * n + 1])
        convolve(cells, half, weights, 0, RECTIFIED, out[y : y + 1])


@compiled
def up(maps: Pixels, weights: Pixels, out: Pixels, width: int) -> None:
    """Add a layer that makes 2 x 2 pixels of each one to `out`, which has this width."""
    (height, channels, _), half = out.shape, (width + 1) // 2
    cells = blank(4 * channels, half)
    for y in range(len(maps)):
        cells.fill(0)
        convolve(maps[y : y + 1], half, weights, 0, LINEAR, cells)
        for i in range(min(2, height - 2 * y)):
            for c in range(channels):
                line = out[2 * y + i, c, MARGIN : MARGIN + width]
                merge(cells[0, 4 * c + 2 * i], cells[0, 4 * c + 2 * i + 1], line)
            _wrap(out[2 * y + i], width)
