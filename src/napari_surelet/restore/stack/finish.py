"""The network's change to the last iterate, as far as the data allow it.

The network is there to settle what the data leave open, so its change should hardly show once it is
blurred. Where it does show, the scene is unlike those of its training, and the iterate stays.
"""

import numpy as np

from napari_surelet.imaging.blur import Blur
from napari_surelet.networks.volumes import evaluated
from napari_surelet.numerics import gaussian
from napari_surelet.numerics.devices import Array
from napari_surelet.numerics.volumes import NOWHERE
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
    device, layout, padding = state.device, state.layout, state.padding
    axes = zip(padding.core, layout.window, elements.margins(padding.wraps), strict=True)
    lines = [
        np.arange(max(core.start - SIGHT, -margin), min(core.stop + SIGHT, size + margin))
        for core, size, margin in axes
    ]
    pairs = zip(layout.lines, lines, strict=True)
    places = [np.where(np.isin(it, own), it - own[0], NOWHERE) for it, own in pairs]
    change = device.take(network_change(Elements(state, blur, lines), name), places)
    allowed = trust(state, state.blur.forward(change), blur.psf.fwhm)
    change *= device.take(share * allowed, layout.nearest(layout.lines))
    state.set_light(device.xp.clip(state.light + change, min=0.0))


def network_change(seen: Elements, name: str) -> Array:
    """What the network adds to the iterate. Its lattice is tied to the image."""
    state, xp = seen.state, seen.state.device.xp
    origin = tuple(at + line[0] for at, line in zip(state.padding.origin, seen.lines, strict=True))
    context = elements.context_of(seen.blur, state.count)
    weights = evaluated(name, context, seen.features, origin, state.device)

    def change(unit: Array, terms: list[Array], *weights: Array) -> list[Array]:
        """The weighted elements are added to the first, and the sum is kept softly above zero."""
        total = sum((a * b for a, b in zip(terms, weights, strict=True)), terms[0])
        # This form of (t + hypot(t, knee)) / 2 keeps its precision far below zero.
        rest = KNEE**2 / 2 / (xp.sqrt(total**2 + KNEE**2) + abs(total))
        return [unit * (xp.clip(total, min=0.0) + rest - terms[0])]

    return seen.combined(change, *xp.unstack(weights))[0, ...]


def trust(state: Iterations, change: Array, fwhm: tuple[float, ...]) -> Array:
    """A share for each voxel of the window, given a `change` of the prediction."""
    device, taps = state.device, list(map(gaussian.taps, np.multiply(SCALE, fwhm)))
    wide = state.layout.nearest(state.layout.around([len(it) // 2 for it in taps]))

    def level_and_detail(image: Array) -> tuple[Array, Array]:
        level = device.correlated(image, wide, taps)
        return level, device.correlated((image - level) ** 2, wide, taps)

    def share(level: Array, detail: Array, shift: Array, altered: Array) -> list[Array]:
        noise = OF_NOISE**2 * state.photon * (device.xp.clip(level, min=0.0) + state.pedestal)
        excess = shift**2 / ((OF_LEVEL * level) ** 2 + noise)
        excess += altered / (OF_DETAIL**2 * detail + noise)
        return [1 / (1 + device.xp.clip(excess, max=1e6) ** 2)]

    maps = *level_and_detail(state.predicted), *level_and_detail(change)
    return device.pointwise(share, *maps)[0, ...]
