"""The width and the ellipticity of a varying PSF at its nodes, and their map."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from napari_surelet.numerics.arrays import Floats, Pixels, Shape
from napari_surelet.psf.varying import Nodes, VaryingPSF, grid_shape, local_kernels, tents

# Along each axis: the pixels of the map of widths, and the sticks that show the ellipticity.
SAMPLES, STICKS = 60, 7
# A stick is as long as its cell at this ellipticity, or at the field's largest if that is more.
FULL_STICK = 0.2
# For the curves of the first, second and third spatial axis.
LINE_STYLES = ("-", "--", ":")


@dataclass(frozen=True, eq=False)
class FieldMap:
    """The arrays hold a value for each node of the PSF's grid."""

    nodes: Nodes
    extent: Shape
    fwhm: Floats
    """With a last axis for the spatial axes."""
    ellipticity: np.ndarray
    """In Y and X. Its modulus is 1 - minor / major, and its angle twice the long axis's from X."""

    @classmethod
    def of(cls, psf: VaryingPSF, extent: Shape) -> Self:
        shape = grid_shape(psf)
        fwhm = np.reshape([each.fwhm for each in psf.psfs], (*shape, -1))
        stretches = [ellipticity(_middle_plane(kernel)) for kernel in local_kernels(psf)]
        return cls(psf.nodes, extent, fwhm, np.reshape(stretches, shape))


def ellipticity(plane: Pixels | Floats) -> complex:
    """From the second moments of the squared kernel, in which its wings count for little."""
    weights = np.square(plane, dtype=float).ravel()
    (yy, xy), (_, xx) = np.cov(np.indices(plane.shape).reshape(2, -1), aweights=weights, bias=True)
    stretch = complex(xx - yy, 2 * xy) / max(xx + yy, 1e-12)
    ratio = np.sqrt(max(1 - abs(stretch), 0) / (1 + abs(stretch)))
    return complex((1 - ratio) * np.exp(1j * np.angle(stretch)))


def draw_map(field: FieldMap, space: str, figure: Figure) -> None:
    """A map over Y and X, curves along the first axis of a stack or a line, or both."""
    shape = field.fwhm.shape[:-1]
    lateral = len(shape) > 1 and max(shape[-2:]) > 1
    axial = len(shape) != 2 and shape[0] > 1
    panels = iter(figure.subplots(1, lateral + axial, squeeze=False)[0])
    if lateral:
        _over_field(field, space, next(panels))
    if axial:
        axes = next(panels)
        medians = np.median(field.fwhm.reshape(shape[0], -1, len(shape)), axis=1)
        for letter, widths, style in zip(space, medians.T, LINE_STYLES, strict=False):
            axes.plot(field.nodes[0], widths, linestyle=style, marker=".", label=letter)
        axes.set(xlabel=f"{space[0]} (px)", ylabel="FWHM (px)")
        axes.legend(fontsize="small", frameon=False)


def _over_field(field: FieldMap, space: str, axes: Axes) -> None:
    height, width = field.extent[-2:]

    def interpolated(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The centres of `count` by `count` cells as x + iy, and the values there."""
        y, x = ((np.arange(count) + 0.5) * size / count - 0.5 for size in (height, width))
        down, across = tents(field.nodes[-2], y), tents(field.nodes[-1], x)
        return (x + 1j * y[:, None]), down.T @ _middle_plane(values) @ across

    _, widths = interpolated(np.sqrt(field.fwhm[..., -2:].prod(axis=-1)), SAMPLES)
    picture = axes.imshow(widths, cmap="viridis", extent=(-0.5, width - 0.5, height - 0.5, -0.5))
    axes.figure.colorbar(picture, label="FWHM (px)")
    centres, stretch = interpolated(field.ellipticity, STICKS)
    largest = float(abs(stretch).max())
    lengths = abs(stretch) / max(largest, FULL_STICK) * min(height, width) / STICKS
    ends = centres.ravel() + np.outer([-0.5, 0.5], lengths * np.exp(0.5j * np.angle(stretch)))
    outline = withStroke(linewidth=3, foreground="black")
    axes.plot(ends.real, ends.imag, "w", linewidth=2, solid_capstyle="butt", path_effects=[outline])
    axes.set_title(f"Sticks: ellipticity, up to {largest:.2f}", fontsize="small")
    axes.set(xlabel=f"{space[-1]} (px)", ylabel=f"{space[-2]} (px)")
    axes.locator_params(nbins=4)
    axes.grid(False)


def _middle_plane(array: np.ndarray) -> np.ndarray:
    return array[len(array) // 2] if array.ndim == 3 else np.atleast_2d(array)
