"""A snapshot of a layer, so that a job is unaffected when the layer is edited or deleted."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from napari.layers import Image

from napari_surelet.errors import InputError
from napari_surelet.plugin.axes import axes_question, guess_axes

SPATIAL = "ZYX"


@dataclass(frozen=True)
class Source:
    """An image layer's pixels at full resolution, and how napari places and draws them."""

    name: str
    data: Any
    alpha: Any | None
    """The transparency of an RGBA layer, which is not light and so is not restored."""
    axes: str
    placement: dict[str, Any]
    appearance: dict[str, Any]
    metadata: dict[str, Any]

    @classmethod
    def from_layer(cls, layer: Image, axes: str | None = None) -> Self:
        """Read a layer. Without `axes`, the layer has to make them plain."""
        require_image(layer, "layer")
        axes = (axes or "").strip().upper() or guess_axes(layer)
        if axes is None:
            raise InputError(axes_question(layer))
        if layer.rgb and len(axes) == layer.ndim and "S" not in axes:
            axes += "S"
        data, alpha = full_resolution(layer), None
        if layer.rgb and data.shape[-1] == 4:
            data, alpha = data[..., :3], data[..., 3:]
        placement = {
            "scale": np.array(layer.scale),
            "translate": np.array(layer.translate),
            "rotate": np.array(layer.rotate),
            "shear": np.array(layer.shear),
            "affine": np.array(layer.affine.affine_matrix),
            "units": tuple(layer.units),
            "axis_labels": tuple(layer.axis_labels),
        }
        appearance = {
            "rgb": layer.rgb,
            "colormap": layer.colormap,
            "contrast_limits": tuple(layer.contrast_limits),
            "gamma": layer.gamma,
            "blending": layer.blending,
            "opacity": layer.opacity,
        }
        return cls(layer.name, data, alpha, axes, placement, appearance, dict(layer.metadata))

    @property
    def pixel_sizes(self) -> list[Any]:
        """The size of a pixel along each spatial axis, as pint quantities."""
        steps = zip(self.axes, self.placement["scale"], self.placement["units"], strict=False)
        return [abs(float(scale)) * unit for axis, scale, unit in steps if axis in SPATIAL]

    @property
    def channel_names(self) -> list[str]:
        """A name for each channel of the result; the only channel has none."""
        names = [""]
        for axis, length in zip(self.axes, self.data.shape, strict=True):
            if axis == "S" and self.appearance["rgb"]:
                names = [
                    f"{name} {colour}" for name in names for colour in ("red", "green", "blue")
                ]
            elif axis in "CS" and length > 1:
                names = [f"{name} channel {index}" for name in names for index in range(length)]
        return [name.strip() for name in names]


def require_image(layer: object, argument: str) -> None:
    if not isinstance(layer, Image):
        raise InputError(f"{argument} is a {type(layer).__name__}; pass a napari Image layer")


def full_resolution(layer: Image) -> Any:
    """The layer's array, still lazy if it was."""
    return layer.data[0] if layer.multiscale else layer.data
