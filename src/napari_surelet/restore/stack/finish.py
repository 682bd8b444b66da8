"""The network's change to the last iterate, as far as the data allow it.

The network is there to settle what the data leave open, so its change should hardly show once it is
blurred. Where it does show, the scene is unlike those of its training, and the iterate stays.
"""

import copy

import numpy as np

from napari_surelet.numerics import gaussian
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.stack import elements, network
from napari_surelet.restore.stack.iterations import Iterations

# The voxels around a core that the network sees. Those farther away hardly change its weights.
SIGHT = 16
# Half of a change is kept that alters the prediction by this share of its level, or its detail by
# this share of the detail. Either may change by this share of the noise's deviation besides.
OF_LEVEL, OF_DETAIL, OF_NOISE = 0.2, 0.3, 0.7
# In widths of the PSF: the scale that parts the level from the detail, and that of a neighbourhood.
SCALE = 2.0


def finished(state: Iterations, blur: Blur, name: str, share: float) -> Iterations:
    """The state with a `share` of the network's change to the iterate, around the window's core."""
    margins, window = elements.margins(state.window.wraps), state.window
    inner = tuple(slice(more, -more) for more in margins)
    seen = elements.elements_of(state, blur)
    iterate, places, before = seen.elements[0] * seen.unit, np.ix_(*seen.places), seen.predicted
    box = tuple(
        slice(max(core.start + more - SIGHT, 0), core.stop + more + SIGHT)
        for core, more in zip(window.core, margins, strict=True)
    )
    origin = tuple(at + part.start for at, part in zip(window.origin, box, strict=True))
    seen, change = seen.within(box), np.zeros_like(iterate)
    change[box] = network.weighted(seen, name, elements.context_of(blur, state.count), origin)
    change[box] -= iterate[box]
    del seen

    def changed() -> Iterations:
        done, light = copy.copy(state), iterate + change
        done.light = state.light.copy()
        done.light[places] = light
        # Where a margin comes round to the window, the window's own result counts.
        done.light[state.blur.view] = light[inner]
        return done

    allowed = trust(state, before, state.blur.blurred(changed().light), blur.psf.fwhm)
    change *= state.extended(np.float32(share) * allowed, margins, "edge")
    return changed()


def trust(state: Iterations, before: Pixels, after: Pixels, fwhm: tuple[float, ...]) -> Pixels:
    """A share for each voxel of the window, from the predictions `before` and `after` a change."""
    widths = np.multiply(SCALE, fwhm)
    margins = tuple(map(gaussian.reach, widths))
    inner = tuple(slice(more, -more) for more in margins)
    before, change = (state.extended(it, margins, "edge") for it in (before, after - before))
    level, shift = (gaussian.smoothed(it, widths) for it in (before, change))
    noise = np.float32(OF_NOISE**2 * state.photon) * (np.maximum(level, 0) + state.pedestal)
    detail, altered = (gaussian.smoothed(it**2, widths) for it in (before - level, change - shift))
    excess = shift**2 / ((OF_LEVEL * level) ** 2 + noise)
    excess += altered / (OF_DETAIL**2 * detail + noise)
    return np.asarray(1 / (1 + np.minimum(excess[inner], 1e6) ** 2), np.float32)
