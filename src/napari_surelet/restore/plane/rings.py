"""Keep a change to the scene from drawing rings, or specks in the dark.

SURE takes the PSF to be exact. Where that is a few percent off, as real ones are, rings around a
bright object explain the data better than a flat sky does. And its squared error is set by the
brightest objects, beside which the faint ones count for nothing.
"""

import numpy as np

from napari_surelet.numerics import boxes
from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.gaussian import smoothed
from napari_surelet.restore.plane.guides import FAR, Guides

# In the unit of length, the reach of two boxes: that over which the scene's own variation is
# measured, and that whose closing fills the scene's valleys.
SPAN, VALLEY = 0.3, 1.5
# A dip is allowed that variation and this many standard deviations of the noise.
ALLOWED = 1.5
# In a valley it is also allowed this many times the depth, which the network leaves too shallow.
DEEPENING = 2.0
# Where the excess has this mean square, in variances of the noise, half of the change is kept.
HALF_KEPT = 0.3
# A pixel changes by less than this share of its height above the black level.
MOST_CHANGE = 0.5
# The black level lies below the 1st percentile, by twice the distance from there to the 20th.
PERCENTILES, BELOW = (1, 20), 2
# It lies lower by ten times what the network takes from the 5th percentile.
DARKEST, DEEPER = 5, 10


def without_rings(
    change: Pixels, scene: Pixels, guides: Guides, scale: Floats, black: float
) -> Pixels:
    """`change`, faded out around any place where it digs deeper than the scene suggests.

    It is then softly limited at each pixel by the light that is there above the `black` level.
    """
    radii = tuple(max(round(SPAN * each), 1) for each in scale)
    highest, lowest = (boxes.running(it, scene, radii) for it in (np.maximum, np.minimum))
    radii = tuple(round(VALLEY * each) for each in scale)
    filled = boxes.running(np.minimum, boxes.running(np.maximum, scene, radii), radii)
    flat = change.ravel(), scene.ravel()
    _excess(*flat, highest.ravel(), lowest.ravel(), guides.deviation.ravel(), filled.reshape(-1))
    kept = smoothed(filled, FAR * scale)
    _limit(*flat, np.float32(black), kept.reshape(-1))
    return kept


@compiled
def _excess(
    change: Pixels, scene: Pixels, highest: Pixels, lowest: Pixels, deviation: Pixels, out: Pixels
) -> None:
    """Turn the scene with its valleys filled into the square of each dip's excess."""
    for i in range(out.size):
        room = highest[i] - lowest[i] + np.float32(DEEPENING) * (out[i] - scene[i])
        excess = max(-(change[i] + room) / deviation[i] - np.float32(ALLOWED), np.float32(0))
        out[i] = excess * excess


@compiled
def _limit(change: Pixels, scene: Pixels, black: np.float32, out: Pixels) -> None:
    """Turn the mean of those squares into what is kept of the change."""
    for i in range(out.size):
        kept = change[i] * np.float32(HALF_KEPT) / (np.float32(HALF_KEPT) + out[i])
        share = kept / (np.float32(MOST_CHANGE) * max(scene[i] - black, np.float32(1e-6)))
        out[i] = kept / np.sqrt(np.float32(1) + share * share)


def black_level(values: Pixels) -> float:
    """A level that the sharp scene stays above: near a sky, and far below a photograph."""
    values = values[~np.isnan(values)]
    darkest, dark = np.percentile(values, PERCENTILES) if values.size else (0, 0)
    return float(darkest - BELOW * (dark - darkest))


def deepening(data: Pixels, scene: Pixels) -> float:
    """How much lower the black level lies in a scene whose darkest parts are fine, as in print.

    The blur fills those, so only a restoration shows them. It leaves a sky or a shadow where it is.
    """
    if not (known := ~np.isnan(data)).any():
        return 0.0
    before, after = (np.percentile(it[known], DARKEST) for it in (data, scene))
    return DEEPER * max(float(before - after), 0)
