"""The calibration in OME-XML. ome-types would refuse real files, as for a unit of "um"."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any
from xml.etree.ElementTree import Element, fromstring

from napari_surelet.errors import Message
from napari_surelet.io.damage import damaged
from napari_surelet.io.image import Image, with_channels, with_note
from napari_surelet.metadata import optics, units
from napari_surelet.metadata.optics import ChannelInfo

RECORD_NAMESPACE = "napari-surelet/output"
# Far above any acquisition. A list of this many planes takes a second and 100 MB to build.
MOST_PLANES = 2**23
PINHOLE = Message(
    "The pinhole was put into Airy units by the objective's magnification alone. If the scanner "
    "magnifies too, as those of Zeiss and Leica do, it is smaller than that.",
    "pinhole-converted",
)


@dataclass(frozen=True)
class OmeImage:
    """What the XML says of one image."""

    calibration: dict[str, Any]
    channels: tuple[ChannelInfo, ...]
    record: str | None

    def applied(self, image: Image) -> Image:
        """`image` with this calibration."""
        image = replace(image, channels=(), **self.calibration)
        if any(channel != ChannelInfo() for channel in self.channels):
            image = with_channels(image, self.channels)
        return with_note(image, PINHOLE) if any(it.pinhole for it in image.channels) else image


def check_planes(text: str) -> None:
    """Refuse a count of planes that would take minutes to list."""
    for pixels in re.findall(r"<(?:\w+:)?Pixels\b[^>]*>", text):
        sizes = re.findall(r"""\bSize[ZCT]\s*=\s*["'](\d{1,30})""", pixels)
        if (planes := math.prod(map(int, sizes))) > MOST_PLANES:
            raise damaged(f"it promises {planes:,} planes, over the limit of {MOST_PLANES:,}")


def read(text: str | bytes) -> list[OmeImage]:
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
    pixels, settings = (_attributes(image.find(it)) for it in ("{*}Pixels", "{*}ObjectiveSettings"))
    sole = next(iter(objectives.values())) if len(objectives) == 1 else None
    objective = {**_attributes(objectives.get(settings.get("ID"), sole)), **settings}
    planes = [each.attrib for each in image.iterfind("{*}Pixels/{*}Plane")]
    calibration = {
        "spacing": units.valid_pixel_sizes(
            {a: _value(pixels, f"PhysicalSize{a}", "µm") for a in "ZYX"}
        ),
        "position": _origin(planes),
        "interval": units.seconds(*_value(pixels, "TimeIncrement", "s")) or _interval(planes),
    }
    channels = (_channel(each.attrib, objective) for each in image.iterfind("{*}Pixels/{*}Channel"))
    notes = (records.get(link.get("ID")) for link in image.iterfind("{*}AnnotationRef"))
    return OmeImage(calibration, tuple(channels), next(filter(None, notes), None))


def _origin(planes: list[dict[str, str]]) -> dict[str, float]:
    """The position of the first plane that is listed. Its Z counts only if it is plane 0."""
    plane = min(
        planes, key=lambda it: [units.number(it.get(f"The{a}")) or 0 for a in "ZTC"], default={}
    )
    axes = "YX" if units.number(plane.get("TheZ")) else "ZYX"
    position = {axis: units.micrometres(*_value(plane, f"Position{axis}", "")) for axis in axes}
    return {axis: at for axis, at in position.items() if at is not None}


def _interval(planes: list[dict[str, str]]) -> float | None:
    """From the times of the first plane of each time point."""
    firsts = [it for it in planes if not any(units.number(it.get(f"The{a}")) for a in "ZC")]
    firsts.sort(key=lambda it: units.number(it.get("TheT")) or 0)
    unit = firsts[0].get("DeltaTUnit", "s") if firsts else "s"
    return units.interval((it.get("DeltaT") for it in firsts), unit)


def _channel(fields: dict[str, str], objective: dict[str, str]) -> ChannelInfo:
    emission, excitation = (
        units.positive(units.micrometres(*_value(fields, f"{light}Wavelength", "nm")))
        for light in ("Emission", "Excitation")
    )
    rgba, na = units.number(fields.get("Color")), units.positive(objective.get("LensNA"))
    diameter = units.micrometres(*_value(fields, "PinholeSize", "µm"))
    media = map(objective.get, ("RefractiveIndex", "Medium", "Immersion"))
    return ChannelInfo(
        name=fields.get("Name", ""),
        color=None if rgba is None else f"{int(rgba) % 2**32 >> 8:06X}",
        na=na,
        wavelength=emission,
        excitation=excitation,
        immersion_index=optics.immersion_index(na, *media),
        pinhole=optics.airy_units(diameter, objective.get("NominalMagnification"), na, emission),
        mode=optics.mode([fields.get(it) for it in ("AcquisitionMode", "IlluminationType")]),
    )


def _attributes(element: Element | None) -> dict[str, str]:
    return {} if element is None else element.attrib


def _value(fields: dict[str, str], name: str, unit: str) -> tuple[str | None, str]:
    return fields.get(name), fields.get(f"{name}Unit", unit)
