"""What the network sees of an iterate, and the elements that it weighs.

Stored weights hold only for these definitions.
"""

import math
from collections.abc import Callable, Sequence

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
MOST_FALL = 1.0
NEIGHBOURS, ITSELF = np.array([0.25, 0.5, 0.25], np.float32), np.ones(1, np.float32)


class Elements:
    """Of an iterate, at some ranges of indices in its window and the margin.

    The network's maps are large, so little is kept while it runs.
    """

    def __init__(self, state: Iterations, blur: Blur, lines: Sequence[Indices]) -> None:
        self.state, self.blur, self.lines = state, blur, lines
        self.mean = self._smoothed(*map(gaussian.taps, np.multiply(SURROUNDINGS, blur.psf.fwhm)))
        self.predicted = state.device.take(state.predicted, state.layout.nearest(lines))

    def features(self) -> Array:
        """Along a first axis, and free of the image's units."""
        state, device, xp = self.state, self.state.device, self.state.device.xp

        def of_voxels(
            light: Array, last: Array, mean: Array, predicted: Array, pull: Array, recorded: Array
        ) -> list[Array]:
            level, noise, unit = self._scales(mean, predicted)
            root, pull = xp.sqrt(light / unit), pull * noise / (state.photon * spread)
            return [
                2 * root - 1.5,
                16 * (root - xp.sqrt(xp.minimum(last, light + MOST_FALL * unit) / unit)),
                xp.log(unit / noise) / 2,
                xp.log(unit / level) / 1.5,
                pull / xp.sqrt(1 + abs(pull) * xp.sqrt(abs(pull))),
                recorded,
            ]

        # The relative change that a plain iteration would make.
        pull, spread = self._taken(state.shares * state.change()), math.sqrt(self.blur.energy)
        state.blur.memory.release()
        recorded = device.take(state.recorded, state.layout.inside(self.lines))
        return device.pointwise(of_voxels, *self._common(), pull, recorded)

    def combined(self, function: Callable[..., list[Array]], *others: Array) -> Array:
        """A pointwise function of the unit, of a list of the elements in it, and of other volumes.

        They are the iterate, its last change, and how three smoothings differ from it.
        """
        device = self.state.device

        def of_voxels(
            light: Array, last: Array, mean: Array, predicted: Array, axial: Array, lateral: Array,
            *others: Array,
        ) -> list[Array]:  # fmt: skip
            unit = self._scales(mean, predicted)[-1]
            rise = device.xp.clip((light - last) / unit, min=-MOST_FALL)
            changes = [by * (it - light) / unit for it, by in ((mean, 1), (axial, 2), (lateral, 2))]
            return function(unit, [light / unit, 6 * rise, *changes], *others)

        axial = self._smoothed(NEIGHBOURS, ITSELF, ITSELF)
        lateral = self._smoothed(ITSELF, NEIGHBOURS, NEIGHBOURS)
        return device.pointwise(of_voxels, *self._common(), axial, lateral, *others)

    def _common(self) -> list[Array]:
        return [*map(self._taken, (self.state.light, self.state.last)), self.mean, self.predicted]

    def _scales(self, mean: Array, predicted: Array) -> tuple[Array, Array, Array]:
        """The level of the data, their noise, and the unit of light."""
        xp = self.state.device.xp
        level = xp.clip(predicted, min=0.0) + self.state.pedestal
        noise = xp.sqrt(level * self.state.photon)
        return level, noise, mean + NOISE_SHARE * noise

    def _taken(self, scene: Array) -> Array:
        return self.state.device.take(scene, self.state.layout.places(self.lines))

    def _smoothed(self, *taps: Pixels) -> Array:
        pairs = zip(self.lines, (len(it) // 2 for it in taps), strict=True)
        wide = self.state.layout.places([np.arange(it[0] - n, it[-1] + n + 1) for it, n in pairs])
        return self.state.device.correlated(self.state.light, wide, taps)


def margins(wraps: tuple[bool, ...]) -> Shape:
    """How far the elements reach beyond the window."""
    pairs = zip(wraps, MARGIN, strict=True)
    return tuple(PERIODIC_MARGIN if periodic else margin for periodic, margin in pairs)


def context_of(blur: Blur, count: int) -> Floats:
    """The PSF's widths and the share of its core, and the number of iterations, all near 0."""
    axial, *lateral = np.clip(blur.psf.fwhm, 1.1, 9)
    share, count = np.clip(blur.core_share, 0.02, 1), min(count, 60)
    return np.log([axial / 3, np.mean(lateral) / 2.7, share / 0.2, count / 10]) * [2, 2, 1, 1.5]
