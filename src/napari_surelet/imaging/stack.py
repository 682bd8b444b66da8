"""The blur from a scene to a window of a stack, with the scene beyond its borders unknown.

Each plane is transformed by itself, and each lateral frequency is convolved along Z. Only the
window's planes and a few slabs beyond them are transformed, however deep the kernel is.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_surelet.imaging.axial import CompiledSteps, PlainSteps, Steps
from napari_surelet.imaging.blur import Blur
from napari_surelet.imaging.borders import Padding
from napari_surelet.imaging.operators import compose, transpose
from napari_surelet.imaging.varying import principal_modes
from napari_surelet.numerics.arrays import Indices, Pixels, Shape, extent
from napari_surelet.numerics.devices import CPU, Device
from napari_surelet.numerics.recycling import Recycler
from napari_surelet.numerics.volumes import NOWHERE

# The gap between two opposite sides is as wide as the kernel reaches, but at least 3 widths of the
# PSF and 4 pixels. It exceeds 64 pixels only where those widths do.
LEAST_WIDTHS, LEAST_GAP, MOST_GAP = 3.0, 4, 64


def gaps(blur: Blur) -> Shape:
    """The unknown pixels between two opposite sides of a window, along each axis."""
    sides = zip(blur.reach, blur.widest, strict=True)
    return tuple(max(min(n, MOST_GAP), math.ceil(LEAST_WIDTHS * w), LEAST_GAP) for n, w in sides)


class SceneLayout:
    """The scene of a window that lies at the corner of its periodic array.

    Along Z, the scene has slabs of 1, 2, 4 and more planes above and below the window in place of a
    gap. The farther light is out of focus, the less its depth matters.
    """

    def __init__(self, padding: Padding, reach: int) -> None:
        """`reach` is the kernel's along Z."""
        self.window, self.reach, self.wraps = extent(padding.place), reach, padding.wraps
        depth = self.window[0]
        slabs = np.log2(np.minimum(np.arange(reach) + 1, depth)).astype(np.int64)
        count = 0 if self.wraps[0] else int(slabs.max(initial=-1)) + 1
        self.owners: Indices = count + np.r_[-1 - slabs[::-1], np.arange(depth), depth + slabs]
        """For each plane that sends light to the window, its plane or slab in the scene."""
        if self.wraps[0]:
            self.owners = np.arange(-reach, depth + reach) % depth
        self.shape = (depth + 2 * count, *padding.shape[1:])
        """Of the scene."""
        self.view = (slice(count, count + depth), *padding.place[1:])
        """Where the window lies in the scene."""

    @property
    def thickness(self) -> Pixels:
        """How many planes each plane or slab of the scene stands for, to broadcast."""
        counts = np.ones(self.shape[0]) if self.wraps[0] else np.bincount(self.owners)
        return counts.astype(np.float32)[:, None, None]

    @property
    def lines(self) -> list[Indices]:
        """Along each axis, the index in or beside the window that is nearest to the scene's."""
        sizes = zip(map(np.arange, self.shape), self.window, strict=True)
        _, y, x = (line - len(line) * (2 * line >= len(line) + size) for line, size in sizes)
        beyond, depth = 2 ** np.arange(self.view[0].start), self.window[0]
        return [np.r_[-beyond[::-1], :depth, depth - 1 + beyond], y, x]

    def places(self, lines: Sequence[Indices]) -> list[Indices]:
        """Along each axis, where some indices in or beside the window lie in the scene."""
        z, y, x = lines
        z = z if self.wraps[0] else self.owners.take(z + self.reach, mode="clip")
        return [line % size for line, size in zip((z, y, x), self.shape, strict=True)]

    def nearest(self, lines: Sequence[Indices]) -> list[Indices]:
        """The indices within the window that are nearest to those."""
        axes = zip(lines, self.window, self.wraps, strict=True)
        return [line % size if wraps else line.clip(0, size - 1) for line, size, wraps in axes]

    def inside(self, lines: Sequence[Indices]) -> list[Indices]:
        """The same, but `NOWHERE` for those beside it."""
        axes = zip(lines, self.nearest(lines), self.wraps, strict=True)
        return [np.where(wraps | (line == near), near, NOWHERE) for line, near, wraps in axes]

    def around(self, margin: Sequence[int]) -> list[Indices]:
        """The indices of the window and a margin."""
        return [np.arange(-n, size + n) for n, size in zip(margin, self.window, strict=True)]


class StackBlur:
    """The `Operator` from a scene of this `layout` to its window."""

    def __init__(self, blur: Blur, padding: Padding, device: Device = CPU) -> None:
        self.layout = layout = SceneLayout(padding, blur.reach[0])
        self.device, self.memory, plane = device, Recycler(), padding.shape[1:]
        steps: Steps = (
            CompiledSteps(blur, plane, self.memory)
            if device is CPU
            else PlainSteps(blur, plane, device)
        )
        modes, spectra = principal_modes(blur), steps.transform(plane)
        depths = np.arange(layout.shape[0]) - layout.view[0].start + padding.origin[0]
        places = [depths, *padding.coordinates[1:]]
        along_z = partial(steps.convolution, owners=layout.owners)
        if modes.axial:
            # Weights that change only with depth commute with the transform, so one is enough.
            blurred = compose(modes.operator(along_z, places, steps.by_plane), spectra)
        else:
            blurred = modes.operator(lambda at: compose(along_z(at), spectra), places, device.put)
        whole = compose(transpose(steps.transform(layout.window[1:])), blurred)
        self.forward, self.adjoint = whole.forward, whole.adjoint
