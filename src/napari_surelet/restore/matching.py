"""PSF matching: a filter that changes from pixel to pixel turns each local PSF into a common one.

Sky surveys do the same before they subtract two images (Alard and Lupton 1998).
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
from scipy import fft

from napari_surelet import fourier
from napari_surelet.arrays import (
    Floats,
    Pixels,
    Region,
    Response,
    Shape,
    everywhere,
    extent,
    shifted_region,
)
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import Nodes, VaryingPSF, change_along, tents
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.tile import NormalizedTile, PaddedTile

# The filter is made anew where the PSF has changed by this much, as `change_along` measures it.
STEP = 0.25
# It raises no frequency by more than this factor, and leaves those that neither PSF passes so well.
MOST_GAIN, FAINT = 2.0, 0.02
# The common PSF has at most this many times the energy of the softest, and so is at most a fifth
# narrower. Beyond that, the filter turns noise into specks.
MOST_ENERGY = 1.45
# The places that are tried for it, from the middle of the box to its softest node.
TRIES = 9
# In widths of the PSF, how far the filter reaches.
REACH = 3.0


@dataclass(frozen=True)
class Matching:
    """The local PSFs of a box, on a grid of their own, and the one that they are turned into."""

    nodes: Nodes
    psfs: Sequence[PSF]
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
        return cls(nodes, list(psfs.values()), common)

    def matched(self, tile: NormalizedTile, blur: Blur) -> NormalizedTile:
        """The tile as the common PSF would show it. `blur` fills in missing pixels meanwhile."""
        padding, pixels = tile.padding, tile.pixels
        if np.isnan(pixels).any():
            pixels = padding.around_window(PaddedTile.around(tile, blur).pixels)
        margins = [math.ceil(REACH * width) for width in self.common.fwhm]
        place = shifted_region(everywhere(pixels.shape), margins)
        shape = tuple(fft.next_fast_len(it.stop + it.start, real=True) for it in place)
        sides = [(it.start, size - it.stop) for it, size in zip(place, shape, strict=True)]
        spectrum = fourier.forward(np.pad(pixels, sides, "symmetric"))
        wanted = fourier.transfer(self.common.kernel(), shape)

        def change(otf: Response) -> Response:
            power = np.maximum(abs(otf), abs(wanted) / np.float32(MOST_GAIN)) ** 2
            gain = (wanted * otf.conj() + FAINT**2) / (power + FAINT**2)
            return np.asarray(spectrum * (gain - 1), np.complex64)

        origin = tuple(np.subtract(padding.corner, margins).tolist())
        return replace(tile, pixels=tile.pixels + self.filtered(change, shape, place, origin))

    def filtered(
        self, spectrum: Callable[[Response], Response], shape: Shape, part: Region, origin: Shape
    ) -> Pixels:
        """Part of a periodic array, which has near each node the `spectrum` for that node's OTF."""
        axes = zip(self.nodes, shifted_region(part, origin), strict=True)
        lines = (tents(nodes, np.r_[places]).astype(np.float32) for nodes, places in axes)
        total = np.zeros(extent(part), np.float32)
        for psf, shares in zip(self.psfs, itertools.product(*lines), strict=True):
            if all(map(np.any, shares)):
                local = fourier.inverse(spectrum(fourier.transfer(psf.kernel(), shape)), shape)
                total += reduce(np.multiply.outer, shares) * local[part]
        return total


def _energy(psf: PSF) -> float:
    return Blur(psf, 1).energy
