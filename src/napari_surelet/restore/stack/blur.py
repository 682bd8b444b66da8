"""The blur from a scene to a window of a stack, with the scene beyond its borders unknown.

Each plane is transformed by itself, and each lateral frequency is convolved along Z. Only the
window's planes and a few slabs beyond them are transformed, however deep the kernel is.
"""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import fft

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Response, Shape, everywhere
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.threads import in_parts, parts_of
from napari_surelet.numerics.vectors import LANES, aligned, load, prefetch, store
from napari_surelet.restore.filters import Blur
from napari_surelet.restore.stack.modes import modes_of

# The unknown pixels between two opposite sides are as many as the kernel reaches, but no fewer than
# so many widths of the PSF, and no more than so many pixels unless those widths take more.
LEAST_GAP, MOST_GAP = 3.0, 64
# So many planes are summed at once, and the table has one fewer zeros at each end.
AT_ONCE = 4
# An OTF whose imaginary part stays below this is taken to be real, which halves the work along Z.
REAL = 1e-6


def gap_for(blur: Blur) -> Shape:
    """The unknown pixels between two opposite sides, along Y and X."""
    sides = zip(blur.reach[1:], blur.widest[1:], strict=True)
    return tuple(max(min(n, MOST_GAP), math.ceil(LEAST_GAP * w), AT_ONCE) for n, w in sides)


