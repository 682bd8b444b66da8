"""Pixels that the product finds suspicious in spoilt frames, each with its true kind."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from inspection import frames
from napari_surelet import Noise
from napari_surelet.noise import outliers
from simulator import defects, detectors, processing
from simulator.canvas import between, one_of

# A batch has up to so many pixels from each of so many frames, and so many of their brightest.
PIXELS, FRAMES, BRIGHTEST = 96, 24, 10
# The odds of each kind of defect in a frame, and those of banding.
ODDS, BANDED = 0.22, 0.1


def batch(rng: Generator, shards: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """Features in columns, and the kind of each."""
    features, kinds = zip(*(_pixels(rng, shards) for _ in range(FRAMES)), strict=True)
    return {"features": np.hstack(features), "kind": np.concatenate(kinds).astype(np.int64)}


def _pixels(rng: Generator, shards: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    # Sharp images give most of the false alarms, so they are drawn more often.
    examples = (frames.chosen(rng, shards) for _ in range(rng.choice([1, 1, 5])))
    shot, variance = frames.exposed(rng, min(examples, key=lambda it: it["outline"].trace()))
    gain = np.ptp(variance) / max(np.ptp(shot.mean), 1e-9)
    if rng.random() < 0.5 and (other := processing.processed(rng, shot)) is not shot:
        shot, gain = other, 0.0
        variance = np.full(variance.shape, np.mean((shot.pixels - shot.mean) ** 2) + 1e-12)
    deviation = np.sqrt(variance)
    # Where all rows or columns have offsets of their own, none of them is a bad line.
    banding = deviation.min() * between(rng, 0.4, 3) * (rng.random() < BANDED)
    bands = banding * rng.normal(size=rng.permutation([len(deviation), 1]))
    pixels = detectors.digitised(rng, shot.pixels + bands, deviation.min())
    plane = defects.spoilt(rng, pixels, np.hypot(deviation, 2 * banding), ODDS)

    unit, darkest = deviation.mean(), shot.mean.min()
    pixels = ((plane.pixels - darkest) / unit).astype(np.float32)
    errors = np.exp(rng.normal(0, 0.1) + rng.normal(0, [0.05, 0.2]))
    noise = Noise(errors[0] * deviation.min() / unit, errors.prod() * gain / unit)
    told = pixels, noise, None, _told_width(rng, shot.outline)
    where = outliers.suspects(*told)
    # Each kind has its share, so that one long column does not crowd out the rest.
    kinds = plane.kinds.ravel()
    odds = np.bincount(kinds[where])[kinds[where]] ** -0.5
    where = where[np.argsort(rng.exponential(size=len(where)) / odds)[:PIXELS]]
    values = np.nan_to_num(pixels, nan=-np.inf).ravel()
    brightest = np.argpartition(values, -(count := round(between(rng, BRIGHTEST, 1000))))[-count:]
    where = np.union1d(where, rng.choice(brightest, BRIGHTEST, replace=False))
    where = where[np.isfinite(values[where])]
    return outliers.features(pixels, where, *told[1:]), kinds[where]


def _told_width(rng: Generator, outline: np.ndarray) -> float:
    """Mostly a little narrow, but at times unknown or too wide."""
    least = np.linalg.eigvalsh(outline)[0] ** 0.5
    factors = {np.exp(rng.normal(-0.2, 0.15)): 88, between(rng, 0.3, 1): 10, between(rng, 1, 2): 2}
    return float(np.clip(least * one_of(rng, factors), 0.8, 10))
