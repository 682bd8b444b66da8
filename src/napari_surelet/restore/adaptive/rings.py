"""Keeps a change to the scene from drawing rings, or specks in the dark.

SURE cannot do so. It believes the PSF, and where that is a few percent off, as real ones are, the
rings around a bright object explain the data better than a flat sky does. And its squared error is
set by the brightest objects, beside which the faint ones count for nothing.
"""

import numpy as np

from napari_surelet.arrays import Floats, Pixels
from napari_surelet.restore import boxes
from napari_surelet.restore.adaptive.guides import FAR, Guides
from napari_surelet.restore.gaussian import smoothed

# In the unit of length: how far to each side the scene's own variation is measured, and the banks
# of a valley are sought.
SPAN, BANKS = 0.3, 1.5
# A dip is allowed that variation and this many deviations of the noise.
ALLOWED = 1.5
# In a valley it is also allowed this many times the depth, which the network leaves too shallow.
DEEPENING = 2.0
# Where the excess has this mean square, in variances of the noise, half of the change is kept.
HALF_KEPT = 0.3
# A pixel changes by less than this share of its height above the black level.
MOST_CHANGE = 0.5
# The black level lies below the first of these percentiles, by so many times their distance.
PERCENTILES, BELOW = (1, 20), 2


def without_rings(change: Pixels, scene: Pixels, guides: Guides, scale: Floats) -> Pixels:
    """`change`, faded out around any place where it digs deeper than the scene suggests."""
    radii = tuple(max(round(SPAN * each), 1) for each in scale)
    span = boxes.running(np.maximum, scene, radii) - boxes.running(np.minimum, scene, radii)
    radii = tuple(round(BANKS * each) for each in scale)
    valley = boxes.running(np.minimum, boxes.running(np.maximum, scene, radii), radii) - scene
    excess = np.maximum((change + span + DEEPENING * valley) / -guides.deviation - ALLOWED, 0)
    kept: Pixels = HALF_KEPT / (HALF_KEPT + smoothed(excess**2, FAR * scale))
    return kept * change


def without_specks(change: Pixels, scene: Pixels, black: float) -> Pixels:
    """`change`, softly limited at each pixel by the light that is there."""
    most = MOST_CHANGE * np.maximum(scene - np.float32(black), np.float32(1e-6))
    return np.asarray(change / np.sqrt(1 + (change / most) ** 2))


def black_level(values: Pixels) -> float:
    """A level that the sharp scene stays above: near a sky, and far below a photograph."""
    values = values[~np.isnan(values)]
    darkest, dark = np.percentile(values, PERCENTILES) if values.size else (0, 0)
    return float(darkest - BELOW * (dark - darkest))
