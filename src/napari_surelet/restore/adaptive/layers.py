"""Periodic convolution layers.

Hidden maps have the axes (row, channel, column). Each row lies between `MARGIN` columns that
repeat its other end, and is followed by room to finish the last vector.
"""

import numpy as np
from scipy import linalg

from napari_surelet.arrays import Floats, Indices, Pixels
from napari_surelet.compiled import compiled
from napari_surelet.restore.adaptive.constants import DILATION
from napari_surelet.restore.vectors import GROUP, LANES, multiply_runs, packed

MARGIN = DILATION
# The least value that a layer gives: with a rectifier, and without one.
RECTIFIED, LINEAR = np.float32(0), np.float32(-np.inf)

# Down the columns, three taps on `BAND` rows take `TERMS` products and not twelve (Toom-Cook): rows
# and taps are polynomials, which are multiplied at these points and at infinity.
POINTS = np.array([1, 0, -1, 2, -0.5])
BAND, TERMS = 4, 6


def _values(degrees: int) -> Floats:
    """The matrix that evaluates a polynomial at the points."""
    return np.vstack([np.vander(POINTS, degrees, increasing=True), np.eye(degrees)[-1]])


FROM_TAPS = _values(3)
TO_TERMS, TO_BAND = packed(linalg.inv(_values(TERMS)).T), packed(_values(BAND).T)


def packed_taps(kernel: Floats, bias: Floats) -> Pixels:
    """3 x 3 taps by output and input, for `convolve`. The point 1 brings the bias to every row."""
    terms = np.tensordot(FROM_TAPS, kernel, (1, 2)).reshape(TERMS, len(kernel), -1)
    return packed(terms, np.outer(np.arange(TERMS) == 0, bias))


@compiled
def pitch_for(width: int) -> int:
    """The length of a row with its margins."""
    return -(-(width + 2 * MARGIN) // LANES) * LANES


@compiled
def blank(channels: int, width: int) -> Pixels:
    """One row of zeros in each channel."""
    return np.zeros((channels, pitch_for(width)), np.float32)


@compiled
def multiply(weights: Pixels, source: Pixels, starts: Indices, out: Pixels) -> None:
    """Fill the lines of `out` with a matrix times the runs of `source` at `starts`."""
    for x in range(0, out.shape[1], LANES):
        for g in range(len(weights)):
            multiply_runs(source, starts, weights, out, (g, x))


@compiled
def mix(weights: Pixels, lines: Pixels, out: Pixels) -> None:
    """A layer with one tap, on one row."""
    multiply(weights, lines, np.arange(len(lines)) * lines.shape[1], out)


@compiled
def convolve(
    maps: Pixels,
    width: int,
    weights: Pixels,
    spacing: int,
    least: np.float32,
    skip: Pixels,
    out: Pixels,
) -> None:
    """A layer whose 3 x 3 taps are `spacing` apart, plus `skip`, whose rows repeat."""
    (height, channels, pitch), outputs = maps.shape, out.shape[1]
    lines, steps = GROUP * len(TO_TERMS), np.arange(TERMS)
    terms = np.empty((channels, lines, pitch), np.float32)
    products, band = np.empty((TERMS, outputs, pitch), np.float32), blank(BAND, width)
    taps = np.arange(3 * channels)
    taps = taps // 3 * lines * pitch + MARGIN + (taps % 3 - 1) * spacing
    for first in range(height):
        if first % (BAND * spacing) >= spacing:
            continue
        rows, gathered = (first + (steps - 1) * spacing) % height, steps * outputs * pitch
        starts = rows * channels * pitch
        for c in range(channels):
            multiply(TO_TERMS, maps.reshape(-1)[c * pitch :], starts, terms[c])
        for n in range(TERMS):
            multiply(weights[n], terms, taps + n * pitch, products[n])
        for c in range(outputs):
            multiply(TO_BAND, products.reshape(-1)[c * pitch :], gathered, band)
            for i, y in enumerate(range(first, min(first + BAND * spacing, height), spacing)):
                settle(band[i], least, np.float32(1), skip[y % len(skip), c], out[y, c], width)


@compiled
def settle(
    sums: Pixels, least: np.float32, share: np.float32, skip: Pixels, line: Pixels, width: int
) -> None:
    """Store a row of a layer: its sums from `least` up, and a share of a row that skips it."""
    inner, skipped = line[MARGIN:], skip[MARGIN:]
    for x in range(width):
        inner[x] = max(sums[x], least) + share * skipped[x]
    _wrap(line, width)


@compiled
def _wrap(line: Pixels, width: int) -> None:
    for x in range(MARGIN):
        line[MARGIN - 1 - x], line[MARGIN + width + x] = (
            line[MARGIN + width - 1 - x],
            line[MARGIN + x],
        )


@compiled
def split(line: Pixels, even: Pixels, odd: Pixels) -> None:
    """Deal a periodic line of pixels to two lines."""
    pairs = len(line) // 2
    for x in range(pairs):
        even[x], odd[x] = line[2 * x], line[2 * x + 1]
    if len(line) % 2:
        even[pairs], odd[pairs] = line[-1], line[0]


@compiled
def merge(even: Pixels, odd: Pixels, line: Pixels) -> None:
    """The reverse of `split`, into a line of even length."""
    for x in range(len(line) // 2):
        line[2 * x], line[2 * x + 1] = even[x], odd[x]


@compiled
def down(maps: Pixels, width: int, weights: Pixels, out: Pixels) -> None:
    """A rectified layer that makes one pixel of each 2 x 2."""
    (height, channels, _), half = maps.shape, (width + 1) // 2
    cells, sums = blank(4 * channels, half), blank(out.shape[1], half)
    for y in range(len(out)):
        for n in range(2 * channels):
            line = maps[(2 * y + n % 2) % height, n // 2, MARGIN : MARGIN + width]
            split(line, cells[2 * n], cells[2 * n + 1])
        mix(weights, cells, sums)
        for c in range(len(sums)):
            settle(sums[c], RECTIFIED, np.float32(0), cells[0], out[y, c], half)


@compiled
def up(maps: Pixels, weights: Pixels, skip: Pixels, out: Pixels, width: int) -> None:
    """A layer that makes 2 x 2 pixels of each one, plus `skip`, which has this width."""
    (height, channels, _), half = out.shape, (width + 1) // 2
    cells, sums = blank(4 * channels, half), np.empty(2 * half, np.float32)
    for y in range(height):
        if y % 2 == 0:
            mix(weights, maps[y // 2], cells)
        for c in range(channels):
            n = 4 * c + 2 * (y % 2)
            merge(cells[n, MARGIN:], cells[n + 1, MARGIN:], sums)
            settle(sums, LINEAR, np.float32(1), skip[y, c], out[y, c], width)
