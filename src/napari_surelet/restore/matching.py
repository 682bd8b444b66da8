"""PSF matching: a filter that changes over a tile turns each local PSF into a common one."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import (
    Floats,
    Pixels,
    Region,
    Response,
    Shape,
    extent,
    shifted_region,
    wrapped,
)
from napari_surelet.numerics.compiled import compiled
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import Nodes, VaryingPSF, change_along, tents
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.tile import NormalizedTile, PaddedTile, Padding

# The filter is made anew where the PSF has changed by this much, as `change_along` measures it.
STEP = 0.15
# It changes no frequency by more than so many times itself, and leaves those that the local PSF
# passes less well than this.
MOST_CHANGE, FAINT = 2.0, 0.02
# The common PSF has at most this many times the energy of the softest, and so is at most a tenth
# narrower. Beyond that, the filter turns noise and errors of the PSF into specks.
MOST_ENERGY = 1.2
# The places that are tried for it, from the middle of the box to its softest node.
TRIES = 9


@dataclass(frozen=True)
class Matching:
    """The local PSFs of a box, on a grid of their own, and the one that they are turned into."""

    nodes: Nodes
    kernels: Mapping[Shape, Floats]
    common: PSF

    @classmethod
    def within(cls, psf: VaryingPSF, box: Floats) -> Self:
        """`box` has the two ends of each axis."""
        changes = (change_along(psf, axis, ends) for axis, ends in enumerate(box))
        pairs = zip(box, changes, strict=True)
        nodes = tuple(
            tuple(np.linspace(ends[0], ends[1], math.ceil(it / STEP) + 1)) for ends, it in pairs
        )
        psfs = {place: psf.at(place) for place in itertools.product(*nodes)}
        softest = min(psfs, key=lambda place: _energy(psfs[place]))
        tried = map(psf.at, np.linspace(box.mean(axis=1), softest, TRIES))
        common = next(it for it in tried if _energy(it) <= MOST_ENERGY * _energy(psfs[softest]))
        kernels = (it.kernel() for it in psfs.values())
        return cls(nodes, dict(zip(np.ndindex(*map(len, nodes)), kernels, strict=True)), common)

    def matched(self, tile: NormalizedTile, blur: Blur) -> NormalizedTile:
        """The tile as the common PSF would show it. `blur` is that PSF's."""
        padding = tile.padding
        spectrum = fourier.forward(PaddedTile.around(tile, blur).pixels)
        wanted = blur.on(padding.shape).otf

        def change(otf: Response) -> Response:
            _change(spectrum.ravel(), wanted.ravel(), otf.ravel())
            return otf

        return replace(tile, pixels=tile.pixels + self.filtered(change, padding, padding.window))

    def filtered(
        self, spectrum: Callable[[Response], Response], padding: Padding, part: Region
    ) -> Pixels:
        """Part of a tile's array, which has near each node the `spectrum` for that node's OTF."""
        shape, total = padding.shape, np.zeros(extent(part), np.float32)
        axes = zip(self.nodes, shifted_region(part, padding.origin), strict=True)
        lines = [list(supports(tents(nodes, np.r_[places]))) for nodes, places in axes]
        for near in itertools.product(*lines):
            index, region, shares = zip(*near, strict=True)
            otf = fourier.transfer(self.kernels[index], shape)
            local = fourier.inverse(spectrum(otf), shape)
            for axis, (own, whole) in enumerate(zip(region, part, strict=True)):
                local = wrapped(local, axis, whole.start + own.start, whole.start + own.stop)
            total[region] += reduce(np.multiply.outer, shares) * local
        return total


@compiled
def _change(spectrum: Response, wanted: Response, otf: Response) -> None:
    """Overwrite `otf` with what takes the spectrum from that OTF to the `wanted` one.

    The limit on the gain has no corner, which would ring far around a bright star.
    """
    for i in range(otf.size):
        own, lacking = otf[i], wanted[i] - otf[i]
        power = (
            own.real**2 + own.imag**2 + (lacking.real**2 + lacking.imag**2) / (2 * MOST_CHANGE) ** 2
        )
        otf[i] = spectrum[i] * lacking * own.conjugate() / (power + FAINT**2)


def supports(rows: Floats) -> Iterator[tuple[int, slice, Pixels]]:
    """Each row of shares that is not all 0: its number, where it is not, and its shares there."""
    for number, shares in enumerate(rows.astype(np.float32)):
        if used := np.flatnonzero(shares).tolist():
            yield number, slice(used[0], used[-1] + 1), shares[used]


def _energy(psf: PSF) -> float:
    return Blur(psf, 1).energy
