"""The calibration of MetaMorph and ImageXpress files: MetaSeries TIFF, and the older STK."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import fromstring

import numpy as np

from napari_surelet.io.image import Image
from napari_surelet.metadata import optics, units
from napari_surelet.metadata.optics import ChannelInfo

# Steps along Z are even if they differ by less than this share. A stage reports where it arrived.
UNEVEN = 0.25


def from_metaseries(image: Image, tiff: Any) -> Image:
    """Its planes are a stack if the focus moves evenly from each to the next."""
    plane = _properties(tiff.pages.first)
    sides = {a: plane.get(f"spatial-calibration-{a.lower()}") for a in "YX"}
    unit, known = plane.get("spatial-calibration-units"), plane.get("spatial-calibration-state")
    stated = {axis: (side, unit) for axis, side in sides.items() if known != "off"}
    if image.axes is None and image.shape[:-2] == (len(tiff.pages),):
        depths = [units.number(_properties(it.aspage()).get("z-position")) for it in tiff.pages]
        steps = np.diff(np.array(depths, np.float64))
        if steps.all() and np.ptp(steps) < UNEVEN * abs(steps.mean()):
            image, stated["Z"] = replace(image, axes="ZYX"), (abs(steps.mean()), "um")
    channel = _channel(plane, plane.get("wavelength"))
    return replace(image, spacing=units.valid_pixel_sizes(stated), channels=channel)


def from_stk(image: Image, fields: Mapping[str, Any]) -> Image:
    """tifffile has already decided whether its planes are along Z or T."""
    unit, known = fields.get("CalibrationUnits"), fields.get("SpatialCalibration")
    stated = {axis: (fields.get(f"{axis}Calibration"), unit) for axis in "YX" if known}
    if "Z" in (image.axes or ""):
        stated["Z"] = np.median(fields["ZDistance"]), "um"
    properties = {it["name"]: it["value"] for it in fields.get("PlaneProperty", ())}
    first, *others = set(np.ravel(fields.get("Wavelengths", fields.get("wavelength"))))
    timed = "T" in (image.axes or "")
    return replace(
        image,
        spacing=units.valid_pixel_sizes(stated),
        interval=units.interval(fields["TimeCreated"], "ms") if timed else None,
        channels=_channel(properties, None if others else first),
    )


def _properties(page: Any) -> dict[str, str]:
    found = fromstring(page.description or "<MetaData/>").iterfind("PlaneInfo/*[@id][@value]")
    return {it.attrib["id"]: it.attrib["value"] for it in found}


def _channel(properties: Mapping[str, Any], nanometres: Any) -> tuple[ChannelInfo, ...]:
    """Each file holds one channel."""
    channel = ChannelInfo(
        name=str(properties.get("_IllumSetting_", "")),
        na=(na := units.positive(properties.get("_MagNA_"))),
        wavelength=units.positive(nanometres, 1e-3),
        immersion_index=optics.immersion_index(na, properties.get("_MagRI_")),
    )
    return () if channel == ChannelInfo() else (channel,)
