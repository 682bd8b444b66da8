"""OME-XML, of the 2016-06 schema: the calibration that it holds, read and written."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import numpy as np

from napari_surelet import units
from napari_surelet.io.image import ChannelInfo, Image
from napari_surelet.io.lazy import damaged
from napari_surelet.io.stored import SOFTWARE, record_text
from napari_surelet.units import MICROMETRE

SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
RECORD_NAMESPACE = "napari-surelet/output"
# Far above any acquisition. A list of this many planes takes a second and 100 MB to build.
MOST_PLANES = 2**23
NOT_IN_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


@dataclass(frozen=True)
class OmeImage:
    """What the XML says of one image."""

    calibration: dict[str, Any]
    channels: tuple[ChannelInfo, ...]
    record: str | None

    def applied(self, image: Image) -> Image:
        """`image` with this calibration."""
        fits = image.axes and len(self.channels) == image.sizes.get("C", 1)
        named = fits and any(channel != ChannelInfo() for channel in self.channels)
        return replace(image, channels=self.channels if named else (), **self.calibration)


def check_planes(text: str) -> None:
    """Refuse a count of planes that would take minutes to list."""
    for pixels in re.findall(r"<(?:\w+:)?Pixels\b[^>]*>", text):
        sizes = re.findall(r"""\bSize[ZCT]\s*=\s*["'](\d{1,30})""", pixels)
        if (planes := math.prod(map(int, sizes))) > MOST_PLANES:
            raise damaged(f"it promises {planes:,} planes, over the limit of {MOST_PLANES:,}")


def read(text: str) -> list[OmeImage]:
    """A description of each image."""
    root = fromstring(text)
    objectives = {each.get("ID"): each for each in root.iterfind(".//{*}Objective")}
    records = {
        note.get("ID"): note.findtext("{*}Value")
        for note in root.iterfind(".//{*}CommentAnnotation")
        if note.get("Namespace") == RECORD_NAMESPACE
    }
    return [_described(image, objectives, records) for image in root.iterfind("{*}Image")]


def _described(image: Element, objectives: dict[Any, Element], records: dict[Any, Any]) -> OmeImage:
    pixels, settings, plane = (
        _attributes(image.find(place))
        for place in ("{*}Pixels", "{*}ObjectiveSettings", "{*}Pixels/{*}Plane")
    )
    sole = next(iter(objectives.values())) if len(objectives) == 1 else None
    na = units.positive(_attributes(objectives.get(settings.get("ID"), sole)).get("LensNA"))
    optics = ChannelInfo(na=na, immersion_index=units.positive(settings.get("RefractiveIndex")))
    position = {axis: units.micrometres(*_value(plane, f"Position{axis}", "")) for axis in "ZYX"}
    calibration = {
        "spacing": units.believed({a: _value(pixels, f"PhysicalSize{a}", "µm") for a in "ZYX"}),
        "position": {axis: at for axis, at in position.items() if at is not None},
        "interval": units.seconds(*_value(pixels, "TimeIncrement", "s")),
    }
    channels = (_channel(each.attrib, optics) for each in image.iterfind("{*}Pixels/{*}Channel"))
    notes = (records.get(link.get("ID")) for link in image.iterfind("{*}AnnotationRef"))
    return OmeImage(calibration, tuple(channels), next(filter(None, notes), None))


def _channel(fields: dict[str, str], optics: ChannelInfo) -> ChannelInfo:
    emission, excitation = (
        units.positive(units.micrometres(*_value(fields, f"{light}Wavelength", "nm")))
        for light in ("Emission", "Excitation")
    )
    rgba = units.number(fields.get("Color"))
    colour = None if rgba is None else f"{int(rgba) % 2**32 >> 8:06X}"
    name = fields.get("Name", "")
    return replace(optics, name=name, color=colour, wavelength=emission, excitation=excitation)


def _attributes(element: Element | None) -> dict[str, str]:
    return {} if element is None else element.attrib