class StackBlur:
    """For a window of one shape. Along an axis that `wraps`, it is a whole period of the scene.

    The scene has the window's planes and, above and below them, slabs of 1, 2, 4 and more planes:
    the farther light is out of focus, the less its depth matters.
    """

    def __init__(
        self, blur: Blur, window: Shape, wraps: tuple[bool, ...], origin: Shape = (0, 0, 0)
    ) -> None:
        """`origin` is where the window lies in the image, for a PSF that varies."""
        self.window, self.reach, depth = window, blur.reach[0], window[0]
        sides = zip(window[1:], gap_for(blur), wraps[1:], strict=True)
        plane = tuple(n if whole else fft.next_fast_len(n + gap, True) for n, gap, whole in sides)
        slabs = np.log2(np.minimum(np.arange(self.reach) + 1, depth)).astype(np.int64)
        count = 0 if wraps[0] else int(slabs.max(initial=-1)) + 1
        self.planes, self.wraps = np.arange(depth), wraps[0]
        # For each plane that sends light to the window, the plane or slab of the scene that it is.
        self.owners = count + np.r_[-1 - slabs[::-1], self.planes, depth + slabs]
        if wraps[0]:
            self.owners = np.arange(-self.reach, depth + self.reach) % depth
        self.shape = (depth + 2 * count, *plane)
        self.view = (slice(count, count + depth), *everywhere(window[1:]))
        self.tables = _tables(blur, plane)
        places = [np.arange(self.shape[0]) - count, *map(_unwrapped, window[1:], plane)]
        self.weights = modes_of(blur).maps(list(map(np.add, places, origin)))

    @property
    def thickness(self) -> Pixels:
        """How many planes each plane or slab of the scene stands for, to broadcast."""
        counts = np.ones(self.shape[0]) if self.wraps else np.bincount(self.owners)
        return counts.astype(np.float32)[:, None, None]

    def places(self, margin: Shape) -> list[Indices]:
        """Along each axis, where the window and a margin around it lie in the scene."""
        z, y, x = (np.arange(-n, size + n) for n, size in zip(margin, self.window, strict=True))
        z = z if self.wraps else self.owners.take(z + self.reach, mode="clip")
        return [line % size for line, size in zip((z, y, x), self.shape, strict=True)]

    def blurred(self, scene: Pixels) -> Pixels:
        """The window's image of a scene."""
        planes, lines = self._forward(scene), (self.owners, self.planes, False)
        spectra = self._along_z(planes, self.tables[0], *lines)
        for tables, weights in zip(self.tables[1:], self.weights, strict=True):
            own = planes * weights if _is_axial(weights) else self._forward(scene * weights)
            spectra += self._along_z(own, tables, *lines)
        del planes
        return self._inverse(spectra, self.window[1:])

    def adjoint(self, image: Pixels) -> Pixels:
        """For each voxel of the scene, the sum of an image of the window under that voxel's PSF."""
        planes, lines = self._forward(image), (self.planes, self.owners, True)
        spectra, parts = self._along_z(planes, self.tables[0], *lines), list[Pixels]()
        for tables, weights in zip(self.tables[1:], self.weights, strict=True):
            own = self._along_z(planes, tables, *lines)
            if _is_axial(weights):
                spectra += np.multiply(own, weights, out=own)
            else:
                parts = [sum(parts, weights * self._inverse(own, self.shape[1:]))]
        del planes
        total: Pixels = sum(parts, self._inverse(spectra, self.shape[1:]))
        return total

    def _forward(self, planes: Pixels) -> Response:
        """Rows that lie outside the window are zeros, and are not transformed."""
        _, height, width = self.shape

        def forward(part: Pixels) -> Any:
            return fft.fft(fft.rfft(part, width), height, axis=1, overwrite_x=True)

        return plane_by_plane(forward, planes, (height, width // 2 + 1), np.complex64)

    def _inverse(self, spectra: Response, kept: Shape) -> Pixels:
        def inverse(part: Response) -> Any:
            rows = fft.ifft(part, axis=1, overwrite_x=True)[:, : kept[0]]
            return fft.irfft(rows, self.shape[2])[..., : kept[1]]

        return plane_by_plane(inverse, spectra, kept, np.float32)

    def _along_z(
        self,
        spectra: Response,
        tables: list[Pixels],
        sources: Indices,
        targets: Indices,
        adjoint: bool,
    ) -> Response:
        lines = np.ascontiguousarray(spectra).reshape(len(spectra), -1).view(np.float32)
        if (lacking := LANES - lines.shape[1]) > 0:
            lines = np.pad(lines, [(0, 0), (0, lacking)])
        parts = []
        for table in tables:
            out = np.empty((targets.max() + 1, lines.shape[1]), np.float32)
            job = partial(_convolve, lines, sources, table, adjoint, targets, out)
            in_parts(job, len(table))
            parts.append(out.view(np.complex64)[:, : spectra[0].size])
        if parts[1:]:
            parts[0] += np.complex64(-1j if adjoint else 1j) * parts[1]
        return parts[0].reshape(-1, *spectra.shape[1:])


def _unwrapped(size: int, length: int) -> Indices:
    """Where the pixels of a periodic line lie: the second half of its gap is before the window."""
    before = (length - size) // 2
    return (np.arange(length) + before) % length - before


def _is_axial(weights: Pixels) -> bool:
    """Whether they change with depth alone, and so may weigh the planes' spectra."""
    return weights.size == len(weights)


@lru_cache(maxsize=2)
def _tables(blur: Blur, plane: Shape) -> list[list[Pixels]]:
    return [_tables_of(kernel, plane) for kernel in modes_of(blur).kernels]


def _tables_of(kernel: Floats, plane: Shape) -> list[Pixels]:
    """The real part of each plane's OTF and any imaginary part, by vectors of `_convolve`."""
    otfs = np.stack([fourier.transfer(each, plane).ravel() for each in kernel])
    length = max(2 * otfs.shape[1], LANES)
    starts = np.minimum(np.arange(0, length, LANES), length - LANES)
    columns = np.minimum((starts[:, None] + np.arange(LANES)) // 2, otfs.shape[1] - 1)
    parts = [otfs.real, otfs.imag][: 1 + (abs(otfs.imag).sum(axis=0).max() > REAL)]
    margins = [(AT_ONCE - 1,) * 2, (0, 0)]
    return [np.pad(part, margins)[:, columns].swapaxes(0, 1).copy() for part in parts]


@compiled
def _convolve(
    lines: Pixels,
    sources: Indices,
    table: Pixels,
    adjoint: bool,
    targets: Indices,
    out: Pixels,
    blocks: slice,
) -> None:
    """Convolve the rows `sources` of `lines` along Z, and add the results to the rows `targets`.

    The longer of the two lists has a kernel's reach more at each end than the other.
    """
    length, taps = lines.shape[1], table.shape[1] - 2 * (AT_ONCE - 1)
    column, sums = aligned(len(lines) * LANES), aligned(len(out) * LANES)
    # The first source of the first target, and the tap between those two.
    lead, corner = (1 - taps, 0) if adjoint else (0, taps - 1)
    step = -LANES if adjoint else LANES
    for block in range(blocks.start, blocks.stop):
        at, kernel = min(block * LANES, length - LANES), table[block]
        sums[:] = 0
        for z in range(len(lines)):
            store(column, z * LANES, load(lines, z * length + at))
            prefetch(lines, z * length + at + 2 * LANES)
        for i in range(0, len(targets), AT_ONCE):
            a = b = c = d = load(kernel, 0)
            for j in range(max(i + lead, 0), min(i + lead + taps + AT_ONCE - 1, len(sources))):
                tap = (corner + AT_ONCE - 1) * LANES + (i + lead - j) * step
                vector = load(column, sources[j] * LANES)
                a += vector * load(kernel, tap)
                b += vector * load(kernel, tap + step)
                c += vector * load(kernel, tap + 2 * step)
                d += vector * load(kernel, tap + 3 * step)
            for n, total in enumerate((a, b, c, d)):
                if i + n < len(targets):
                    place = targets[i + n] * LANES
                    store(sums, place, load(sums, place) + total)
        for z in range(len(out)):
            store(out, z * length + at, load(sums, z * LANES))
            prefetch(out, z * length + at + 2 * LANES)


def plane_by_plane(function: Any, planes: Any, shape: Shape, dtype: type) -> np.ndarray:
    """A function that treats each of some planes by itself, and makes one of this `shape` of it."""
    if len(parts_of(len(planes))) == 1:
        return np.asarray(function(planes))
    out: np.ndarray = np.empty((len(planes), *shape), dtype)
    in_parts(lambda part: np.copyto(out[part], function(planes[part])), len(planes))
    return out
