"""A snapshot of a layer, so that a job is unaffected when the layer is edited or deleted."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from napari.layers import Image

from napari_surelet import io
from napari_surelet.errors import Fault, invalid
from napari_surelet.inputs.stated import channel_infos, with_axes
from napari_surelet.metadata.axes import SPACE, channel_places, checked_axes, restored_axes
from napari_surelet.metadata.units import MICROMETRE, physical, seconds
from napari_surelet.plugin.layers.geometry import axes_question, guess_axes

FILE_KEY = "surelet_file"
"""In a layer's metadata, an `io.Image` without pixels: its header, optics, maps and record."""
COLOURS = ("red", "green", "blue")


@dataclass(frozen=True, eq=False)
class LayerSnapshot:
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
        if not isinstance(layer, Image):
            raise invalid("layer", layer, "a napari Image layer")
        axes = (axes or "").strip().upper() or guess_axes(layer)
        if axes is None:
            raise Fault.AMBIGUOUS_AXES(axes_question(layer))
        if layer.rgb and len(axes) == layer.ndim and "S" not in axes:
            axes += "S"
        data, alpha = full_resolution(layer), None
        if layer.rgb and data.shape[-1] == 4:
            data, alpha = data[..., :3], data[..., 3:]
        placement = {
            **{k: np.array(getattr(layer, k)) for k in ("scale", "translate", "rotate", "shear")},
            "affine": np.array(layer.affine.affine_matrix),
            "units": tuple(layer.units),
            "axis_labels": tuple(layer.axis_labels),
        }
        looks = ("rgb", "colormap", "gamma", "blending", "opacity")
        appearance = {name: getattr(layer, name) for name in looks}
        appearance["contrast_limits"] = tuple(layer.contrast_limits)
        axes = checked_axes(axes, tuple(data.shape))
        return cls(layer.name, data, alpha, axes, placement, appearance, dict(layer.metadata))

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis, by its letter."""
        return dict(zip(self.axes, self.data.shape, strict=True))

    def space(self, by_plane: bool = False) -> str:
        """The axes that are restored together, in the image's order."""
        return restored_axes(self.sizes, by_plane)

    def calibration(self, letters: str) -> tuple[tuple[float, ...], str] | None:
        """The pixel's size along some axes and its unit, if the layer has all of them."""
        places = [self.axes.index(letter) for letter in letters]
        scale, units = ([self.placement[key][k] for k in places] for key in ("scale", "units"))
        return calibration(scale, units)

    def unit(self, letters: str) -> str | None:
        """The unit of that size."""
        return sizes[1] if (sizes := self.calibration(letters)) else None

    @property
    def file(self) -> io.Image | None:
        """What the layer's file said beyond its pixels."""
        file = self.metadata.get(FILE_KEY)
        return file if isinstance(file, io.Image) else None

    @cached_property
    def image(self) -> io.Image:
        """The layer's pixels and calibration, with whatever its file said that still fits them."""
        file = self.file or io.Image(self.data)
        if file.shape != tuple(self.data.shape):
            origin = replace(file._origin, primary=None)
            file = replace(file, header=None, variance=None, mask=None, psf=None, _origin=origin)
        unit, interval = self.unit(self.space()[-1]) or MICROMETRE, None
        spacing, position = {}, {}
        placed = (self.placement[key] for key in ("scale", "translate", "units"))
        for axis, step, start, axis_unit in zip(self.axes, *placed, strict=False):
            if axis == "T":
                interval = seconds(abs(step), axis_unit)
            elif axis in SPACE and (one := physical(1, axis_unit)) and one[1] == unit:
                spacing[axis] = abs(float(step)) * one[0]
                if start and step > 0:
                    position[axis] = float(start) * one[0]
        image = with_axes(replace(file, data=self.data, axes=None), self.axes)
        return replace(image, spacing=spacing, unit=unit, position=position, interval=interval)

    @property
    def variance(self) -> Any:
        """The file's variance map, while it still fits the pixels."""
        return self.image.variance if self.file else None

    @property
    def channel_places(self) -> list[dict[str, int]]:
        """Each channel's index along C and S, in the order of a result's channels."""
        return channel_places(self.sizes)

    @property
    def channel_infos(self) -> list[io.ChannelInfo]:
        """What the file said of each channel."""
        return (
            channel_infos(self.image)
            if self.file
            else [io.ChannelInfo()] * len(self.channel_places)
        )

    @property
    def channel_names(self) -> list[str]:
        """A name for each channel of the result; the only channel has none."""

        def word(letter: str, index: int, info: io.ChannelInfo) -> str:
            if letter == "S" and self.appearance["rgb"]:
                return COLOURS[index]
            return (info.name if letter == "C" else "") or f"channel {index}"

        return [
            " ".join(word(letter, k, info) for letter, k in place.items() if self.sizes[letter] > 1)
            for place, info in zip(self.channel_places, self.channel_infos, strict=True)
        ]

    @property
    def result_bytes(self) -> int:
        """The size of the restored image."""
        return math.prod(map(int, self.data.shape)) * np.dtype(np.float32).itemsize


def calibration(scale: Any, units: Any) -> tuple[tuple[float, ...], str] | None:
    """Pixel sizes in micrometres or arcseconds, if every axis has the same kind."""
    sizes = [physical(abs(float(step)), unit) for step, unit in zip(scale, units, strict=True)]
    known = [size for size in sizes if size]
    if len(known) < len(sizes) or len({unit for _, unit in known}) != 1:
        return None
    return tuple(size for size, _ in known), known[0][1]


def full_resolution(layer: Image) -> Any:
    """The layer's array, still lazy if it was."""
    return layer.data[0] if layer.multiscale else layer.data
