"""The blur from a scene to a window of a stack, with the scene beyond its borders unknown.

Each plane is transformed by itself, and each lateral frequency is convolved along Z. Only the
window's planes and a few slabs beyond them are transformed, however deep the kernel is.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.borders import Padding
from napari_surelet.imaging.operators import Linear, Operator, compose, transpose
from napari_surelet.imaging.varying import principal_modes
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Response, Shape, extent
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.threads import in_parts, parts_of
from napari_surelet.numerics.vectors import LANES, aligned, load, prefetch, store

# The gap between two opposite sides is as wide as the kernel reaches, but at least 3 widths of the
# PSF. It exceeds 64 pixels only where those widths do.
LEAST_GAP, MOST_GAP = 3.0, 64
# The planes that `_convolve` sums at once. Its table has one fewer zeros at each end.
AT_ONCE = 4
# An OTF whose imaginary part stays below this is taken to be real, which halves the work along Z.
REAL = 1e-6


def gaps(blur: Blur) -> Shape:
    """The unknown pixels between two opposite sides of a window, along each axis."""
    sides = zip(blur.reach, blur.widest, strict=True)
    return tuple(max(min(n, MOST_GAP), math.ceil(LEAST_GAP * w), AT_ONCE) for n, w in sides)


class StackBlur:
    """The `Operator` for a window that lies at the corner of its periodic array.

    Along Z, the scene has slabs of 1, 2, 4 and more planes above and below the window in place of a
    gap. The farther light is out of focus, the less its depth matters.
    """

    def __init__(self, blur: Blur, padding: Padding) -> None:
        self.window, self.reach, self.wraps = extent(padding.place), blur.reach[0], padding.wraps[0]
        depth, plane = self.window[0], padding.shape[1:]
        slabs = np.log2(np.minimum(np.arange(self.reach) + 1, depth)).astype(np.int64)
        count = 0 if self.wraps else int(slabs.max(initial=-1)) + 1
        self.owners: Indices = count + np.r_[-1 - slabs[::-1], np.arange(depth), depth + slabs]
        """For each plane that sends light to the window, its plane or slab in the scene."""
        if self.wraps:
            self.owners = np.arange(-self.reach, depth + self.reach) % depth
        self.shape = (depth + 2 * count, *plane)
        """Of the scene."""
        self.view = (slice(count, count + depth), *padding.place[1:])
        """Where the window lies in the scene."""

        modes, tables = principal_modes(blur), _tables(blur, plane)
        places = [np.arange(self.shape[0]) - count + padding.origin[0], *padding.coordinates[1:]]
        spectra = _plane_transform(plane, plane)

        def along_z(mode: int) -> Operator:
            return _axial_convolution(tables[mode], self.owners, np.arange(depth))

        if modes.axial:
            # Weights that change only with depth commute with the transform, so one is enough.
            blurred = compose(modes.operator(along_z, places), spectra)
        else:
            blurred = modes.operator(lambda mode: compose(along_z(mode), spectra), places)
        whole = compose(transpose(_plane_transform(self.window[1:], plane)), blurred)
        self.forward, self.adjoint = whole.forward, whole.adjoint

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


def _plane_transform(sides: Shape, plane: Shape) -> Operator:
    """The transform of each plane of these `sides`, padded with zeros to a `plane`.

    The rows of zeros are skipped in both directions.
    """

    def forward(planes: Pixels) -> Any:
        return fft.fft(fft.rfft(planes, plane[1]), plane[0], axis=1, overwrite_x=True)

    def inverse(spectra: Response) -> Any:
        rows = fft.ifft(spectra, axis=1, overwrite_x=True)[:, : sides[0]]
        return fft.irfft(rows, plane[1])[..., : sides[1]]

    return Linear(
        partial(_plane_by_plane, forward, (plane[0], plane[1] // 2 + 1), np.complex64),
        partial(_plane_by_plane, inverse, sides, np.float32),
    )


def _plane_by_plane(
    function: Callable[[Any], NDArray[Any]], shape: Shape, dtype: type, planes: NDArray[Any]
) -> NDArray[Any]:
    """Share among the tile's threads a function that makes a plane of this `shape` of each one."""
    if len(parts_of(len(planes))) == 1:
        return function(planes)
    out: NDArray[Any] = np.empty((len(planes), *shape), dtype)
    in_parts(lambda part: np.copyto(out[part], function(planes[part])), len(planes))
    return out


def _axial_convolution(tables: list[Pixels], owners: Indices, planes: Indices) -> Operator:
    """From the spectra of the scene's planes and slabs to those of the window's `planes`."""

    def convolved(sources: Indices, targets: Indices, adjoint: bool, spectra: Response) -> Response:
        lines = np.ascontiguousarray(spectra).reshape(len(spectra), -1).view(np.float32)
        if (lacking := LANES - lines.shape[1]) > 0:
            lines = np.pad(lines, [(0, 0), (0, lacking)])
        parts = []
        for table in tables:
            out = np.empty((targets.max() + 1, lines.shape[1]), np.float32)
            in_parts(partial(_convolve, lines, sources, table, adjoint, targets, out), len(table))
            parts.append(out.view(np.complex64)[:, : spectra[0].size])
        if parts[1:]:
            parts[0] += np.complex64(-1j if adjoint else 1j) * parts[1]
        return parts[0].reshape(-1, *spectra.shape[1:])

    return Linear(
        partial(convolved, owners, planes, False), partial(convolved, planes, owners, True)
    )


@lru_cache(maxsize=2)
def _tables(blur: Blur, plane: Shape) -> list[list[Pixels]]:
    return [_tables_of(kernel, plane) for kernel in principal_modes(blur).kernels]


def _tables_of(kernel: Floats, plane: Shape) -> list[Pixels]:
    """The real part of each plane's OTF and any imaginary part, by vectors of `_convolve`."""
    otfs = np.stack([fourier.transfer(each, plane).ravel() for each in kernel])
    length = max(2 * otfs.shape[1], LANES)
    starts = np.minimum(np.arange(0, length, LANES), length - LANES)
    columns = np.minimum((starts[:, None] + np.arange(LANES)) // 2, otfs.shape[1] - 1)
    parts = [otfs.real, otfs.imag] if abs(otfs.imag).sum(axis=0).max() > REAL else [otfs.real]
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
