"""Reading XISF 1.0, PixInsight's format."""

import base64
import math
import re
import struct
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring, tostring

from numpy.typing import NDArray

from napari_surelet.errors import Fault
from napari_surelet.io.damage import damaged
from napari_surelet.io.fits.header import spacing_of
from napari_surelet.io.image import (
    Image,
    Origin,
    left_out,
    with_note,
)
from napari_surelet.io.lazy import Reader, lazily, watched
from napari_surelet.io.record import with_record
from napari_surelet.io.values import without_alpha
from napari_surelet.io.xisf.blocks import DataBlock
from napari_surelet.io.xisf.header import header_of
from napari_surelet.numerics.arrays import Region, Shape
from napari_surelet.tiling.raw import RawArray

# The signature, the length of the XML that follows, and four bytes that are reserved.
SIGNATURE, PREAMBLE = b"XISF0100", struct.Struct("<8sI4x")
RECORD_ID = "NapariSurelet:Record"
SAMPLE_FORMATS = {
    **{f"UInt{bits}": f"uint{bits}" for bits in (8, 16, 32, 64)},
    **{f"Float{bits}": f"float{bits}" for bits in (32, 64)},
}
# The nominal channels of each colour space. Any further one is alpha.
COLOUR_SPACES = {"Gray": 1, "RGB": 3}
# The types and the names of what an integration saves beside its image.
MAPS = re.compile(r".*Map(High|Low)?|rejection_(high|low)|crop_mask")
# The children of an image that an XISF output takes over as they are.
KEPT = ("Property", "ColorFilterArray", "ICCProfile", "RGBWorkingSpace", "Resolution")


def read(path: Path) -> Iterator[Image]:
    """Each image, with its values as they are stored."""
    root = _root(path)
    shared = {it.get("uid"): it for it in root if it.get("uid")}
    listed = list(enumerate(root.findall("Image")))
    kept = [(number, it) for number, it in listed if not _is_map(it)] or listed
    note = left_out(
        f"The file's {len(listed) - len(kept)} map(s) of rejection or weight are left out."
    )
    for number, element in kept:
        children = [shared.get(it.get("ref"), it) for it in element]
        image = _pixels(element, path)
        spacing, unit = spacing_of(header := header_of(children, path), "YX")
        records = [it for it in children if it.get("id") == RECORD_ID]
        others = (_inline(it, path) for it in children if it.tag in KEPT and it not in records)
        origin = Origin((path,), number, bounds=_bounds(element), properties=tuple(others))
        image = replace(image, spacing=spacing, unit=unit, header=header, _origin=origin)
        image = image if kept == listed else with_note(image, note)
        yield with_record(image, _text(records[0], path) if records else None)


def _root(path: Path) -> Element:
    """The header, without the namespace in its tags."""
    with path.open("rb") as file:
        signature, length = PREAMBLE.unpack(file.read(PREAMBLE.size))
        if signature != SIGNATURE:
            raise Fault.UNKNOWN_FORMAT(
                "it is not XISF 1.0 inside; give it the suffix of its format, or save it as that"
            )
        if PREAMBLE.size + length > path.stat().st_size:
            raise damaged("its header is incomplete")
        # Padding or a digital signature may follow the root element.
        body, end, rest = file.read(length).rpartition(b"</xisf>")
    root = fromstring(body + end or rest.rstrip(b"\0"))
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _is_map(image: Element) -> bool:
    return any(MAPS.fullmatch(image.get(name, "")) for name in ("imageType", "id"))


def _pixels(element: Element, path: Path) -> Image:
    *sides, count = map(int, element.attrib["geometry"].split(":"))
    colours, stated = element.get("colorSpace", "Gray"), element.attrib["sampleFormat"]
    if colours not in COLOUR_SPACES or stated not in SAMPLE_FORMATS:
        raise Fault.NOT_INTENSITIES(
            f"its pixels are {stated:.40} in {colours:.40}; save them as real grey or RGB values"
        )
    if len(sides) not in (2, 3):
        raise Fault.UNKNOWN_FORMAT(f"it has {len(sides)} spatial axes; save a plane or a stack")
    sizes, samples = dict(zip("ZYX"[-len(sides) :], sides[::-1], strict=True)), {"S": count}
    if count != 1:
        sizes = sizes | samples if element.get("pixelStorage") == "Normal" else samples | sizes
    block, shape, axes = DataBlock.of(element, path), tuple(sizes.values()), "".join(sizes)
    dtype = block.dtype(SAMPLE_FORMATS[stated])
    if block.size != math.prod(shape) * dtype.itemsize:
        raise damaged(f"its block does not have the size of its shape {shape}")
    read: Reader = RawArray(path, block.start, shape, dtype)
    if not block.is_plain:
        read = partial(_decoded, block, dtype.name, shape)
    data = lazily(watched(read, path), shape, dtype, axes, () if block.is_plain else shape)
    image = Image(data, axes, name=element.get("id", ""))
    alpha = count - COLOUR_SPACES[colours]
    return without_alpha(image, alpha) if alpha > 0 else image


def _decoded(block: DataBlock, dtype: str, shape: Shape, region: Region) -> NDArray[Any]:
    return block.values(dtype).reshape(shape)[region]


def _bounds(image: Element) -> tuple[float, float]:
    """The values that viewers take for black and white."""
    bits = image.attrib["sampleFormat"].partition("UInt")[2]
    low, high = map(float, image.get("bounds", f"0:{2 ** int(bits or 1) - 1}").split(":"))
    return low, high


def _text(element: Element, path: Path) -> str | bytes | None:
    """That of a string property. A long one may lie in a block."""
    in_block = "location" in element.attrib
    return DataBlock.of(element, path).values("uint8").tobytes() if in_block else element.text


def _inline(element: Element, path: Path) -> str:
    """An element as XML that holds its own data."""
    if element.get("location", "").startswith("attachment"):
        stored, element = DataBlock.of(element, path).stored(), deepcopy(element)
        element.set("location", "inline:base64")
        element.text = base64.b64encode(stored).decode()
    return tostring(element, "unicode").strip()
