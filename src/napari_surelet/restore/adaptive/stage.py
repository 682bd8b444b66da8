"""One stage: a U-Net looks at the elements, and gives each of them a weight at each pixel."""

from typing import TypeAlias

import numpy as np

from napari_surelet.arrays import Pixels, Shape
from napari_surelet.compiled import compiled
from napari_surelet.restore.adaptive import layers
from napari_surelet.restore.adaptive.constants import (
    DILATION,
    ELEMENTS,
    FEATURES,
    OUTPUTS,
    STRENGTHS,
)
from napari_surelet.restore.adaptive.guides import Guides
from napari_surelet.restore.adaptive.layers import (
    LINEAR,
    MARGIN,
    RECTIFIED,
    blank,
    convolve,
    merge,
    mix,
    settle,
    split,
)
from napari_surelet.restore.adaptive.weights import StageLayers
from napari_surelet.restore.vectors import GROUP

Sources: TypeAlias = tuple[Pixels, ...]
"""The Wiener filters of the residual; then the images whose differences from the scene follow."""

FILTERS = len(STRENGTHS)
ZERO, ONE = np.float32(0), np.float32(1)


class UNet:
    """The hidden maps for a plane of one shape. Each stage starts from half of the last one's."""

    def __init__(self, shape: Shape, net: StageLayers) -> None:
        height, self.half = ((side + 1) // 2 for side in shape)
        self.quarter = (self.half + 1) // 2
        fine = height, GROUP * len(net.enter), layers.pitch_for(self.half)
        self.memory, self.spare = np.zeros((2, *fine), np.float32)
        coarse = (height + 1) // 2, GROUP * len(net.down), layers.pitch_for(self.quarter)
        self.coarse, self.hidden = np.zeros((2, *coarse), np.float32)

    def advance(
        self, scene: Pixels, sources: Sources, gains: Pixels, guides: Guides, net: StageLayers
    ) -> None:
        """Improve `scene` in place."""
        memory, spare, coarse, hidden = self.memory, self.spare, self.coarse, self.hidden
        _enter(scene, sources, gains, guides, net.enter, memory, spare)
        convolve(spare, self.half, net.before, 1, RECTIFIED, spare, memory)
        layers.down(memory, self.half, net.down, coarse)
        convolve(coarse, self.quarter, net.first, 1, RECTIFIED, np.zeros_like(coarse[:1]), hidden)
        convolve(hidden, self.quarter, net.second, DILATION, LINEAR, coarse, coarse)
        layers.up(coarse, net.up, memory, spare, self.half)
        convolve(spare, self.half, net.after, 1, RECTIFIED, spare, memory)
        _leave(memory, net.leave, sources, guides, scene)


@compiled
def _enter(
    scene: Pixels,
    sources: Sources,
    gains: Pixels,
    guides: Guides,
    weights: Pixels,
    memory: Pixels,
    out: Pixels,
) -> None:
    """The first layer. Its input is made row by row, and so stays in the cache."""
    (height, width), half = scene.shape, (scene.shape[1] + 1) // 2
    features = np.empty((FEATURES, width), np.float32)
    cells, sums = blank(4 * FEATURES, half), blank(out.shape[1], half)
    for y in range(len(out)):
        for i in range(2):
            _features(scene, sources, gains, guides, (2 * y + i) % height, features)
            for c in range(FEATURES):
                split(features[c], cells[4 * c + 2 * i], cells[4 * c + 2 * i + 1])
        mix(weights, cells, sums)
        for c in range(len(sums)):
            settle(sums[c], RECTIFIED, np.float32(0.5), memory[y, c], out[y, c], half)


@compiled
def _features(
    scene: Pixels, sources: Sources, gains: Pixels, guides: Guides, y: int, out: Pixels
) -> None:
    """Each element of a row, compressed: in units of the noise, then of the local contrast."""
    line, noise, signal, three = scene[y], guides.noise[y], guides.signal[y], np.float32(3)
    for n in range(ELEMENTS):
        source, share, gain = sources[n][y], ZERO if n < FILTERS else ONE, gains[n]
        by_noise, by_signal = out[n], out[ELEMENTS + n]
        for x in range(len(line)):
            element = source[x] - share * line[x]
            ratio = element / (gain * noise[x])
            root = np.sqrt(ONE + abs(ratio))
            by_noise[x] = ratio / (root * np.sqrt(root))
            by_signal[x] = three * element / (three * signal[x] + abs(element))
    for x in range(len(line)):
        out[FEATURES - 2, x], out[FEATURES - 1, x] = guides.clarity[y, x], guides.missing[y, x]


@compiled
def _leave(maps: Pixels, weights: Pixels, sources: Sources, guides: Guides, scene: Pixels) -> None:
    """Run the last layer row by row, and apply the weights that it gives."""
    height, half = len(scene), (scene.shape[1] + 1) // 2
    cells, local = blank(4 * OUTPUTS, half), np.empty((OUTPUTS, 2 * half), np.float32)
    for y in range(height):
        if y % 2 == 0:
            mix(weights, maps[y // 2], cells)
        for c in range(OUTPUTS):
            n = 4 * c + 2 * (y % 2)
            merge(cells[n, MARGIN:], cells[n + 1, MARGIN:], local[c])
        _update(local, sources, guides, y, scene[y])


@compiled
def _update(weights: Pixels, sources: Sources, guides: Guides, y: int, line: Pixels) -> None:
    """Add the weighted elements to a row of the scene, and keep it softly above the floor."""
    background, noise, signal = guides.background[y], guides.noise[y], guides.signal[y]
    paper, total, lift, drop = weights[-4], weights[-3], weights[-2], weights[-1]
    for x in range(len(line)):
        paper[x] = max(paper[x] + np.float32(0.1), ZERO)
        total[x] = line[x] + total[x] * (noise[x] + np.float32(0.1) * signal[x])
    for n in range(ELEMENTS):
        source, share, weight = sources[n][y], ZERO if n < FILTERS else ONE, weights[n]
        for x in range(len(line)):
            total[x] += weight[x] * (source[x] - share * line[x])
    for x in range(len(line)):
        depth = drop[x] * (np.float32(4) * abs(drop[x]) + np.float32(0.2))
        floor = background[x] + (lift[x] - ONE) * noise[x] - depth * signal[x]
        above, knee = total[x] - floor, noise[x] * np.float32(0.25)
        line[x] = floor + (above + np.sqrt(above * above + knee * knee)) * np.float32(0.5)
