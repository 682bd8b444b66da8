"""Compiled undecimated Haar analysis, thresholding and synthesis.

The kernels see a block of any number of dimensions as one flat row, where a step along an axis is
a shift by that axis's stride. Every loop is then contiguous and vectorises. The outer
``reach(levels)`` pixels of a block mix with the far side and must be cut off.

Subbands are ordered by level, then by a number whose bit ``a`` says that axis ``a`` is high-pass.
"""

import numpy as np

from napari_surelet.numerics.arrays import Indices, Pixels
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.vectors import LANES, Vector, larger, load, repeat, store, store_all

HALF, ONE = np.float32(0.5), np.float32(1)
# Thresholds in standard deviations of a subband's noise (Xue, Luisier and Blu 2013, eq. 15).
LOW_THRESHOLD, HIGH_THRESHOLD = 4.0, 9.0
_LOW, _HIGH = np.float32(LOW_THRESHOLD**-4 / 4), np.float32(HIGH_THRESHOLD**-4 / 4)


def reach(levels: int) -> int:
    """How far, in pixels, analysis followed by synthesis looks to each side."""
    return (1 << levels) - 1


@compiled
def _removed(quarter: np.float32) -> np.float32:
    """The paper's exp(-t), as (1 - t / 4)**4 up to t = 4: as good a threshold at half the work."""
    p = max(ONE - quarter, np.float32(0))
    p *= p
    return p * p


@compiled
def _passed(power: np.float32) -> tuple[np.float32, np.float32]:
    """The shares of a coefficient in theta1 - theta2 and in theta2, by its power over the noise."""
    gone = _removed(power * power * _HIGH)
    return gone - _removed(power * power * _LOW), ONE - gone


@compiled
def _split(x: Pixels, shift: int, low: Pixels, high: Pixels) -> None:
    ahead = x[shift:]
    for i in range(ahead.size):
        low[i] = HALF * (x[i] + ahead[i])
        high[i] = HALF * (x[i] - ahead[i])
    low[ahead.size :], high[ahead.size :] = 0, 0


@compiled
def _merge(low: Pixels, high: Pixels, shift: int, out: Pixels) -> None:
    low_ahead, high_ahead, target = low[shift:], high[shift:], out[shift:]
    for i in range(target.size):
        target[i] = HALF * (low_ahead[i] + low[i] + high_ahead[i] - high[i])
    out[:shift] = 0


@compiled
def _lift(band: Pixels, shift: int, sign: float, out: Pixels) -> None:
    """Synthesise one band along one axis: low-pass if `sign` is 1, high-pass if it is -1."""
    ahead, target, behind = band[shift:], out[shift:], np.float32(0.5 * sign)
    for i in range(target.size):
        target[i] = HALF * ahead[i] + behind * band[i]
    out[:shift] = 0


@compiled
def _blur(x: Pixels, shift: int, out: Pixels) -> None:
    ahead = x[shift:]
    for i in range(ahead.size):
        out[i] = HALF * (x[i] + ahead[i])
    out[ahead.size :] = 1


@compiled
def _descend(x: Pixels, shifts: Indices, tree: Pixels) -> None:
    """One level of analysis, after which `x` is the low-pass subband.

    Row ``2**d + b`` of `tree` receives each other subband ``b``; earlier rows are scratch.
    """
    last = shifts.size - 1
    _split(x, shifts[0], tree[2], tree[3])
    for axis in range(1, shifts.size):
        count = 1 << axis
        for b in range(count):
            low = x if axis == last and b == 0 else tree[2 * count + b]
            _split(tree[count + b], shifts[axis], low, tree[3 * count + b])
    for i in range(0 if last else x.size):
        x[i] = tree[2, i]


@compiled
def _synthesise(tree: Pixels, shifts: Indices, out: Pixels) -> None:
    """The adjoint and the inverse of `_descend`, with the low-pass subband in `tree` too."""
    for axis in range(shifts.size - 1, 0, -1):
        count = 1 << axis
        for b in range(count):
            _merge(tree[2 * count + b], tree[3 * count + b], shifts[axis], tree[count + b])
    _merge(tree[2], tree[3], shifts[0], out)


@compiled
def _synthesise_alone(
    band: Pixels, code: int, level: int, strides: Indices, spare: Pixels, out: Pixels
) -> None:
    """Carry one subband back to the image with all others zero. `band` is overwritten."""
    source, target = band, spare
    for finer in range(level, -1, -1):
        for axis in range(strides.size):
            high = finer == level and (code >> axis) & 1 == 1
            last = finer == 0 and axis == strides.size - 1
            _lift(source, strides[axis] << finer, -1.0 if high else 1.0, out if last else target)
            source, target = target, source


@compiled
def precisions(variance: Pixels, strides: Indices, out: Pixels) -> None:
    """For each level, one over the mean of `variance` under each coefficient."""
    source, target = variance.copy(), np.empty_like(variance)
    for level in range(len(out)):
        for stride in strides:
            _blur(source, stride << level, target)
            source, target = target, source
        row = out[level]
        for i in range(row.size):
            row[i] = ONE / source[i]


@compiled
def details(image: Pixels, strides: Indices, levels: int, out: Pixels) -> None:
    """Write `image` less its low-pass image to `out`: all its subbands, with no threshold."""
    source, target = image.copy(), np.empty_like(image)
    for level in range(levels):
        for stride in strides:
            _blur(source, stride << level, target)
            source, target = target, source
    _synthesise_alone(source, 0, levels - 1, strides, target, out)
    for i in range(out.size):
        out[i] = image[i] - out[i]


