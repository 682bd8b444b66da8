"""The network's change to the last iterate, as far as the data allow it.

The network is there to settle what the data leave open, so its change should hardly show once it is
blurred. Where it does show, the scene is unlike those of its training, and the iterate stays.
"""

from functools import partial

import numpy as np

from napari_surelet.imaging.blur import Blur
from napari_surelet.networks.volumes import evaluated
from napari_surelet.numerics import gaussian
from napari_surelet.numerics.arrays import Floats, Shape
from napari_surelet.numerics.devices import NOWHERE, Array, Device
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
    device, padding, pull = state.device, state.padding, state.shares * state.change()
    state.blur.memory.release()
    axes = zip(padding.core, state.layout.window, elements.margins(padding.wraps), strict=True)
    lines = [
        np.arange(max(core.start - SIGHT, -margin), min(core.stop + SIGHT, size + margin))
        for core, size, margin in axes
    ]
    origin = tuple(at + line[0] for at, line in zip(padding.origin, lines, strict=True))
    seen, context = elements.elements_of(state, blur, pull, lines), elements.context_of
    del pull
    change = network_change(seen, name, context(blur, state.count), origin, device)
    del seen
    pairs = zip(everywhere := state.layout.lines, lines, strict=True)
    places = [np.where(np.isin(it, own), it - own[0], NOWHERE) for it, own in pairs]
    change = device.take(change, places)
    allowed = trust(state, state.blur.forward(change), blur.psf.fwhm)
    change *= device.take(share * allowed, state.layout.nearest(everywhere))
    state.set_light(device.xp.clip(state.light + change, min=0.0))


def trust(state: Iterations, change: Array, fwhm: tuple[float, ...]) -> Array:
    """A share for each voxel of the window, given a `change` of the prediction."""
    device, taps = state.device, list(map(gaussian.taps, np.multiply(SCALE, fwhm)))
    reaches = [len(it) // 2 for it in taps]
    wide = state.layout.nearest(state.layout.around(reaches))
    smoothed = partial(device.correlated, lines=taps)
    before, change = (device.take(it, wide) for it in (state.predicted, change))
    level, shift = smoothed(before), smoothed(change)
    detail, altered = smoothed((before - level) ** 2), smoothed((change - shift) ** 2)

    def share(level: Array, shift: Array, detail: Array, altered: Array) -> list[Array]:
        noise = OF_NOISE**2 * state.photon * (device.xp.clip(level, min=0.0) + state.pedestal)
        excess = shift**2 / ((OF_LEVEL * level) ** 2 + noise)
        excess += altered / (OF_DETAIL**2 * detail + noise)
        return [1 / (1 + device.xp.clip(excess, max=1e6) ** 2)]

    inner = (slice(reach, -reach) for reach in reaches)
    return device.pointwise(share, level, shift, detail, altered)[0, *inner]


def network_change(
    seen: Elements, name: str, context: Floats, origin: Shape, device: Device
) -> Array:
    """What the network adds to the iterate. `origin` ties its lattice to the image."""
    xp, weights = device.xp, evaluated(name, context, seen.features, origin, device)
    count = weights.shape[0]

    def change(unit: Array, *maps: Array) -> list[Array]:
        """The weighted elements are added to the first, and the sum is kept softly above zero."""
        total = sum((a * b for a, b in zip(maps[:count], maps[count:], strict=True)), maps[0])
        # This form of (t + hypot(t, knee)) / 2 keeps its precision far below zero.
        rest = KNEE**2 / 2 / (xp.sqrt(total**2 + KNEE**2) + abs(total))
        return [unit * (xp.clip(total, min=0.0) + rest - maps[0])]

    maps = (it[n, ...] for it in (seen.elements, weights) for n in range(count))
    return device.pointwise(change, seen.unit, *maps)[0, ...]
