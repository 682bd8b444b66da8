"""What the network sees of an iterate, and the elements that it weighs.

Stored weights hold only for these definitions.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from napari_surelet.imaging.blur import Blur
from napari_surelet.numerics import gaussian, separable
from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Region, Shape
from napari_surelet.restore.lucy import EXCESS
from napari_surelet.restore.stack.iterations import Iterations

# The voxels beyond a window that the network restores too, and those of a periodic one.
MARGIN, PERIODIC_MARGIN = (2, 4, 4), 12
# The unit of light is the mean over this many widths of the PSF, plus this share of the noise.
SURROUNDINGS, NOISE_SHARE = 1.5, 0.1
# The result stays above zero by a curve that is this wide, in that unit.
KNEE = 0.04
# In that unit too. Where the light has just vanished, a larger element would magnify any error.
MOST_FALL = 2
NEIGHBOURS, ITSELF = np.array([0.25, 0.5, 0.25], np.float32), np.ones(1, np.float32)


class Elements(NamedTuple):
    """On the window and its margin."""

    features: list[Pixels]
    """Free of the image's units."""
    elements: list[Pixels]
    """In the `unit`: the iterate, its last change, and how three smoothings differ from it."""
    unit: Pixels
    places: list[Indices]
    """Along each axis, where they lie in the scene."""
    predicted: Pixels
    """The blurred iterate, on the window alone."""

    def within(self, box: Region) -> "Elements":
        """With the features, the elements and the unit cut to a box."""
        return self._replace(
            features=[np.ascontiguousarray(feature[box]) for feature in self.features],
            elements=[np.ascontiguousarray(element[box]) for element in self.elements],
            unit=np.ascontiguousarray(self.unit[box]),
        )


def margins(wraps: tuple[bool, ...]) -> Shape:
    """How far the elements reach beyond the window."""
    pairs = zip(wraps, MARGIN, strict=True)
    return tuple(PERIODIC_MARGIN if periodic else margin for periodic, margin in pairs)


def elements_of(state: Iterations, blur: Blur) -> Elements:
    """The elements of the present iterate."""
    margin = margins(state.padding.wraps)
    places = state.blur.places(margin)
    predicted = state.blur.forward(state.light)
    # The relative change that another iteration would make.
    pull = (1 + EXCESS) * state.steps * state.blur.adjoint(state.misfit(predicted))
    widths = np.multiply(SURROUNDINGS, blur.psf.fwhm)
    lines = [ITSELF, *map(gaussian.taps, widths[1:])]

    def cut(scene: Pixels) -> Pixels:
        return scene[places[0]].take(places[1], 1).take(places[2], 2)

    light, earlier, pull = cut(state.light), cut(state.earlier), cut(pull)
    mean = cut(separable.correlated(state.light, lines))
    lateral = cut(separable.correlated(state.light, [ITSELF, NEIGHBOURS, NEIGHBOURS]))
    mean, axial = _along_z(mean, gaussian.taps(widths[0])), _along_z(light, NEIGHBOURS)
    level = state.extended(np.maximum(predicted, 0) + state.pedestal, margin, "edge")
    recorded = state.extended(np.isfinite(state.data).astype(np.float32), margin, "constant")
    noise = np.sqrt(level * np.float32(state.photon))
    unit = mean + np.float32(NOISE_SHARE) * noise
    for volume in (light, earlier, mean, axial, lateral):
        volume /= unit
    np.minimum(earlier, light + MOST_FALL, out=earlier)
    root = np.sqrt(light)
    pull *= noise / np.float32(state.photon * math.sqrt(blur.energy))
    features: list[Any] = [
        2 * root - 1.5,
        8 * (root - np.sqrt(earlier)),
        np.log(unit / noise) / 2,
        np.log(unit / level) / 1.5,
        pull / np.sqrt(1 + abs(pull) * np.sqrt(abs(pull))),
        recorded,
    ]
    for volume, weight in ((earlier, -3), (mean, 1), (axial, 2), (lateral, 2)):
        volume -= light
        volume *= weight
    elements = [light, earlier, mean, axial, lateral]
    return Elements(features, elements, unit, places, predicted)


def context_of(blur: Blur, count: int) -> Floats:
    """The PSF's widths and the share of its core, and the number of iterations, all near 0."""
    axial, *lateral = np.clip(blur.psf.fwhm, 1.1, 9)
    share, count = np.clip(blur.core_share, 0.02, 1), min(count, 150)
    return np.log([axial / 3, np.mean(lateral) / 2.7, share / 0.2, count / 25]) * [2, 2, 1, 1.5]


def _along_z(volume: Pixels, taps: Pixels) -> Pixels:
    reach = len(taps) // 2
    longer = np.pad(volume, [(reach, reach), (0, 0), (0, 0)], "edge")
    return separable.correlated(longer, [taps, ITSELF, ITSELF])[reach : reach + len(volume)]
