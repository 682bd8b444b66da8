"""Writing ImageJ TIFF."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_surelet.io.image import Image
from napari_surelet.io.record import SOFTWARE, record_text
from napari_surelet.io.tiff import recipe_tag
from napari_surelet.io.tiff.imagej import RECORD_KEY, STRAIGHT_LINE, unsigned_shift
from napari_surelet.io.values import ValueScale
from napari_surelet.io.writing.output import OutputImage, arranged
from napari_surelet.metadata.units import MICROMETRE
from napari_surelet.tiling.raw import RawArray

# ImageJ reads no BigTIFF. Past this many bytes it expects one directory for all planes.
LARGEST_WITH_DIRECTORIES = 2**32 - 2**26
DIRECTORY_BYTES = 256


def arrange(image: Image) -> Image:
    """In the one order that ImageJ knows."""
    return arranged(image, "TZCYX")


def write(path: Path, outputs: Iterable[OutputImage], size: int) -> None:
    """One uncompressed hyperstack."""
    (output,) = outputs
    (image, tags), shape = recipe_tag.with_short_record(output.image), output.image.shape
    planes = math.prod(shape[:-2])
    spacing = image.spacing if image.unit == MICROMETRE else {}
    fields: dict[str, Any] = {"axes": image.axes, "Info": RECORD_KEY + record_text(image)}
    if spacing:
        fields["unit"] = "micron"
    if "Z" in spacing:
        fields["spacing"] = spacing["Z"]
    for axis in spacing.keys() & image.position.keys():
        fields[f"{axis.lower()}origin"] = -image.position[axis] / spacing[axis]
    if image.interval:
        fields["finterval"] = image.interval
    if (scale := output.written.scale) != ValueScale():
        zero = scale.zero - scale.step * unsigned_shift(output.dtype)
        fields |= {"cf": STRAIGHT_LINE, "c0": zero, "c1": scale.step, "vunit": "Gray Value"}
    if image.sizes.get("C", 1) > 1:
        fields["mode"] = "composite"
    if any(channel.name for channel in image.channels):
        names = [channel.name.encode(errors="replace").decode() for channel in image.channels]
        fields["Labels"] = names * (planes // len(names))
    if len(image.channels) > 1 and all(channel.color for channel in image.channels):
        fields["LUTs"] = [_ramp(channel.color or "") for channel in image.channels]
    with tifffile.TiffWriter(path, imagej=True, byteorder="<") as tiff:
        place: Any = tiff.write(
            shape=shape,
            dtype=output.dtype,
            photometric="miniswhite" if image._origin.inverted else "minisblack",
            extratags=tags,
            resolution=(1 / spacing.get("X", 1), 1 / spacing.get("Y", spacing.get("X", 1))),
            metadata=fields,
            software=SOFTWARE,
            truncate=size + planes * DIRECTORY_BYTES > LARGEST_WITH_DIRECTORIES,
            returnoffset=True,
        )
    output.fill(RawArray(path, place[0], shape, output.dtype.newbyteorder("<")))


def _ramp(colour: str) -> Any:
    return np.linspace(0, list(bytes.fromhex(colour)), 256).T.round().astype(np.uint8)
