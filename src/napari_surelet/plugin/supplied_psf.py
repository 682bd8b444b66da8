"""A PSF that the user supplies as a layer."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from napari.layers import Image

from napari_surelet.errors import InputError
from napari_surelet.plugin.layers import METADATA_KEY
from napari_surelet.plugin.source import Source, full_resolution
from napari_surelet.plugin.summary import is_calibrated

# Pixel sizes in files are commonly rounded to two or three digits.
PIXEL_SIZE_TOLERANCE = 0.02


@dataclass(frozen=True)
class SuppliedPSF:
    """A snapshot of a PSF layer, with the doubts that come with it."""

    data: Any
    doubts: tuple[str, ...]

    @classmethod
    def from_layer(cls, layer: Image, source: Source) -> Self:
        """Read `layer` as the PSF of `source`, without loading a lazy one."""
        if layer.rgb:
            raise InputError(f'the PSF layer "{layer.name}" is RGB; choose a single-channel layer')
        if layer.name == source.name and full_resolution(layer) is source.data:
            raise InputError(f'"{layer.name}" is both the image and its PSF; choose another PSF')
        # Axes of length one only place the layer beside a channel or a time point.
        data, wanted = full_resolution(layer), source.pixel_sizes
        surplus = [axis for axis, length in enumerate(data.shape) if length == 1]
        surplus = surplus[: max(0, data.ndim - len(wanted))]
        if surplus:
            data = data[tuple(0 if axis in surplus else slice(None) for axis in range(data.ndim))]
        steps = enumerate(zip(layer.scale, layer.units, strict=True))
        sizes = [abs(float(scale)) * unit for axis, (scale, unit) in steps if axis not in surplus]

        doubts = []
        if not all(_agree(*pair) for pair in zip(sizes, wanted, strict=False)):
            doubts.append(
                f'The pixels of "{layer.name}" differ in size from those of "{source.name}". '
                "Resample the PSF to the image's pixels."
            )
        record = layer.metadata.get(METADATA_KEY, {})
        if not record.get("reliable", True):
            doubts.append(f'"{layer.name}" is itself an unreliable estimate.')
        return cls(data, tuple(doubts))


def _agree(size: Any, other: Any) -> bool:
    if not (is_calibrated(size) and is_calibrated(other)):
        return True
    return bool(
        size.is_compatible_with(other)
        and np.isclose(size.m_as(other.units), other.magnitude, rtol=PIXEL_SIZE_TOLERANCE, atol=0)
    )
