"""What the network sees of an iterate, and the elements that it weighs.

Stored weights hold only for these definitions.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_surelet.imaging.blur import Blur
from napari_surelet.numerics import gaussian
from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Shape
from napari_surelet.numerics.devices import Array
from napari_surelet.restore.stack.iterations import Iterations

# The voxels beyond a window that the network restores too, and those of a periodic one.
MARGIN, PERIODIC_MARGIN = (2, 4, 4), 12
# The unit of light is the mean over this many widths of the PSF, plus this share of the noise.
SURROUNDINGS, NOISE_SHARE = 1.5, 0.1
# The result stays above zero by a curve that is this wide, in that unit.
KNEE = 0.04
# In that unit too. Where the light has just vanished, a larger element would magnify any error.
MOST_FALL = 1
NEIGHBOURS, ITSELF = np.array([0.25, 0.5, 0.25], np.float32), np.ones(1, np.float32)
FEATURES = 6


class Elements(NamedTuple):
    """The first two have their channels along a first axis."""

    features: Array
    """Free of the image's units."""
    elements: Array
    """In the `unit`: the iterate, its last change, and how three smoothings differ from it."""
    unit: Array


def margins(wraps: tuple[bool, ...]) -> Shape:
    """How far the elements reach beyond the window."""
    pairs = zip(wraps, MARGIN, strict=True)
    return tuple(PERIODIC_MARGIN if periodic else margin for periodic, margin in pairs)


def elements_of(state: Iterations, blur: Blur, pull: Array, lines: Sequence[Indices]) -> Elements:
    """Those of the present iterate, at some ranges of indices in the window and its margin.

    `pull` is the relative change that a plain iteration would make.
    """
    device, xp, places = state.device, state.device.xp, state.layout.places(lines)

    def smoothed(*taps: Pixels) -> Array:
        reaches = [len(it) // 2 for it in taps]
        pairs = zip(lines, reaches, strict=True)
        wide = state.layout.places([np.arange(it[0] - n, it[-1] + n + 1) for it, n in pairs])
        inner = tuple(slice(n, n + len(it)) for it, n in zip(lines, reaches, strict=True))
        return device.correlated(device.take(state.light, wide), taps)[inner]

    def voxels(
        light: Array, last: Array, pull: Array, mean: Array, axial: Array, lateral: Array,
        predicted: Array, recorded: Array,
    ) -> list[Array]:  # fmt: skip
        level = xp.clip(predicted, min=0.0) + state.pedestal
        noise = xp.sqrt(level * state.photon)
        unit = mean + NOISE_SHARE * noise
        light, pull = light / unit, pull * noise / (state.photon * math.sqrt(blur.energy))
        root, last = xp.sqrt(light), xp.minimum(last / unit, light + MOST_FALL)
        features = [
            2 * root - 1.5,
            16 * (root - xp.sqrt(last)),
            xp.log(unit / noise) / 2,
            xp.log(unit / level) / 1.5,
            pull / xp.sqrt(1 + abs(pull) * xp.sqrt(abs(pull))),
            recorded,
        ]
        changes = [by * (it / unit - light) for it, by in ((mean, 1), (axial, 2), (lateral, 2))]
        return [*features, light, 6 * (light - last), *changes, unit]

    maps = device.pointwise(
        voxels,
        *(device.take(it, places) for it in (state.light, state.last, pull)),
        smoothed(*map(gaussian.taps, np.multiply(SURROUNDINGS, blur.psf.fwhm))),
        smoothed(NEIGHBOURS, ITSELF, ITSELF),
        smoothed(ITSELF, NEIGHBOURS, NEIGHBOURS),
        device.take(state.predicted, state.layout.nearest(lines)),
        device.take(state.recorded, state.layout.inside(lines)),
    )
    return Elements(maps[:FEATURES, ...], maps[FEATURES:-1, ...], maps[-1, ...])


def context_of(blur: Blur, count: int) -> Floats:
    """The PSF's widths and the share of its core, and the number of iterations, all near 0."""
    axial, *lateral = np.clip(blur.psf.fwhm, 1.1, 9)
    share, count = np.clip(blur.core_share, 0.02, 1), min(count, 60)
    return np.log([axial / 3, np.mean(lateral) / 2.7, share / 0.2, count / 10]) * [2, 2, 1, 1.5]
