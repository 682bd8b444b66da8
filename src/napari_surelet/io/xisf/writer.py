"""Writing XISF 1.0."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

from napari_surelet.errors import Fault
from napari_surelet.io.fits.header import ignoring_warnings
from napari_surelet.io.fits.writer import cards_of
from napari_surelet.io.image import Image, is_bottom_up
from napari_surelet.io.lazy import lazily
from napari_surelet.io.record import SOFTWARE, record_text
from napari_surelet.io.writing.output import OutputImage, arranged
from napari_surelet.io.writing.rounding import span_of
from napari_surelet.io.xisf.header import keywords_of
from napari_surelet.io.xisf.reader import PREAMBLE, RECORD_ID, SAMPLE_FORMATS, SIGNATURE
from napari_surelet.tiling.raw import RawArray

NAMESPACE = "http://www.pixinsight.com/xisf"
ALIGNMENT = 4096
# In bytes, what the header may grow by once the pixels' place and their bounds are known.
ROOM = 128


def arrange(image: Image) -> Image:
    """A plane or a stack, with any three colours first."""
    sizes = image.sizes
    others = {axis: size for axis, size in sizes.items() if axis not in "ZYX" and size > 1}
    if others not in ({}, {"C": 3}, {"S": 3}) or not {"Y", "X"} <= sizes.keys():
        raise Fault.MISMATCH(
            f"XISF holds one grey or RGB plane or stack, and the image is {sizes}; "
            "write .fits or .ome.tif"
        )
    kept = [axis for axis in sizes if axis in (*others, *"ZYX")]
    if len(kept) < len(sizes):
        data = image.data[tuple(slice(None) if axis in kept else 0 for axis in sizes)]
        image = replace(image, data=data, axes="".join(kept), variance=None, mask=None)
    return arranged(image, "CSZYX")


def write(path: Path, outputs: Iterable[OutputImage], size: int) -> None:
    """One image, planar and uncompressed."""
    (output,) = outputs
    image, root = output.image, _root(output)
    element, shape = root[0], image.shape
    start = ALIGNMENT * math.ceil((PREAMBLE.size + len(_xml(root)) + ROOM) / ALIGNMENT)
    path.touch()
    output.fill(pixels := RawArray(path, start, shape, output.dtype.newbyteorder("<")))
    element.set("location", f"attachment:{start}:{pixels.end - start}")
    if output.dtype.kind == "f":
        # Readers clip to the bounds. Those of the input keep its scale, unless they are too narrow.
        low, high = image._origin.bounds or (0.0, 1.0)
        span = span_of(lazily(pixels, shape, pixels.dtype, image.axes), None)
        element.set("bounds", f"{min(low, span.low)!r}:{max(high, span.high)!r}")
    with path.open("r+b") as file:
        file.write(PREAMBLE.pack(SIGNATURE, len(xml := _xml(root))) + xml)


def _root(output: OutputImage) -> Element:
    image, root = output.image, Element("xisf", version="1.0", xmlns=NAMESPACE)
    colours, *sides = image.shape if image.named_axes()[0] in "CS" else (1, *image.shape)
    element = SubElement(
        root,
        "Image",
        geometry=":".join(map(str, (*sides[::-1], colours))),
        sampleFormat=next(k for k, dtype in SAMPLE_FORMATS.items() if dtype == output.dtype.name),
        colorSpace="RGB" if colours > 1 else "Gray",
    )
    if re.fullmatch(r"[A-Za-z_]\w*", image.name, re.ASCII):
        element.set("id", image.name)
    with ignoring_warnings():
        cards = cards_of(image)
        if is_bottom_up(image):
            cards["ROWORDER"] = "BOTTOM-UP"
        element.extend(list(keywords_of(cards)))
    element.extend(list(map(fromstring, image._origin.properties)))
    record = record_text(image, header=False, scale=output.written.scale)
    SubElement(element, "Property", id=RECORD_ID, type="String").text = record
    about, now = SubElement(root, "Metadata"), datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    SubElement(about, "Property", id="XISF:CreationTime", type="TimePoint", value=now)
    SubElement(about, "Property", id="XISF:CreatorApplication", type="String").text = SOFTWARE
    return root


def _xml(root: Element) -> bytes:
    return b'<?xml version="1.0" encoding="UTF-8"?>' + tostring(root, "unicode").encode()
