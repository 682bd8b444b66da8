"""The width and the ellipticity of a varying PSF at its nodes, and their map."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from napari_surelet.numerics.arrays import Floats, Pixels, Shape
from napari_surelet.psf.varying import Nodes, VaryingPSF, grid_shape, local_kernels, tents

# The pixels of the map along each axis, and its sticks.
SAMPLES, STICKS = 60, 7
# The stick of this ellipticity, or of the largest if that is more, fills its place.
FULL_STICK = 0.2


@dataclass(frozen=True, eq=False)
class FieldMap:
    """The arrays have the grid's shape."""

    nodes: Nodes
    extent: Shape
    fwhm: Floats
    """With a last axis for the spatial axes."""
    ellipticity: np.ndarray
    """In Y and X. Its modulus is 1 - minor / major, and its angle twice the long axis's from X."""

    @classmethod
    def of(cls, psf: VaryingPSF, extent: Shape) -> "FieldMap":
        shape = grid_shape(psf)
        fwhm = np.reshape([each.fwhm for each in psf.psfs], (*shape, -1))
        planes = (
            it[len(it) // 2] if it.ndim == 3 else np.atleast_2d(it) for it in local_kernels(psf)
        )
        return cls(psf.nodes, extent, fwhm, np.reshape(list(map(ellipticity, planes)), shape))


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
        axes, widths = next(panels), field.fwhm.reshape(shape[0], -1, len(shape))
        for letter, along, style in zip(
            space, np.median(widths, axis=1).T, ("-", "--", ":"), strict=False
        ):
            axes.plot(field.nodes[0], along, linestyle=style, marker=".", label=letter)
        axes.set(xlabel=f"{space[0]} (px)", ylabel="FWHM (px)")
        axes.legend(fontsize="small", frameon=False)


def _over_field(field: FieldMap, space: str, axes: Axes) -> None:
    height, width = field.extent[-2:]

    def sampled(values: np.ndarray, count: int) -> tuple[Floats, Floats, np.ndarray]:
        y, x = ((np.arange(count) + 0.5) * size / count - 0.5 for size in (height, width))
        plane = values[len(values) // 2] if values.ndim == 3 else values
        return y, x, tents(field.nodes[-2], y).T @ plane @ tents(field.nodes[-1], x)

    *_, widths = sampled(np.sqrt(field.fwhm[..., -2:].prod(axis=-1)), SAMPLES)
    picture = axes.imshow(widths, cmap="viridis", extent=(-0.5, width - 0.5, height - 0.5, -0.5))
    axes.figure.colorbar(picture, label="FWHM (px)")
    y, x, stretch = sampled(field.ellipticity, STICKS)
    most = float(abs(stretch).max())
    length = abs(stretch) / max(most, FULL_STICK) * min(height, width) / STICKS
    stick = length * np.exp(0.5j * np.angle(stretch))
    headless: dict[str, Any] = {
        "headwidth": 1,
        "headlength": 0,
        "headaxislength": 0,
        "minlength": 0,
    }
    true_size: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "mid"}
    look: dict[str, Any] = {
        "color": "white",
        "edgecolor": "black",
        "linewidth": 0.4,
        "width": 0.012,
    }
    axes.quiver(x, y, stick.real, stick.imag, **true_size, **headless, **look)
    axes.set_title(f"Sticks: ellipticity, up to {most:.2f}", fontsize="small")
    axes.set(xlabel=f"{space[-1]} (px)", ylabel=f"{space[-2]} (px)")
    axes.locator_params(nbins=4)
    axes.grid(False)
