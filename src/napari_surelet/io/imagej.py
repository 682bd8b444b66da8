"""ImageJ TIFF: its calibration, and writing it."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_surelet.errors import Fault, Message, message
from napari_surelet.io import long_recipe
from napari_surelet.io.colours import hexadecimal
from napari_surelet.io.damage import damaged
from napari_surelet.io.image import ChannelInfo, Image
from napari_surelet.io.imagej_info import with_optics
from napari_surelet.io.part import OutputImage, arranged
from napari_surelet.io.stored import SOFTWARE, record_text, with_record
from napari_surelet.io.values import ValueScale
from napari_surelet.metadata import units
from napari_surelet.metadata.units import MICROMETRE
from napari_surelet.tiling.raw import RawArray

RECORD_KEY = "napari-surelet = "
# ImageJ reads no BigTIFF. Past this many bytes it expects one directory for all planes.
LARGEST_WITH_DIRECTORIES = 2**32 - 2**26
DIRECTORY_BYTES = 256
# ImageJ's number for the calibration c0 + c1 * value.
STRAIGHT_LINE = 0
# The most channels that ImageJ shows together. More are seldom dyes, and may be a spectrum.
COMPOSITE = 7
MISLABELLED = (
    "The file has {count} channels and a Z step but no Z axis, like a stack that was saved "
    "wrongly; pass {axes}: {stack} if it is one, or else {stated}"
)
CURVED = Message(
    "ImageJ's calibration of the values is not a straight line, so the stored values are used.",
    "left-out",
)


def check_whole(tiff: Any) -> None:
    """Refuse a file with fewer planes than its description counts."""
    promised = tiff.imagej_metadata.get("images", 1)
    held = sum(series.size // series.keyframe.size for series in tiff.series)
    if isinstance(promised, int) and held < promised // tiff.pages.first.samplesperpixel:
        raise damaged(f"it holds {held} of {promised} planes")


def calibrated(image: Image, fields: Mapping[str, Any], sides: Mapping[str, float]) -> Image:
    """`image` with what ImageJ's description says. `sides` are those of a pixel, in its unit."""
    unit = {axis: fields.get(f"{axis.lower()}unit", fields.get("unit")) for axis in "ZYX"}
    stated = {"Z": fields.get("spacing"), **sides}
    spacing = units.believed({axis: (side, unit[axis]) for axis, side in stated.items()})
    origins = {axis: units.number(fields.get(f"{axis.lower()}origin")) for axis in spacing}
    image = replace(
        _true_values(image, fields),
        spacing=spacing,
        position={axis: -at * spacing[axis] for axis, at in origins.items() if at},
        interval=units.seconds(fields.get("finterval"), fields.get("tunit", "s")),
        channels=_channels(fields, image.sizes.get("C", 1)) if image.axes else (),
    )
    sizes = image.sizes if image.axes else {}
    if "Z" in spacing.keys() - sizes and sizes.get("C", 1) > COMPOSITE:
        letters = {"stated": image.axes, "stack": "".join(sizes).replace("C", "Z")}
        note = message(Fault.AMBIGUOUS_AXES, MISLABELLED, count=sizes["C"], **letters)
        image = replace(image, axes=None, channels=(), notes=(*image.notes, note))
    found = re.search(f"^{RECORD_KEY}(.*)$", str(fields.get("Info", "")), re.MULTILINE)
    return with_record(image, found[1] if found else None)


def _true_values(image: Image, fields: Mapping[str, Any]) -> Image:
    """ImageJ calibrates the values of integers only."""
    zero, step = (units.number(fields.get(key)) for key in ("c0", "c1"))
    if "cf" not in fields or image.data.dtype.kind == "f":
        return image
    if fields["cf"] != STRAIGHT_LINE or zero is None or not step:
        return replace(image, notes=(*image.notes, CURVED))
    return ValueScale(zero + step * _shift(image.data.dtype), step).applied(image)


def _shift(dtype: np.dtype[Any]) -> int:
    """ImageJ makes signed numbers unsigned before it calibrates them."""
    return 2**15 if dtype == np.int16 else 0


def _channels(fields: Mapping[str, Any], count: int) -> tuple[ChannelInfo, ...]:
    labels, tables = fields.get("Labels"), fields.get("LUTs")
    names = [""] * count
    # Labels belong to planes. They name the channels only if every stack repeats them.
    if count > 1 and isinstance(labels, list) and labels == labels[:count] * (len(labels) // count):
        names = [str(text).partition("\n")[0] for text in labels[:count]] or names
    colours: list[str | None] = [None] * count
    if isinstance(tables, list) and len(tables) == count:
        colours = [hexadecimal(*table[:, -1]) for table in tables]
    channels = with_optics(list(map(ChannelInfo, names, colours)), str(fields.get("Info", "")))
    return channels if set(channels) != {ChannelInfo()} else ()


def arrange(image: Image) -> Image:
    """In the one order that ImageJ knows."""
    return arranged(image, "TZCYX")


def write(path: Path, parts: Iterable[OutputImage], size: int) -> None:
    """One uncompressed hyperstack."""
    (part,) = parts
    (image, tags), shape = long_recipe.moved_out(part.image), part.image.data.shape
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
    if (scale := part.scale) != ValueScale():
        zero = scale.zero - scale.step * _shift(part.dtype)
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
            dtype=part.dtype,
            photometric="miniswhite" if image._origin and image._origin.inverted else "minisblack",
            extratags=tags,
            resolution=(1 / spacing.get("X", 1), 1 / spacing.get("Y", spacing.get("X", 1))),
            metadata=fields,
            software=SOFTWARE,
            truncate=size + planes * DIRECTORY_BYTES > LARGEST_WITH_DIRECTORIES,
            returnoffset=True,
        )
    part.fill(RawArray(path, place[0], shape, part.dtype.newbyteorder("<")))


def _ramp(colour: str) -> Any:
    return np.linspace(0, list(bytes.fromhex(colour)), 256).T.round().astype(np.uint8)
