"""The weighted sum of an iterate's elements, with local weights from a small 3-D U-Net."""

import math
from functools import partial

import numpy as np

from napari_surelet.networks.catalog import ARCHITECTURES, stored
from napari_surelet.networks.run import NetworkRun
from napari_surelet.networks.weights import conditioned
from napari_surelet.numerics.arrays import Floats, Pixels, Shape
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.threads import in_parts
from napari_surelet.restore.stack.elements import KNEE, Elements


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