@compiled
def elements(
    image: Pixels, strides: Indices, precision: Pixels, gains: Pixels, out: Pixels
) -> None:
    """Write every subband's two thresholded images, then the low-pass image, to the rows of `out`.

    The two are theta1 - theta2 and theta2, which float32 tells apart where it could not tell
    theta1 from theta2. The noise variance of a coefficient is ``gains[level, band - 1]`` over
    ``precision[level]``. `image` is overwritten.
    """
    count, n = 1 << strides.size, image.size
    tree, work = np.empty((2 * count, n), np.float32), np.empty((2, n), np.float32)
    band, spare, row = work[0], work[1], 0
    for level in range(len(gains)):
        _descend(image, strides << level, tree)
        local = precision[level]
        for code in range(1, count):
            w, scale = tree[count + code], ONE / gains[level, code - 1]
            for i in range(n):
                between, above = _passed(w[i] * w[i] * scale * local[i])
                band[i], w[i] = w[i] * between, w[i] * above
            _synthesise_alone(band, code, level, strides, spare, out[row])
            _synthesise_alone(w, code, level, strides, spare, out[row + 1])
            row += 2
    _synthesise_alone(image, 0, len(gains) - 1, strides, spare, out[row])


def combine(
    images: Pixels,
    strides: Indices,
    precision: Pixels,
    gains: Pixels,
    weights: Pixels,
    out: Pixels,
) -> None:
    """Add the weighted sum of the `elements` of all `images` to `out`, in one synthesis.

    `gains` and `weights` have the images on their first axis. Those are overwritten, and a vector
    beyond their end must be readable.
    """
    # Numba does not compile a branch that a None rules out.
    ways = (True, None) if strides.size == 2 and strides[0] >= LANES else (None, True)
    _combine(images, strides, precision, gains, weights, out, *ways)


@compiled
def _combine(
    images: Pixels,
    strides: Indices,
    precision: Pixels,
    gains: Pixels,
    weights: Pixels,
    out: Pixels,
    as_plane: bool | None,
    by_axes: bool | None,
) -> None:
    count, levels, n = 1 << strides.size, len(precision), images.shape[1]
    bands, sums = np.empty((2 * count, n), np.float32), np.empty((levels + 1, n), np.float32)
    for level in range(levels):
        # For each image and subband: one over its gain, then its two weights.
        numbers = np.zeros((len(images), count, 3), np.float32)
        for m in range(len(images)):
            numbers[m, 0, 1] = weights[m, -1] if level == levels - 1 else 0
            for code in range(1, count):
                row, own = 2 * (level * (count - 1) + code - 1), numbers[m, code]
                own[0] = ONE / gains[m, level, code - 1]
                own[1], own[2] = weights[m, row], weights[m, row + 1]
        shifts = strides << level
        if by_axes is not None:
            _weigh(images, shifts, precision[level], numbers, bands[count:])
        if as_plane is not None:
            _weigh_plane(images, shifts, precision[level], numbers, bands[count:])
        _synthesise(bands, shifts, sums[level])
    for level in range(levels - 1, -1, -1):
        source, target = sums[level], sums[levels]
        for stride in strides[: strides.size if level else 0]:
            _lift(source, stride << (level - 1), 1.0, target)
            source, target = target, source
        finer = sums[level - 1] if level else out
        for i in range(n):
            finer[i] += source[i]


@compiled
def _weigh(images: Pixels, shifts: Indices, local: Pixels, numbers: Pixels, out: Pixels) -> None:
    """Take the images one level down, and write the sums of their weighted subbands to `out`."""
    count, n = out.shape
    tree = np.empty((2 * count, n), np.float32)
    out[:] = 0
    for m in range(len(images)):
        _descend(images[m], shifts, tree)
        low, total, kept = images[m], out[0], numbers[m, 0, 1]
        for i in range(n if kept else 0):
            total[i] += kept * low[i]
        for code in range(1, count):
            w, total = tree[count + code], out[code]
            scale, first, second = numbers[m, code, 0], numbers[m, code, 1], numbers[m, code, 2]
            for i in range(n):
                between, above = _passed(w[i] * w[i] * scale * local[i])
                total[i] += w[i] * (first * between + second * above)


@compiled
def _weigh_plane(
    images: Pixels, shifts: Indices, local: Pixels, numbers: Pixels, out: Pixels
) -> None:
    """The same for two axes in one pass, with the subbands kept in registers."""
    n, down, across, quarter = out.shape[1], shifts[0], shifts[1], np.float32(0.25)
    out[:, n - down - across :] = 0
    for i in range(0, n - down - across, LANES):
        precision = load(local, i)
        lows = first = second = third = 0 * precision
        for m in range(len(images)):
            at, own = m * n + i, 12 * m
            a, b = load(images, at), load(images, at + down)
            c, d = load(images, at + across), load(images, at + down + across)
            a, b, c, d = quarter * (a + b), quarter * (a - b), quarter * (c + d), quarter * (c - d)
            store(images, at, a + c)
            lows += repeat(numbers, own + 1) * (a + c)
            first += _weighted(b + d, precision, numbers, own + 3)
            second += _weighted(a - c, precision, numbers, own + 6)
            third += _weighted(b - d, precision, numbers, own + 9)
        store_all(out, i, n, (lows, first, second, third))


@compiled
def _weighted(w: Vector, precision: Vector, numbers: Pixels, at: int) -> Vector:
    power = w * w * (repeat(numbers, at) * precision)
    power *= power
    low, high = larger(ONE - _LOW * power, 0), larger(ONE - _HIGH * power, 0)
    low, high = low * low, high * high
    low, high = low * low, high * high
    return w * (repeat(numbers, at + 1) * (high - low) + repeat(numbers, at + 2) * (ONE - high))
