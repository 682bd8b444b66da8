"""A varying blur as a few convolutions, each of the scene times a smooth map of weights.

The kernels are the mean of the local PSFs and their principal components (Arigovindan and others
2010). Those sum to zero, so the blur keeps the flux however few of them are used.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.psf.varying import Nodes, VaryingPSF, grid_shape, tents
from napari_surelet.restore.filters import Blur

# Components are added until no local PSF is wrong by more than this share, as a width that is 2 %
# off would be. With more than so many the iterations would take over three times as long.
TOLERANCE, MOST_COMPONENTS = 0.03, 4


class Modes(NamedTuple):
    """The mean kernel and then the components, and the weight of each component at each node."""

    kernels: list[Floats]
    nodes: Nodes = ()
    weights: Sequence[Floats] = ()

    def maps(self, places: Sequence[Floats]) -> list[Pixels]:
        """The components' weights at these places on each axis, to broadcast."""
        maps = list(self.weights)
        for axis, (nodes, along) in enumerate(zip(self.nodes, places, strict=False)):
            if len(nodes) > 1:
                shares = tents(nodes, along)
                maps = [np.moveaxis(np.moveaxis(it, axis, -1) @ shares, -1, axis) for it in maps]
        return [np.ascontiguousarray(it, np.float32) for it in maps]


@lru_cache(maxsize=2)
def modes_of(blur: Blur) -> Modes:
    """A uniform PSF has its own kernel, and no component."""
    if not isinstance(psf := blur.psf, VaryingPSF):
        return Modes([psf.kernel()])
    rows = psf._kernels.reshape(len(psf.psfs), -1)
    mean, norms = rows.mean(axis=0), np.linalg.norm(rows, axis=1)
    # Relative errors count, or the sharpest PSFs would decide alone.
    rest = (rows - mean) / norms[:, None]
    powers, vectors = (it[..., ::-1] for it in np.linalg.eigh(rest @ rest.T))
    left = np.cumsum((vectors**2 * powers)[:, ::-1], axis=1)[:, ::-1].max(axis=0)
    used = vectors.T[: min(int(np.sum(left > TOLERANCE**2)), MOST_COMPONENTS)]
    kernels = [it.reshape(psf._kernels.shape[1:]) for it in (mean, *used @ rest)]
    return Modes(kernels, psf.nodes, [(it * norms).reshape(grid_shape(psf)) for it in used])
