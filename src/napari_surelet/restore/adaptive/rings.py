"""Keeps a change to the scene out of every neighbourhood in which it would draw a ring.

SURE cannot do so. It believes the PSF, and where that is a few percent off, as real ones are, the
rings around a bright object explain the data better than a flat sky does.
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


def without_rings(
    change: Pixels, scene: Pixels, guides: Guides, scale: Floats, darkest: float
) -> Pixels:
    """`change`, faded out around any place where it digs deeper than the scene suggests.

    No valley may be deepened below `darkest`, the level of the darkest parts of the image.
    """
    radii = tuple(max(round(SPAN * each), 1) for each in scale)
    span = boxes.running(np.maximum, scene, radii) - boxes.running(np.minimum, scene, radii)
    radii = tuple(round(BANKS * each) for each in scale)
    valley = boxes.running(np.minimum, boxes.running(np.maximum, scene, radii), radii) - scene
    room = np.minimum(DEEPENING * valley, np.maximum(scene - np.float32(darkest), 0))
    excess = np.maximum((change + span + room) / -guides.deviation - ALLOWED, 0)
    kept: Pixels = HALF_KEPT / (HALF_KEPT + smoothed(excess**2, FAR * scale))
    return kept * change
