"""The two steps of a stack's blur: the transform of each plane, and the convolution along Z."""

from functools import lru_cache, partial
from typing import Protocol

import numpy as np

from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.operators import Linear, Operator
from napari_surelet.imaging.varying import principal_modes
from napari_surelet.numerics import fourier, plane_spectra
from napari_surelet.numerics.arrays import Floats, Indices, Pixels, Shape
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.devices import Array, Device
from napari_surelet.numerics.plane_spectra import POINT
from napari_surelet.numerics.recycling import Recycler
from napari_surelet.numerics.threads import in_parts
from napari_surelet.numerics.vectors import LANES, Vector, aligned, load, prefetch, store

# The planes that `_convolve` sums at once. Its table has one fewer zeros at each end.
AT_ONCE = 4
# It reads so many points of each plane in a run, which lets memory keep up.
RUN = 4
# An OTF whose imaginary part stays below this is taken to be real, which halves the work along Z.
REAL = 1e-6


class Steps(Protocol):
    """For periodic planes of one shape."""

    def transform(self, sides: Shape) -> Operator:
        """From planes of these sides, padded with zeros, to their spectra."""

    def convolution(self, mode: int, owners: Indices) -> Operator:
        """With one of the `principal_modes`. The planes `owners` give all that it reaches."""

    def by_plane(self, weights: Pixels) -> Array:
        """A weight for each plane, as a factor for the spectra."""


class PlainSteps:
    """On any device. Each lateral frequency is transformed along Z by a product with a matrix."""

    def __init__(self, blur: Blur, plane: Shape, device: Device) -> None:
        self.kernels, self.plane, self.device = principal_modes(blur).kernels, plane, device

    def transform(self, sides: Shape) -> Operator:
        fft, axes = self.device.xp.fft, {"s": self.plane, "axes": (1, 2)}
        return Linear(
            partial(fft.rfftn, **axes),
            lambda spectra: fft.irfftn(spectra, **axes)[:, : sides[0], : sides[1]],
        )

    def convolution(self, mode: int, owners: Indices) -> Operator:
        device, kernel, length = self.device, self.kernels[mode], len(owners)
        waves = np.fft.fft(np.eye(length), norm="ortho")
        reach, members = len(kernel) // 2, np.eye(owners.max() + 1)[owners]
        into, back = waves @ members, waves.conj()[reach : length - reach]
        sides = zip(kernel.shape, (length, *self.plane), strict=True)
        folds = [fourier.wrapped_kernel(np.eye(side), (period,)).T for side, period in sides]
        wrapped = device.separable(folds)(device.put(kernel.astype(np.float32)))
        otf = device.xp.fft.rfftn(wrapped, axes=(0, 1, 2))
        into, back, first, last = (
            device.put(it.astype(np.complex64)) for it in (into, back, back.conj().T, into.conj().T)
        )

        def filtered(first: Array, last: Array, adjoint: bool, spectra: Array) -> Array:
            spectra = device.along(0, first, spectra)
            spectra *= device.xp.conj(otf) if adjoint else otf
            return device.along(0, last, spectra)

        return Linear(partial(filtered, into, back, False), partial(filtered, first, last, True))

    def by_plane(self, weights: Pixels) -> Array:
        return self.device.put(weights)


class CompiledSteps:
    """On the processor, where the convolution is a plain sum."""

    def __init__(self, blur: Blur, plane: Shape, memory: Recycler) -> None:
        self.tables, self.plane, self.memory = _tables(blur, plane), plane, memory

    def transform(self, sides: Shape) -> Operator:
        plane, empty, shape = self.plane, self.memory.empty, plane_spectra.shape_of(self.plane)
        return Linear(
            lambda planes: plane_spectra.forward(planes, plane, empty((len(planes), *shape))),
            lambda spectra: plane_spectra.inverse(spectra, plane, empty((len(spectra), *sides))),
        )

    def convolution(self, mode: int, owners: Indices) -> Operator:
        table, empty = self.tables[mode], self.memory.empty
        planes = np.arange(len(owners) - table.shape[2] + 2 * AT_ONCE - 1)

        def convolved(sources: Indices, targets: Indices, adjoint: bool, spectra: Pixels) -> Pixels:
            out = empty((targets.max() + 1, *spectra.shape[1:]))
            in_parts(partial(_convolve, spectra, sources, table, adjoint, targets, out), len(table))
            return out

        return Linear(
            partial(convolved, owners, planes, False), partial(convolved, planes, owners, True)
        )

    def by_plane(self, weights: Pixels) -> Array:
        return weights[..., None, None]