def _value(fields: dict[str, str], name: str, unit: str) -> tuple[str | None, str]:
    return fields.get(name), fields.get(f"{name}Unit", unit)


def dumps(images: Sequence[Image], dtype: np.dtype[Any]) -> bytes:
    """The XML of a file that holds these images one after the other, in ASCII."""
    root = Element("OME", xmlns=SCHEMA, Creator=SOFTWARE)
    optics = [image.channels[0] if image.channels else ChannelInfo() for image in images]
    for number, each in enumerate(optics):
        if each.na:
            instrument = _add(root, "Instrument", ID=f"Instrument:{number}")
            _add(instrument, "Objective", ID=f"Objective:{number}", LensNA=each.na)
    directory = 0
    for number, (image, each) in enumerate(zip(images, optics, strict=True)):
        element = _add(root, "Image", ID=f"Image:{number}", Name=image.name or None)
        if each.na:
            _add(element, "InstrumentRef", ID=f"Instrument:{number}")
            index = each.immersion_index
            _add(element, "ObjectiveSettings", ID=f"Objective:{number}", RefractiveIndex=index)
        directory += _add_pixels(element, image, dtype, number, directory)
        _add(element, "AnnotationRef", ID=f"Annotation:{number}")
    notes = _add(root, "StructuredAnnotations")
    for number, image in enumerate(images):
        note = _add(
            notes, "CommentAnnotation", ID=f"Annotation:{number}", Namespace=RECORD_NAMESPACE
        )
        _add(note, "Value").text = record_text(image)
    body = tostring(root, encoding="unicode").encode("ascii", "xmlcharrefreplace")
    return b'<?xml version="1.0" encoding="UTF-8"?>' + body


def _add_pixels(
    parent: Element, image: Image, dtype: np.dtype[Any], number: int, directory: int
) -> int:
    """Describe the pixels that start at `directory`, and return the number of their planes."""
    sizes, lengths = image.sizes, image.unit == MICROMETRE
    order = dict.fromkeys([*reversed(image.named_axes().replace("S", "")), *"ZCT"])
    samples, channels = sizes.get("S", 1), sizes.get("C", 1)
    pixels = _add(
        parent,
        "Pixels",
        ID=f"Pixels:{number}",
        DimensionOrder="".join(order),
        Type="float" if dtype.kind == "f" else dtype.name,
        BigEndian="false",
        Interleaved="true" if samples > 1 else None,
        TimeIncrement=image.interval,
        SizeC=channels * samples,
        **{f"Size{axis}": sizes.get(axis, 1) for axis in "XYZT"},
        **{f"PhysicalSize{axis}": size for axis, size in image.spacing.items() if lengths},
    )
    for index, channel in enumerate(image.channels or [ChannelInfo()] * channels):
        rgba = channel.color and int.from_bytes(bytes.fromhex(channel.color + "FF"), signed=True)
        _add(
            pixels,
            "Channel",
            ID=f"Channel:{number}:{index}",
            Name=channel.name or None,
            SamplesPerPixel=samples,
            Color=rgba,
            EmissionWavelength=channel.wavelength and round(channel.wavelength * 1e3, 6),
            ExcitationWavelength=channel.excitation and round(channel.excitation * 1e3, 6),
        )
    planes = math.prod(sizes.get(axis, 1) for axis in "TCZ")
    _add(pixels, "TiffData", IFD=directory, PlaneCount=planes)
    if image.position and lengths:
        places: dict[str, Any] = {f"Position{axis}": at for axis, at in image.position.items()}
        places |= {f"{name}Unit": "µm" for name in places}
        _add(pixels, "Plane", TheZ=0, TheC=0, TheT=0, **places)
    return planes


def _add(parent: Element, tag: str, **fields: object) -> Element:
    given = {name: str(value) for name, value in fields.items() if value is not None}
    return SubElement(parent, tag, {k: NOT_IN_XML.sub("\ufffd", v) for k, v in given.items()})
