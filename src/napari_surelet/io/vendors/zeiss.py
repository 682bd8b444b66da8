"""Reading Zeiss CZI."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

from numpy.typing import NDArray
from pylibCZIrw import czi

from napari_surelet.errors import Fault
from napari_surelet.io.image import Image
from napari_surelet.io.lazy import SharedFile
from napari_surelet.io.series import from_frames, split_series
from napari_surelet.metadata import optics, units
from napari_surelet.metadata.optics import ChannelInfo
from napari_surelet.numerics.arrays import Region, Shape

# The type of a sample, and the samples in a pixel.
PIXEL_TYPES = {
    "Gray8": ("uint8", 1),
    "Gray16": ("uint16", 1),
    "Gray32Float": ("float32", 1),
    "Bgr24": ("uint8", 3),
    "Bgr48": ("uint16", 3),
    "Bgr96Float": ("float32", 3),
}
# Cameras' frames and mosaics' tiles are decoded whole, and are seldom larger than this.
TILE_SIDE = 2048


def read(path: Path) -> Iterator[Image]:
    """An image for each scene. A mosaic's tiles are put together."""
    handle = SharedFile(partial(czi.open_czi, str(path)))
    with handle.held() as file:
        bounds, kinds = file.total_bounding_box_no_pyramid, set(file.pixel_types.values())
        scenes = file.scenes_bounding_rectangle_no_pyramid
        scenes = scenes or {None: file.total_bounding_rectangle_no_pyramid}
        root = fromstring(file.raw_metadata)
    if len(kinds) != 1 or not kinds <= set(PIXEL_TYPES):
        raise Fault.MISMATCH(f"its channels have the types {sorted(kinds)}; export them apart")
    dtype, samples = PIXEL_TYPES[kinds.pop()]
    order = [*(axis for axis in bounds if axis not in "TCZYX"), *"TCZ"]
    lead = {a: bounds[a] for a in order if a in bounds and bounds[a][1] - bounds[a][0] > 1}
    fixed = {axis: start for axis, (start, _) in bounds.items() if axis not in (*lead, "Y", "X")}
    stated = {a: (root.findtext(f".//Scaling//Distance[@Id='{a}']/Value"), "m") for a in "ZYX"}
    calibration: dict[str, Any] = {
        "spacing": units.valid_pixel_sizes(stated),
        "interval": _interval(root),
        "channels": _channels(root),
    }
    for scene, box in scenes.items():
        sizes = {axis: stop - start for axis, (start, stop) in lead.items()}
        sizes |= {"Y": box.h, "X": box.w} | ({"S": samples} if samples > 1 else {})
        planes = _Planes(handle, scene, (box.y, box.x), lead, fixed, dtype)
        grain = [{"Y": TILE_SIDE, "X": TILE_SIDE, "S": samples}.get(axis, 1) for axis in sizes]
        named = root.find(f".//Scenes/Scene[@Index='{scene}']")
        name = "" if named is None else named.get("Name", "")
        for _, image in split_series(planes, [path], sizes, dtype, grain, name, **calibration):
            yield image


def _channels(root: Element) -> tuple[ChannelInfo, ...]:
    image = ".//Information/Image"
    used = root.find(f"{image}/ObjectiveSettings/ObjectiveRef")
    objectives = root.findall(".//Information/Instrument/Objectives/Objective")
    if used is not None:
        objectives = [each for each in objectives if each.get("Id") == used.get("Id")]
    objective = objectives[0] if len(objectives) == 1 else Element("Objective")
    na = units.positive(objective.findtext("LensNA"))
    media = [
        root.findtext(f"{image}/ObjectiveSettings/{it}") for it in ("RefractiveIndex", "Medium")
    ]
    media += map(objective.findtext, ("ImmersionRefractiveIndex", "Immersion"))
    return tuple(
        ChannelInfo(
            name=channel.get("Name", ""),
            color=next(iter(re.findall("[0-9A-F]{6}$", channel.findtext("Color", ""))), None),
            na=na,
            wavelength=units.positive(channel.findtext("EmissionWavelength"), 1e-3),
            excitation=units.positive(channel.findtext("ExcitationWavelength"), 1e-3),
            immersion_index=optics.immersion_index(na, *media),
            pinhole=units.positive(channel.findtext("PinholeSizeAiry")),
            mode=optics.mode(list(map(channel.findtext, ("AcquisitionMode", "IlluminationType")))),
        )
        for channel in root.iterfind(f"{image}/Dimensions/Channels/Channel")
    )


def _interval(root: Element) -> float | None:
    place = ".//Information/Image/Dimensions/T/Positions"
    listed = units.interval(root.findtext(f"{place}/List/Offsets", "").split(), "s")
    return listed or units.positive(root.findtext(f"{place}/Interval/Increment"))


@dataclass(frozen=True)
class _Planes:
    handle: SharedFile
    scene: int | None
    corner: tuple[int, int]
    lead: dict[str, tuple[int, int]]
    fixed: dict[str, int]
    dtype: str

    def __call__(self, region: Region) -> NDArray[Any]:
        count = len(self.lead)
        rows, columns, *samples = region[count:]
        top, left = self.corner[0] + rows.start, self.corner[1] + columns.start
        box = (left, top, columns.stop - columns.start, rows.stop - rows.start)

        def plane(index: Shape) -> Any:
            at = {axis: self.lead[axis][0] + n for axis, n in zip(self.lead, index, strict=True)}
            bgr = file.read(roi=box, plane=self.fixed | at, scene=self.scene)
            return bgr[..., ::-1] if samples else bgr[..., 0]

        # The library crops each plane itself.
        cropped = (*region[:count], slice(0, box[3]), slice(0, box[2]), *samples)
        with self.handle.held() as file:
            return from_frames(plane, cropped, count, self.dtype)