@lru_cache(maxsize=2)
def _tables(blur: Blur, plane: Shape) -> list[Pixels]:
    return [_table(kernel, plane) for kernel in principal_modes(blur).kernels]


def _table(kernel: Floats, plane: Shape) -> Pixels:
    """Each plane's OTF, with the axes (point, real and any imaginary part, plane, lane)."""
    otfs = np.empty((len(kernel), *plane_spectra.shape_of(plane)), np.float32)
    plane_spectra.forward(fourier.wrapped_kernel(kernel, plane), plane, otfs)
    otfs = otfs.reshape(len(kernel), -1, 2, LANES)
    parts = 1 + (abs(otfs[:, :, 1]).sum(axis=0).max() > REAL)
    shape = (otfs.shape[1], parts, len(kernel) + 2 * (AT_ONCE - 1), LANES)
    table = aligned(int(np.prod(shape))).reshape(shape)
    table[:, :, AT_ONCE - 1 : 1 - AT_ONCE] = otfs[:, :, :parts].transpose(1, 2, 0, 3)
    return table


@compiled
def _convolve(
    spectra: Pixels,
    sources: Indices,
    table: Pixels,
    adjoint: bool,
    targets: Indices,
    out: Pixels,
    points: slice,
) -> None:
    """Convolve the planes `sources` along Z, and add the results to the planes `targets`.

    The longer of the two lists has a kernel's reach more at each end than the other.
    """
    (count, parts, length, _), pitch = table.shape, RUN * POINT
    columns, sums = aligned(len(spectra) * pitch), aligned(len(out) * pitch)
    zero, taps = load(sums, 0), length - 2 * (AT_ONCE - 1)
    # The first source of the first target, and the tap between those two.
    lead, corner, sign = (1 - taps, 0, -1) if adjoint else (0, taps - 1, 1)
    step = sign * LANES
    for first in range(points.start, points.stop, RUN):
        run = min(RUN, points.stop - first)
        for z in range(len(spectra)):
            for n in range(0, run * POINT, LANES):
                at = (z * count + first) * POINT + n
                store(columns, z * pitch + n, load(spectra, at))
                prefetch(spectra, at + pitch)
        for row in range(run * parts):
            at, start = row // parts * POINT, (first * parts + row) * length * LANES
            for i in range(0, len(targets), AT_ONCE):
                a = b = c = d = e = f = g = h = zero
                for j in range(max(i + lead, 0), min(i + lead + taps + AT_ONCE - 1, len(sources))):
                    tap = start + (corner + AT_ONCE - 1) * LANES + (i + lead - j) * step
                    real = load(columns, sources[j] * pitch + at)
                    imaginary = load(columns, sources[j] * pitch + at + LANES)
                    p, q = load(table, tap), load(table, tap + step)
                    r, s = load(table, tap + 2 * step), load(table, tap + 3 * step)
                    a, b, c, d = a + p * real, b + q * real, c + r * real, d + s * real
                    e, f = e + p * imaginary, f + q * imaginary
                    g, h = g + r * imaginary, h + s * imaginary
                if row % parts:
                    a, b, c, d, e, f, g, h = (
                        e * -sign, f * -sign, g * -sign, h * -sign,
                        a * sign, b * sign, c * sign, d * sign,
                    )  # fmt: skip
                _add(sums, targets, i, at, a, e)
                _add(sums, targets, i + 1, at, b, f)
                _add(sums, targets, i + 2, at, c, g)
                _add(sums, targets, i + 3, at, d, h)
        for z in range(len(out)):
            for n in range(0, run * POINT, LANES):
                at = (z * count + first) * POINT + n
                store(out, at, load(sums, z * pitch + n))
                store(sums, z * pitch + n, zero)
                prefetch(out, at + pitch)


@compiled
def _add(sums: Pixels, targets: Indices, i: int, at: int, real: Vector, imaginary: Vector) -> None:
    if i < len(targets):
        at += targets[i] * RUN * POINT
        store(sums, at, load(sums, at) + real)
        store(sums, at + LANES, load(sums, at + LANES) + imaginary)
