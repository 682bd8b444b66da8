"""The calibration and the optics of Zeiss LSM files.

They state the pinhole in micrometres behind a scanner of unstated magnification, so it is not read.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from napari_surelet.io.image import Image
from napari_surelet.io.values import hexadecimal
from napari_surelet.metadata import optics, units
from napari_surelet.metadata.optics import ChannelInfo

# As in "C-Apochromat 40x/1.20 W Korr", "BP 505-530", and the names of the transmission detector.
APERTURE, WATER = re.compile(r"x */ *(\d[.,]\d+)"), re.compile(r"\bW\b")
BAND_PASS = re.compile(r"BP *(\d{3}) *- *(\d{3})")
TRANSMITTED = re.compile("ChD|T.?PMT")


def calibrated(image: Image, fields: Mapping[str, Any]) -> Image:
    """`image` with what tifffile's `lsm_metadata` says."""
    count, scan = image.sizes.get("C", 1), fields.get("ScanInformation", {})
    # The channels are those of each track's active detectors in turn.
    detectors = [
        (detector, track)
        for track in _active(scan, "Tracks")
        for detector in _active(track, "DetectionChannels")
    ]
    detectors = detectors if len(detectors) == count else [({}, {})] * count
    channels = [_channel(str(scan.get("Objective", "")), *it) for it in detectors]
    shown = fields.get("ChannelColors", {})
    names, colours = shown.get("ColorNames", ()), shown.get("Colors", ())
    if len(names) == len(colours) == count:
        looks = zip(channels, names, colours, strict=True)
        channels = [
            replace(it, name=name, color=hexadecimal(*rgba[:3])) for it, name, rgba in looks
        ]
    interval = units.interval(fields.get("TimeStamps", ()), "s")
    interval = interval or units.positive(fields.get("TimeIntervall"))
    return replace(
        image,
        spacing=units.valid_pixel_sizes(
            {axis: (fields.get(f"VoxelSize{axis}"), "m") for axis in "ZYX"}
        ),
        interval=interval if "T" in image.sizes else None,
        channels=tuple(channels),
    )


def _active(block: Mapping[str, Any], name: str) -> list[Mapping[str, Any]]:
    """tifffile spells the flag of a laser line "Aquire"."""
    return [it for it in block.get(name, ()) if it.get("Acquire", it.get("Aquire", True))]


def _channel(objective: str, detector: Mapping[str, Any], track: Mapping[str, Any]) -> ChannelInfo:
    aperture = APERTURE.search(objective)
    na = units.positive(aperture[1].replace(",", ".")) if aperture else None
    index = optics.immersion_index(na, WATER.sub("water", objective))
    lens = ChannelInfo(na=na, immersion_index=index)
    if TRANSMITTED.match(detector.get("ChannelName", "")):
        return replace(lens, mode="brightfield")
    band = BAND_PASS.search(detector.get("FilterName", ""))
    ends = (
        band.groups() if band else (detector.get(f"SpiWavelength{it}") for it in ("Start", "Stop"))
    )
    if (emission := optics.band_centre(*ends)) is None:
        return replace(lens, mode="confocal")
    lines = (
        units.positive(it.get("Wavelength"), 1e-3) for it in _active(track, "IlluminationChannels")
    )
    lasers = list(filter(None, lines))
    # Of a track's lasers, a dye is excited by the nearest shorter one, or else by two photons.
    laser = max([it for it in lasers if it < emission] or lasers, default=None)
    mode = "multiphoton" if laser and laser > emission else "confocal"
    return replace(lens, wavelength=emission, excitation=laser, mode=mode)
