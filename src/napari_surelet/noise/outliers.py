"""Hot and dead pixels, cosmic rays and bad lines: pixels that no blurred light could make.

A quick test finds the few pixels that are sharper than the image's blur and noise explain. A small
network then judges each by its neighbourhood, so a tile gives the same as the whole image.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from scipy import special

from napari_surelet.networks import classifiers
from napari_surelet.noise.model import Noise
from napari_surelet.numerics.arrays import Indices, Mask, Pixels, even_parts
from napari_surelet.numerics.compiled import compiled

NETWORK = "outliers-1"
# In pixels: how far the network looks around a pixel, and along its row and its column.
NEAR, REACH = 4, 10
# A bad line is mostly bad within so many pixels. A thin filament seldom keeps to one for so long.
LONG = 48
# A fourth difference is suspicious from so many of its standard deviations, and so is the sum of
# those along a line, in which each counts for no more than the second figure.
SUSPICIOUS, MOST_IN_LINE = 4.0, 2.0
# It must also be this many times what a blurred line gives, as a share of the range of its pixels.
# Under any blur it is suspicious from the last share on, and a lone pixel gives 1.
MARGIN, LEAST_SHARE, MOST_SHARE = 1.4, 0.04, 0.7
# At a border, a third difference within this many of its standard deviations is that of a slope.
SLOPE = 1.5
# The probability from which a pixel is bad: by itself, and beside bad ones. To keep a weak defect
# costs less than to lose a star.
CERTAIN, POSSIBLE = 0.8, 0.2
# So many times, the pixels beside bad ones are judged without them.
ROUNDS = 3
# In pixels. Under a narrower blur a thin filament is as sharp as a cosmic ray.
THIN = 1.1
# In standard deviations of its noise, the least height of the light around a saturated core.
BRIGHT_RIM = 15.0
# So many pixels are judged at once, which keeps their features in the cache.
BATCH = 2048
# A flat field spreads saturated pixels over this share of the range, and neighbours over the next.
FLAT_RANGE, JITTER = 0.35, 0.025
# About so many of those are judged, and so many must be clipped with this probability.
BRIGHT_PIXELS, FEWEST_CLIPPED, CLIPPED = 600, 5, 0.9


class Outlier(IntEnum):
    """What the network takes a pixel for."""

    GOOD = 0
    HOT = 1
    RAY = 2
    LINE = 3
    CLIPPED = 4
    """Saturated, with a value that a flat field has changed since."""
    ZEROED = 5
    """Saturated, and then set to a low value."""


def find(
    pixels: Pixels, noise: Noise, variance: Pixels | None, fwhm: float, zero: float
) -> tuple[Indices, Indices]:
    """Flat indices of the outliers among light no sharper than `fwhm`, and their kinds.

    `zero` is that of the image's own units.
    """
    zeros = _zeros_beside_light(pixels, noise, zero)
    where = np.union1d(suspects(pixels, noise, variance, fwhm), zeros)
    if not len(where):
        return where, where
    chances = odds(pixels, where, noise, variance, fwhm)
    # The network does not know the zero. Other low pixels in a row are the dark edge of a sensor.
    others = chances[:, Outlier.ZEROED].copy()
    others[np.searchsorted(where, zeros)] = 0
    chances[:, [Outlier.LINE, Outlier.ZEROED]] += np.outer(others, [1, -1])
    lines = _in_lines(pixels, where, chances[:, Outlier.LINE])
    kinds = np.where(lines, Outlier.LINE, _verdicts(chances, fwhm, CERTAIN))
    where, kinds = where[kinds > 0], kinds[kinds > 0]
    # In a cluster or a track the brighter pixels hide the rest, which show once those are gone.
    if len(new := where[(kinds == Outlier.HOT) | (kinds == Outlier.RAY)]):
        pixels = pixels.copy()
    for _ in range(ROUNDS):
        if not len(new):
            break
        np.put(pixels, new, np.nan)
        near = np.setdiff1d(_beside(pixels, new), where)
        chances = odds(pixels, near, noise, variance, fwhm)
        chances[:, Outlier.ZEROED] = 0
        more = _verdicts(chances, fwhm, POSSIBLE)
        new = near[more > 0]
        where, kinds = np.append(where, new), np.append(kinds, more[more > 0])
    return where, kinds


def suspects(pixels: Pixels, noise: Noise, variance: Pixels | None, fwhm: float) -> Indices:
    """Flat indices of the pixels that are too sharp, within their plane, for a blur this wide."""
    if pixels.ndim < 2 or min(pixels.shape[-2:]) <= NEAR:
        return np.zeros(0, np.int64)
    planes = np.ascontiguousarray(pixels).reshape(-1, *pixels.shape[-2:])
    least, share = noise.sigma**2, _blurred_share(fwhm)
    model = [least - noise.gain * noise.offset, noise.gain, least, share]
    maps = np.zeros((0, 0, 0), np.float32) if variance is None else variance.reshape(planes.shape)
    found = np.empty(planes.shape, np.bool_)
    _suspicious(planes, np.ascontiguousarray(maps), np.array(model, np.float32), found)
    return np.flatnonzero(found)


def odds(
    pixels: Pixels, where: Indices, noise: Noise, variance: Pixels | None, fwhm: float
) -> Pixels:
    """The probability of each `Outlier`, in a row for each of some pixels."""
    rows = np.empty((len(where), len(Outlier)), np.float32)
    for part in even_parts(0, len(where), BATCH) if len(where) else ():
        seen = features(pixels, where[part], noise, variance, fwhm)
        rows[part] = special.softmax(classifiers.scores(NETWORK, seen), axis=0).T
    return rows


def clipping(patches: Sequence[Pixels], noise: Noise, fwhm: float) -> float | None:
    """The level from which pixels saturated before a flat field or a dark frame changed them."""
    pixels = np.stack(patches)
    top = float(np.fmax.reduce(pixels, None, initial=-np.inf))
    if patches[0].ndim < 2 or min(patches[0].shape[-2:]) <= NEAR or not top > noise.offset:
        return None
    dark = float(np.fmin.reduce(pixels.ravel()[::17], initial=top))
    where = np.flatnonzero(pixels > top - FLAT_RANGE * (top - dark))
    where = where[:: len(where) // BRIGHT_PIXELS + 1]
    values, chances = pixels.take(where), odds(pixels, where, noise, None, fwhm)[:, Outlier.CLIPPED]
    if np.count_nonzero(chances > CLIPPED) < FEWEST_CLIPPED:
        return None
    level = float(np.quantile(values[chances > CLIPPED], 0.02))
    return level - JITTER * (level - dark) if chances[values >= level].mean() > 0.5 else None


def features(
    pixels: Pixels, where: Indices, noise: Noise, variance: Pixels | None, fwhm: float
) -> Pixels:
    """A column for each of some pixels: its neighbourhood, in units of the noise and of itself."""
    planes = np.ascontiguousarray(pixels).reshape(-1, *pixels.shape[-2:])
    arms = np.empty((2, 2 * REACH + 1, 2 * NEAR + 1, len(where)), np.float32)
    _gather(planes, where, arms)
    own, middle = arms[0, REACH, NEAR].copy(), slice(REACH - NEAR, REACH + NEAR + 1)
    gaps = np.isnan(arms[0, middle]).reshape(-1, len(where))
    ordered = np.sort(arms[0, middle].reshape(-1, len(where)).T)
    level = ordered[np.arange(len(where)), (len(gaps) - gaps.sum(axis=0)) // 2]
    usual = np.maximum(noise.variance(level), noise.sigma**2)
    unit = np.sqrt(usual if variance is None else variance.take(where), dtype=np.float32) + 1e-12
    equal = (arms[:, :, NEAR] == own).mean(axis=1), (arms[0, middle] == own)[3:6, 3:6].mean((0, 1))
    arms -= level
    arms /= unit
    arms[np.isnan(arms)] = 0

    near, span = arms[0, middle], abs(arms[0, middle]).max(axis=(0, 1)) + 3
    sharp = 4 * (arms[:, :, 1:-3] + arms[:, :, 3:-1]) - arms[:, :, :-4] - arms[:, :, 4:]
    sharp = np.arcsinh(arms[:, :, 2:-2] - sharp / 6)
    # A bad line may begin at this pixel, so each half of it is seen by itself.
    lines = sharp[:, :REACH].mean(axis=1), sharp[:, -REACH:].mean(axis=1)
    steady = abs(np.diff(sharp[:, :, NEAR - 2], axis=1)).mean(axis=1)
    context = [np.log(span) / 3, np.arcsinh(level / unit) / 3, np.arcsinh(noise.gain / unit)]
    context += [np.full(len(where), np.log(fwhm / 2)), 4 * gaps.mean(axis=0)]
    parts = [
        np.arcsinh(near) / 3,
        2 * near[1:-1, 1:-1] / span,
        sharp[:, REACH - 2 : REACH + 3] / 3,
        gaps.reshape(near.shape)[3:6, 3:6],
        *(each / 2 for each in (*lines, steady)),
        *(2 * each for each in equal),
        np.array(context),
    ]
    return np.concatenate([each.reshape(-1, len(where)) for each in parts], dtype="f")


def _verdicts(chances: Pixels, fwhm: float, least: float) -> Indices:
    """For each pixel HOT or RAY or ZEROED, if one of these has this probability, and else GOOD."""
    kinds = np.array([Outlier.HOT, Outlier.ZEROED, Outlier.RAY][: 2 if fwhm < THIN else 3])
    bad = chances[:, kinds].sum(axis=1) > least * (1 - chances[:, Outlier.LINE]) + 1e-6
    return np.where(bad, kinds[chances[:, kinds].argmax(axis=1)], Outlier.GOOD)


def _beside(pixels: Pixels, where: Indices) -> Indices:
    """The known pixels that touch some others within their plane."""
    *planes, y, x = np.unravel_index(where, pixels.shape)
    down, across = np.mgrid[-1:2, -1:2].reshape(2, -1, 1)
    near = np.ravel_multi_index((*planes, y + down, x + across), pixels.shape, mode="clip")
    return np.extract(~np.isnan(pixels.take(near)), near)


def _zeros_beside_light(pixels: Pixels, noise: Noise, zero: float) -> Indices:
    """The rim of a saturated core that was set to zero is a step, which a sharp image may have."""
    where = np.flatnonzero(abs(pixels - np.float32(zero)) <= 1e-6 * abs(zero))
    if pixels.ndim < 2 or min(pixels.shape[-2:]) <= NEAR:
        return where[:0]
    beside = np.maximum(*(pixels.take(where + step, mode="clip") for step in (-1, 1)))
    deviation = np.sqrt(noise.variance(beside) + noise.sigma**2)
    return np.extract(beside - zero > BRIGHT_RIM * deviation, where)


def _blurred_share(fwhm: float) -> float:
    """The fourth difference of a blurred line over that of a sharp one, with a margin."""
    beside, beyond = 16.0 ** -((np.array([1, 2]) / fwhm) ** 2)
    return float(np.clip(MARGIN * (1 - 4 / 3 * beside + beyond / 3), LEAST_SHARE, MOST_SHARE))


def _in_lines(pixels: Pixels, where: Indices, chances: Pixels) -> Mask:
    """Whether each pixel lies in a column or row that is more likely bad than not, near it."""
    some, found = np.flatnonzero(chances > POSSIBLE), np.zeros(len(where), bool)
    if not len(some):
        return found
    where, chances, steps = where[some], chances[some], np.arange(-LONG, LONG + 1)
    height, width = pixels.shape[-2:]
    axes = [(where // width % height, height, width), (where % width, width, 1)]
    for place, size, stride in axes:
        inside = (place[:, None] + steps >= 0) & (place[:, None] + steps < size)
        others = where[:, None] + stride * steps
        at = np.searchsorted(where, others).clip(0, len(where) - 1)
        found[some] |= np.sum(chances[at] * inside * (where[at] == others), 1) > inside.sum(1) / 2
    return found


@compiled
def _mirrored(index: int, size: int) -> int:
    index = abs(index) % (2 * size - 2)
    return min(index, 2 * size - 2 - index)


@compiled
def _gather(planes: Pixels, where: Indices, arms: Pixels) -> None:
    """A strip along each pixel's column and one along its row."""
    _, height, width = planes.shape
    rows, columns = np.empty(2 * REACH + 1, np.int64), np.empty(2 * REACH + 1, np.int64)
    for n, at in enumerate(where):
        plane, y, x = planes[at // (height * width)], at // width % height, at % width
        for i in range(2 * REACH + 1):
            rows[i], columns[i] = _mirrored(y + i - REACH, height), _mirrored(x + i - REACH, width)
        for along in range(2 * REACH + 1):
            for across in range(2 * NEAR + 1):
                arms[0, along, across, n] = plane[rows[along], columns[across + REACH - NEAR]]
                arms[1, along, across, n] = plane[rows[across + REACH - NEAR], columns[along]]


@compiled
def _suspicious(planes: Pixels, maps: Pixels, model: Pixels, found: Mask) -> None:
    """Each row is scored along both axes, and the last scores across the columns are kept."""
    (count, height, width), side = planes.shape, 2 * NEAR + 1
    line, down = np.empty(width + 4, np.float32), np.zeros(width + 2 * NEAR, np.float32)
    across, sums = np.empty((side, width), np.float32), np.empty(width, np.float32)
    most, alone = np.float32(MOST_IN_LINE), np.float32(SUSPICIOUS)
    together = np.float32(SUSPICIOUS * side**0.5)
    for z in range(count):
        plane, across[:] = planes[z], 0
        for y in range(height + NEAR):
            own, variance = across[y % side], maps[z, y % height] if maps.size else line[:0]
            own[:] = 0
            if y < height:
                row, marks = plane[y], found[z, y]
                for x in range(width):
                    line[x + 2] = row[x]
                line[0], line[1], line[-2], line[-1] = row[2], row[1], row[-2], row[-3]
                _scores(line, line[1:], row, line[3:], line[4:], variance, model, own)
                a, b = plane[_mirrored(y - 2, height)], plane[_mirrored(y - 1, height)]
                d, e = plane[_mirrored(y + 1, height)], plane[_mirrored(y + 2, height)]
                _scores(a, b, row, d, e, variance, model, down[NEAR:])
                for x in (0, 1, width - 2, width - 1):
                    own[x] *= _is_step(row, 0 if x < 2 else width - 4, 1, variance, x, model)
                for x in range(width if min(y, height - 1 - y) < 2 else 0):
                    start = x if y < 2 else (height - 4) * width + x
                    down[x + NEAR] *= _is_step(plane.ravel(), start, width, variance, x, model)
                for x in range(width):
                    first, second = own[x], down[x + NEAR]
                    marks[x] = (abs(first) > alone) | (abs(second) > alone)
                    own[x] = _limited(first, most)
                    down[x + NEAR] = _limited(second, most)
                sums[:] = 0
                for k in range(side):
                    _add(down[k:], sums)
                _mark(sums, together, marks)
            if y >= NEAR:
                sums[:] = 0
                for k in range(side):
                    _add(across[(y + k) % side], sums)
                _mark(sums, together, found[z, y - NEAR])


@compiled
def _scores(
    a: Pixels, b: Pixels, c: Pixels, d: Pixels, e: Pixels, given: Pixels, model: Pixels, out: Pixels
) -> None:
    """Fourth differences in their standard deviations, or 0 where blurred light could give them."""
    base, gain, least, share = model[0], model[1] / np.float32(4), model[2], 6 * model[3]
    for x in range(len(c)):
        inner, outer = b[x] + d[x], a[x] + e[x]
        difference = np.float32(6) * c[x] - np.float32(4) * inner + outer
        high = _larger(_larger(_larger(a[x], b[x]), _larger(d[x], e[x])), c[x])
        low = _larger(_larger(_larger(-a[x], -b[x]), _larger(-d[x], -e[x])), -c[x])
        variance = given[x] if given.size else _larger(base + gain * (inner + outer), least)
        score = difference / np.sqrt(np.float32(70) * variance + np.float32(1e-30))
        out[x] = score if abs(difference) > np.float32(share) * (high + low) else np.float32(0)


@compiled
def _is_step(pixels: Pixels, at: int, stride: int, given: Pixels, x: int, model: Pixels) -> bool:
    """Whether four pixels at a border are more than a slope, which only its mirror sharpens."""
    a, b, c, d = pixels[at], pixels[at + stride], pixels[at + 2 * stride], pixels[at + 3 * stride]
    span = _larger(_larger(a, b), _larger(c, d)) + _larger(_larger(-a, -b), _larger(-c, -d))
    variance = given[x] if given.size else _larger(model[0] + model[1] * b, model[2])
    return bool(abs(a - d + 3 * (c - b)) > 2 * model[3] * span + SLOPE * np.sqrt(20 * variance))


@compiled
def _add(values: Pixels, sums: Pixels) -> None:
    for x in range(len(sums)):
        sums[x] += values[x]


@compiled
def _mark(sums: Pixels, least: np.float32, marks: Mask) -> None:
    for x in range(len(sums)):
        marks[x] |= abs(sums[x]) > least


@compiled
def _larger(a: np.float32, b: np.float32) -> np.float32:
    return a if a > b else b


@compiled
def _limited(value: np.float32, most: np.float32) -> np.float32:
    return -_larger(-_larger(value, -most), -most)
