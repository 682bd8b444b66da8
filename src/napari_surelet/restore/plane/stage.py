"""One stage: a U-Net looks at the elements, and gives each of them a weight at each pixel.

The stored weights hold only for these definitions.
"""

from typing import TypeAlias

import numpy as np

from napari_surelet.networks import direct, output
from napari_surelet.networks.run import NetworkRun
from napari_surelet.networks.weights import StageWeights
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.vectors import (
    LANES,
    Vector,
    aligned,
    larger,
    load_some,
    prefetch,
    root,
    store_some,
)
from napari_surelet.restore.plane.guides import Guides

Sources: TypeAlias = tuple[Pixels, ...]
"""The Wiener filters of the residual; then the images whose differences from the scene follow."""

# The U-Net's coarsest pixel spans so many of the image's.
LATTICE = 4
# The rows of the image that its first layer reads, and its last one writes, at a time.
TAPS = 2
# The elements are three Wiener filters of the residual, and how two smoothings, the background and
# the result of multi-Wiener SURE-LET differ from the scene.
FILTERS, ELEMENTS = 3, 7


def advance(
    run: NetworkRun,
    weights: StageWeights,
    scene: Pixels,
    sources: Sources,
    gains: Pixels,
    guides: Guides,
) -> None:
    """Improve `scene` in place. Each element is measured against the noise times its gain."""
    _first_layer(scene, sources, gains, guides, *run.first_layer(weights))
    run.hidden_layers(weights)
    _last_layer(scene, sources, guides, *run.last_layer(weights))


@compiled
def _first_layer(
    scene: Pixels,
    sources: Sources,
    gains: Pixels,
    guides: Guides,
    plan: direct.RowPlan,
    operands: direct.Operands,
) -> None:
    """The features are made row by row as the layer needs them, and so stay in the cache."""
    rows, scales = aligned(plan.reads.shape[1] * plan.pitch), np.reciprocal(gains)
    for row in range(len(plan.reads)):
        for tap in range(TAPS):
            features = rows[tap * plan.pitch + plan.lead :]
            _features(
                scene, sources, scales, guides, plan.reads[row, tap], features, TAPS * plan.pitch
            )
        direct.convolve_row(rows, plan, operands, row)


@compiled
def _features(
    scene: Pixels,
    sources: Sources,
    scales: Pixels,
    guides: Guides,
    start: int,
    out: Pixels,
    step: int,
) -> None:
    """Each element, compressed, in units of the noise and of the local contrast; and two guides.

    The row begins at the address `start`, and its features lie `step` apart.
    """
    _, noises, signals, clarities, missing = guides
    width = scene.shape[1]
    for x in range(0, width, LANES):
        at, count = start + x, width - x
        level, signal = _read(scene, at, count), _read(signals, at, count)
        precision = 1 / _read(noises, at, count)
        for n in range(ELEMENTS):
            element = _element(sources, n, level, at, count)
            ratio = element * precision * scales[n]
            half_power = root(1 + _magnitude(ratio))
            power, contrast = half_power * root(half_power), 3 * signal + _magnitude(element)
            # Division is slow, so the two share one.
            inverse = 1 / (power * contrast)
            store_some(out, n * step + x, count, ratio * contrast * inverse)
            store_some(out, (ELEMENTS + n) * step + x, count, 3 * element * power * inverse)
        store_some(out, 2 * ELEMENTS * step + x, count, _read(clarities, at, count))
        store_some(out, (2 * ELEMENTS + 1) * step + x, count, _read(missing, at, count))


@compiled
def _last_layer(
    scene: Pixels,
    sources: Sources,
    guides: Guides,
    maps: Pixels,
    plan: output.OutputPlan,
    weights: Pixels,
) -> None:
    """Likewise, each row of the output is used as soon as it is made."""
    rows = aligned(len(weights) // plan.stride * plan.pitch)
    for row in range(len(maps)):
        output.evaluate_row(maps, plan, weights, row, rows)
        for tap in range(TAPS):
            if plan.writes[row, tap] >= 0:
                outputs = rows[tap * plan.channels * plan.pitch + plan.lead :]
                _update(scene, sources, guides, plan.writes[row, tap], outputs, plan.pitch)


@compiled
def _update(
    scene: Pixels, sources: Sources, guides: Guides, start: int, outputs: Pixels, step: int
) -> None:
    """Add the weighted elements to a row of the scene, and keep it softly above a floor.

    The outputs are the weights of the elements, an offset, and the lift and the drop of the floor.
    """
    backgrounds, noises, signals, _, _ = guides
    width = scene.shape[1]
    for x in range(0, width, LANES):
        at, count = start + x, width - x
        noise, signal = _read(noises, at, count), _read(signals, at, count)
        level = _read(scene, at, count)
        offset = load_some(outputs, ELEMENTS * step + x, count)
        lift = load_some(outputs, (ELEMENTS + 1) * step + x, count)
        drop = load_some(outputs, (ELEMENTS + 2) * step + x, count)
        total = level + offset * (noise + 0.1 * signal)
        for n in range(ELEMENTS):
            element = _element(sources, n, level, at, count)
            weight = load_some(outputs, n * step + x, count)
            total += (larger(weight + 0.1, 0) if n == ELEMENTS - 1 else weight) * element
        floor = _read(backgrounds, at, count) + (lift - 1) * noise
        floor -= drop * (4 * _magnitude(drop) + 0.2) * signal
        above, knee = total - floor, 0.25 * noise
        store_some(scene, at, count, floor + 0.5 * (above + root(above * above + knee * knee)))


@compiled
def _element(sources: Sources, n: int, level: Vector, at: int, count: int) -> Vector:
    source = _read(sources[n], at, count)
    return source if n < FILTERS else source - level


@compiled
def _read(plane: Pixels, at: int, count: int) -> Vector:
    """A dozen planes are read side by side, which is more than the processor fetches ahead."""
    prefetch(plane, at + 8 * LANES)
    return load_some(plane, at, count)


@compiled
def _magnitude(vector: Vector) -> Vector:
    return larger(vector, 0 - vector)
