"""The network's change to the last iterate, as far as the data allow it.

The network is there to settle what the data leave open, so its change should hardly show once it is
blurred. Where it does show, the scene is unlike those of its training, and the iterate stays.
"""

import math
from functools import partial

import numpy as np

from napari_surelet.imaging.blur import Blur
from napari_surelet.networks.catalog import ARCHITECTURES, stored
from napari_surelet.networks.run import NetworkRun
from napari_surelet.networks.weights import conditioned
from napari_surelet.numerics import gaussian
from napari_surelet.numerics.arrays import Floats, Pixels, Shape, grown, shifted_region
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.threads import in_parts
from napari_surelet.restore.stack import elements
from napari_surelet.restore.stack.elements import KNEE, Elements
from napari_surelet.restore.stack.iterations import Iterations

# The voxels around a core that the network sees. Those farther away hardly change its weights.
SIGHT = 16
# Half of a change is kept that alters the prediction by this share of its level, or its detail by
# this share of the detail. Either may change by this share of the noise's σ besides.
OF_LEVEL, OF_DETAIL, OF_NOISE = 0.2, 0.3, 0.7
# In widths of the PSF: the scale that parts the level from the detail, and that of a neighbourhood.
SCALE = 2.0


def apply_network(state: Iterations, blur: Blur, name: str, share: float) -> None:
    """Give the state a `share` of the network's change to its iterate, around the window's core."""
    padding, last = state.padding, state.light
    margins = elements.margins(padding.wraps)
    inner = tuple(slice(n, -n) for n in margins)
    seen = elements.elements_of(state, blur)
    iterate, places, before = seen.elements[0] * seen.unit, np.ix_(*seen.places), seen.predicted
    box = grown(shifted_region(padding.core, margins), (SIGHT,) * 3, iterate.shape)
    origin = tuple(at + part.start for at, part in zip(padding.origin, box, strict=True))
    seen, change = seen.within(box), np.zeros_like(iterate)
    change[box] = weighted(seen, name, elements.context_of(blur, state.count), origin)
    change[box] -= iterate[box]
    del seen

    def changed() -> Pixels:
        light, new = last.copy(), iterate + change
        light[places] = new
        # Where a margin comes round to the window, the window's own result counts.
        light[state.blur.view] = new[inner]
        return light

    allowed = trust(state, before, state.blur.forward(changed()), blur.psf.fwhm)
    change *= state.extended(np.float32(share) * allowed, margins, "edge")
    state.light = changed()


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


def weighted(seen: Elements, name: str, context: Floats, origin: Shape) -> Pixels:
    """The scene. `origin` ties the lattice to the image.

    The features are used up, to spare their memory.
    """
    (weights,) = conditioned(ARCHITECTURES[name], stored(name), context)
    run = NetworkRun(ARCHITECTURES[name], seen.unit.shape, origin)
    features = np.stack(seen.features)
    seen.features.clear()
    run.feed(weights, features)
    del features
    run.hidden_layers(weights)
    scene = np.empty_like(seen.unit)
    in_parts(
        partial(_sum, run.outputs(weights), tuple(seen.elements), seen.unit, scene), len(scene)
    )
    return scene


@compiled
def _sum(
    weights: Pixels, elements: tuple[Pixels, ...], unit: Pixels, scene: Pixels, planes: slice
) -> None:
    """Add the weighted elements to the first, and keep the sum softly above zero."""
    for z in range(planes.start, planes.stop):
        for y, x in np.ndindex(scene.shape[1:]):
            total = elements[0][z, y, x]
            for n in range(len(elements)):
                total += weights[n, z, y, x] * elements[n][z, y, x]
            # This form of (t + hypot(t, knee)) / 2 keeps its precision far below zero.
            rest = KNEE**2 / 2 / (math.sqrt(total**2 + KNEE**2) + abs(total))
            scene[z, y, x] = unit[z, y, x] * (max(total, 0) + rest)
