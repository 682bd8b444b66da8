"""Changes of brightness from plane to plane of a stack: a lamp's flicker, and bleaching.

Out of focus, light spreads but is not lost, so the mean of a widefield stack's planes changes
smoothly. Whatever is rough in it, and the same all over the field, is flicker.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated

import numpy as np
from annotated_types import Interval

from napari_surelet.numerics.arrays import Floats, Pixels

# The trend is a curve whose differences of this order are small, and takes this many planes to see.
ORDER, FEWEST_PLANES = 3, 5
# The weights of those differences, from a trend through every mean to a parabola.
STIFFNESSES = np.logspace(-4, 7, 45)
# A larger standard deviation than this is not the lamp's, but the sample's in a sectioned stack.
MOST_FLICKER = 0.15
# The flicker's error is measured on only four quarters of the field, so it counts this many times.
MARGIN = 2.0


@dataclass(frozen=True)
class PlaneGains:
    """How the planes of each stack are brought to one brightness. The stack keeps its mean."""

    dark: float
    """The level of no light."""
    flicker: bool
    """Whether each stack's own flicker is measured and removed."""
    bleaching: Annotated[float, Interval(ge=-1, le=1)] = 0.0
    """The logarithm of a plane's brightness over that of the plane before it."""
    middle: float = 0.0
    """The plane that bleaching leaves as it is."""

    def of(self, pixels: Pixels, planes: Floats) -> Pixels:
        """The gain of each of these `planes` of a stack, to broadcast over its `pixels`."""
        logs = np.clip(self.bleaching * (planes - self.middle), -10, 10)
        if self.flicker:
            logs = logs + flicker(pixels, self.dark)
        return np.exp(logs).astype(np.float32)[:, None, None]

    def removed(self, pixels: Pixels, gains: Pixels) -> Pixels:
        """The pixels as they would be without these gains."""
        return (pixels - np.float32(self.dark)) / gains + np.float32(self.dark)


def flicker(pixels: Pixels, dark: float) -> Floats:
    """The logarithm of the lamp's brightness in each plane, over its trend.

    The trend is Whittaker's smoother (Eilers 2003), averaged over its stiffness by the likelihood.
    """
    quarters, steady = _quarters(pixels) - dark, np.zeros(len(pixels))
    whole = quarters.mean(axis=1)
    if len(pixels) < FEWEST_PLANES or not (whole > 0).all():
        return steady
    roughness, modes = _modes(len(pixels))
    terms = modes.T @ np.log(whole)
    shares = 1 / (1 + 1 / (STIFFNESSES[:, None] * roughness))
    misfit = len(terms) * np.log(shares @ terms**2 + 1e-30) - np.log(shares).sum(axis=1)
    odds = np.exp((misfit.min() - misfit) / 2)
    logs = modes @ (odds @ shares / odds.sum() * terms)
    # Noise and sharp sections differ between the quarters from plane to plane. Flicker does not.
    local = np.diff(quarters / whole[:, None], ORDER, axis=0)
    error = np.sum(local**2) / (local.shape[1] * (local.shape[1] - 1))
    logs *= max(1 - MARGIN * error / (roughness @ terms**2 + 1e-30), 0)
    return logs if logs.std() < MOST_FLICKER else steady


def bleaching(patches: Sequence[Pixels], dark: float) -> float:
    """The slope of the logarithm of the planes' means, each weighted by its light."""
    moments = np.zeros(2)
    for patch in patches:
        light = np.nan_to_num(_quarters(patch).mean(axis=1) - dark).clip(0)
        if light.any():
            planes = np.arange(len(light)) - np.average(np.arange(len(light)), weights=light)
            moments += light * planes @ np.c_[np.log(light + (light == 0)), planes]
    return float(np.clip(moments[0] / (moments[1] or 1), -1, 1))


def _quarters(pixels: Pixels) -> Floats:
    """The mean of each quarter of each plane, under a window that fades towards the plane's edges.

    A missing pixel counts as the mean of its column, so that holes do not pass for flicker.
    """
    if (holes := np.isnan(pixels)).any():
        known = np.where(holes, np.float32(0), pixels)
        column = known.sum(axis=0) / np.maximum(len(pixels) - holes.sum(axis=0), 1)
        pixels = np.where(holes, column.astype(np.float32), known)
    down, across = map(_halves, pixels.shape[1:])
    return np.asarray(down @ (pixels @ across.T), np.float64).reshape(len(pixels), -1)


def _halves(size: int) -> Pixels:
    places = (np.arange(size) + 0.5) / size
    halves = np.sin(np.pi * places) ** 2 * [places <= 0.5, places >= 0.5]
    return np.asarray(halves / halves.sum(axis=1, keepdims=True), np.float32)


@lru_cache(maxsize=4)
def _modes(planes: int) -> tuple[Floats, Floats]:
    """The squared singular values of the differences, and the curves that have them."""
    _, values, curves = np.linalg.svd(np.diff(np.eye(planes), ORDER, axis=0), full_matrices=False)
    return values**2, curves.T
