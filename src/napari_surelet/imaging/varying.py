"""A varying blur as a sum of convolutions, each of the scene times a smooth map of weights.

See Nagy and O'Leary 1998 for kernels at the nodes of a grid, and Arigovindan and others 2010 for
their principal components. Either way the blur keeps the flux.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from operator import mul
from typing import Any, Self

import numpy as np

from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.borders import Padding
from napari_surelet.imaging.operators import (
    Linear,
    Operator,
    add,
    compose,
    transform,
    transpose,
    weighting,
)
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Response
from napari_surelet.psf.varying import Nodes, VaryingPSF, grid_shape, local_kernels, tents

# Components are added until no local PSF is wrong by more than this share, as a width that is 2 %
# off would be. With more than four, a stack's iterations would take over three times as long.
TOLERANCE, MOST_COMPONENTS = 0.03, 4


@dataclass(frozen=True)
class Modes:
    """Kernels, and the weight of each at the nodes of a grid. None is 1 everywhere."""

    kernels: Sequence[Floats]
    weights: Sequence[Floats | None] = (None,)
    nodes: Nodes = ()

    @classmethod
    def at_nodes(cls, psf: VaryingPSF, nodes: Nodes) -> Self:
        """The local kernels on a grid, interpolated linearly between its nodes."""
        shape = tuple(map(len, nodes))
        places = np.stack(np.meshgrid(*nodes, indexing="ij"), -1).reshape(-1, len(nodes))
        kernels = [psf.at(place).kernel() for place in places]
        return cls(kernels, list(np.eye(len(kernels)).reshape(-1, *shape)), nodes)

    @property
    def axial(self) -> bool:
        """Whether the weights change along the first axis only."""
        return all(len(along) == 1 for along in self.nodes[1:])

    def operator(
        self,
        convolution: Callable[[int], Operator],
        places: Sequence[Indices],
        factor: Callable[[Pixels], Any] = np.asarray,
    ) -> Operator:
        """The blur of a scene whose pixels lie at these `places` of the image, along each axis.

        `convolution` gives the operator of a kernel, by its number. `factor` turns a map of weights
        into the kind of array that this takes.
        """
        terms = []
        for number, weights in enumerate(self.weights):
            if weights is None:
                terms.append(convolution(number))
            elif (local := self._interpolated(weights, places)).any():
                weigh = partial(mul, factor(local))
                terms.append(compose(convolution(number), Linear(weigh, weigh)))
        return add(terms)

    def periodic(self, padding: Padding, response: Callable[[Response], Response]) -> Operator:
        """On a tile's periodic array, with this `response` for each kernel's OTF."""
        spectrum = transform(padding.shape)

        def convolution(number: int) -> Operator:
            otf = fourier.transfer(self.kernels[number], padding.shape)
            return compose(weighting(response(otf)), spectrum)

        return compose(transpose(spectrum), self.operator(convolution, padding.coordinates))

    def _interpolated(self, weights: Floats, places: Sequence[Indices]) -> Pixels:
        for axis, (nodes, along) in enumerate(zip(self.nodes, places, strict=True)):
            if len(nodes) > 1:
                weights = np.moveaxis(
                    np.moveaxis(weights, axis, -1) @ tents(nodes, along), -1, axis
                )
        return np.ascontiguousarray(weights, np.float32)


@lru_cache(maxsize=2)
def principal_modes(blur: Blur) -> Modes:
    """The mean of the local kernels, and the few principal components that they need."""
    if not isinstance(psf := blur.psf, VaryingPSF):
        return Modes([psf.kernel()])
    kernels = local_kernels(psf)
    rows = kernels.reshape(len(kernels), -1)
    mean, norms = rows.mean(axis=0), np.linalg.norm(rows, axis=1)
    # Relative errors count, or the sharpest PSFs would decide alone.
    differences = (rows - mean) / norms[:, None]
    powers, vectors = np.linalg.eigh(differences @ differences.T)
    worst_error = np.cumsum(vectors**2 * powers, axis=1).max(axis=0)
    count = min(int(np.sum(worst_error > TOLERANCE**2)), MOST_COMPONENTS)
    used = vectors.T[::-1][:count]
    return Modes(
        [row.reshape(kernels.shape[1:]) for row in (mean, *used @ differences)],
        [None, *((vector * norms).reshape(grid_shape(psf)) for vector in used)],
        psf.nodes,
    )
