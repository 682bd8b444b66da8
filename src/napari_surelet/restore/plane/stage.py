"""One stage: a U-Net looks at the elements, and gives each of them a weight at each pixel."""

from typing import TypeAlias

import numpy as np

from napari_surelet.networks import layers
from napari_surelet.networks.convolution import LINEAR, RECTIFIED, convolve
from napari_surelet.networks.weights import StageLayers
from napari_surelet.numerics.arrays import Indices, Pixels, Shape
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.vectors import LANES, SUMS, aligned, distance
from napari_surelet.restore.plane.constants import (
    DILATION,
    ELEMENTS,
    FEATURES,
    OUTPUTS,
    STRENGTHS,
)
from napari_surelet.restore.plane.guides import Guides

Sources: TypeAlias = tuple[Pixels, ...]
"""The Wiener filters of the residual; then the images whose differences from the scene follow."""

# The U-Net's coarsest pixel spans so many of the image's.
LATTICE = 4
FILTERS = len(STRENGTHS)
ZERO, ONE = np.float32(0), np.float32(1)


class UNet:
    """The hidden maps for a plane of one shape. Each stage starts from half of the last one's."""

    def __init__(self, shape: Shape, origin: Shape, net: StageLayers) -> None:
        """`origin`, the plane's place in the image, ties the lattice to the image."""
        self.shift = tuple(at % LATTICE % side for at, side in zip(origin, shape, strict=True))
        height, self.half = ((side + 1) // 2 for side in shape)
        self.quarter = (self.half + 1) // 2
        pitch = self.quarter + -self.quarter % SUMS
        fine = height, 2 * pitch, LANES * len(net.enter)
        coarse = (height + 1) // 2, pitch, LANES * len(net.down)
        self.maps = [layers.blank(*shape) for shape in (fine, fine, coarse, coarse)]

    def advance(
        self, scene: Pixels, sources: Sources, gains: Pixels, guides: Guides, net: StageLayers
    ) -> None:
        """Improve `scene` in place."""
        memory, fine, coarse, hidden = self.maps
        _enter(scene, sources, gains, guides, net.enter, self.shift, memory)
        convolve(memory, self.half, net.before, 1, RECTIFIED, memory, fine)
        layers.down(fine, self.half, net.down, coarse)
        convolve(coarse, self.quarter, net.first, 1, RECTIFIED, hidden[:0], hidden)
        convolve(hidden, self.quarter, net.second, DILATION, LINEAR, coarse, coarse)
        layers.up(coarse, net.up, fine)
        convolve(fine, self.half, net.after, 1, RECTIFIED, fine, memory)
        _leave(memory, net.leave, self.shift, sources, guides, scene)


@compiled
def _enter(
    scene: Pixels,
    sources: Sources,
    gains: Pixels,
    guides: Guides,
    weights: Pixels,
    shift: Shape,
    memory: Pixels,
) -> None:
    """The first layer. Its input is made row by row, and so stays in the cache."""
    (height, width), (down, across) = scene.shape, shift
    length, offsets = 2 * memory.shape[1] + LATTICE, np.empty(4 * FEATURES, np.int64)
    features = aligned(2 * FEATURES * length).reshape(2, FEATURES, length)
    for n in range(len(offsets)):
        offsets[n] = (n // 2 % 2 * FEATURES + n // 4) * length + n % 2
    planes = (scene, guides.noise, guides.signal, guides.clarity, guides.missing, *sources)
    ahead = _rows(features, planes, 2 - down)
    for y in range(len(memory)):
        for i in range(2):
            lines = features[i]
            _features(scene, sources, gains, guides, (2 * y + i - down) % height, lines, across)
            for c in range(FEATURES):
                for x in range(across):
                    lines[c, x] = lines[c, width + x]
                lines[c, width] = lines[c, 0]
        layers.gather(features, 2, offsets, weights, np.float32(0.5), memory[y], ahead)
        ahead += 2 * width


@compiled
def _features(
    scene: Pixels, sources: Sources, gains: Pixels, guides: Guides, y: int, out: Pixels, at: int
) -> None:
    """Each element of a row, compressed: in units of the noise, then of the local contrast."""
    line, noise, signal, three = scene[y], guides.noise[y], guides.signal[y], np.float32(3)
    precision, clarity, missing = ONE / noise, guides.clarity[y], guides.missing[y]
    for n in range(ELEMENTS):
        source, share, scale = sources[n][y], ZERO if n < FILTERS else ONE, ONE / gains[n]
        by_noise, by_signal = out[n, at:], out[ELEMENTS + n, at:]
        for x in range(len(line)):
            element = source[x] - share * line[x]
            ratio = element * precision[x] * scale
            root = np.sqrt(ONE + abs(ratio))
            power, level = root * np.sqrt(root), three * signal[x] + abs(element)
            # Division is slow, so the two share one.
            inverse = ONE / (power * level)
            by_noise[x], by_signal[x] = ratio * level * inverse, three * element * power * inverse
    first, second = out[-2, at:], out[-1, at:]
    for x in range(len(line)):
        first[x], second[x] = clarity[x], missing[x]


@compiled
def _leave(
    maps: Pixels, weights: Pixels, shift: Shape, sources: Sources, guides: Guides, scene: Pixels
) -> None:
    """Run the last layer row by row, and apply the weights that it gives."""
    (height, width), (down, across) = scene.shape, shift
    local = aligned(len(weights) // 2 * (width // LANES + 3) * LANES).reshape(len(weights) // 2, -1)
    ahead = _rows(local, (scene, guides.noise, guides.signal, *sources), -down)
    for y in range(height):
        if y % 2 == 0:
            layers.spread(maps[y // 2], width, weights, local, ahead)
            ahead += 2 * width
        lines = local[y % 2 * OUTPUTS :][:OUTPUTS]
        for c in range(OUTPUTS):
            for x in range(across):
                lines[c, width + x] = lines[c, x]
        _update(lines, across, sources, guides, (y - down) % height, scene)


@compiled
def _update(
    weights: Pixels, at: int, sources: Sources, guides: Guides, y: int, scene: Pixels
) -> None:
    """Add the weighted elements to a row of the scene, and keep it softly above the floor."""
    line, background = scene[y], guides.background[y]
    noise, signal = guides.noise[y], guides.signal[y]
    paper, total = weights[-4, at:], weights[-3, at:]
    lift, drop = weights[-2, at:], weights[-1, at:]
    for x in range(len(line)):
        paper[x] = max(paper[x] + np.float32(0.1), ZERO)
        total[x] = line[x] + total[x] * (noise[x] + np.float32(0.1) * signal[x])
    for n in range(ELEMENTS):
        source, share, weight = sources[n][y], ZERO if n < FILTERS else ONE, weights[n, at:]
        for x in range(len(line)):
            total[x] += weight[x] * (source[x] - share * line[x])
    for x in range(len(line)):
        depth = drop[x] * (np.float32(4) * abs(drop[x]) + np.float32(0.2))
        floor = background[x] + (lift[x] - ONE) * noise[x] - depth * signal[x]
        above, knee = total[x] - floor, noise[x] * np.float32(0.25)
        line[x] = floor + (above + np.sqrt(above * above + knee * knee)) * np.float32(0.5)


@compiled
def _rows(start: Pixels, planes: tuple[Pixels, ...], y: int) -> Indices:
    """Where the rows `y` and ``y + 1`` of some planes begin, counted from `start`."""
    places = np.empty(2 * len(planes), np.int64)
    for n in range(len(places)):
        plane = planes[n // 2]
        places[n] = distance(start, plane) + (y + n % 2) * plane.shape[1]
    return places
