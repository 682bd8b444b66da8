"""The calibration in OME-XML. ome-types would refuse real files, as for a unit of "um"."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any
from xml.etree.ElementTree import Element, fromstring

from napari_surelet import units
from napari_surelet.io.image import ChannelInfo, Image
from napari_surelet.io.lazy import damaged

RECORD_NAMESPACE = "napari-surelet/output"
# Far above any acquisition. A list of this many planes takes a second and 100 MB to build.
MOST_PLANES = 2**23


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
