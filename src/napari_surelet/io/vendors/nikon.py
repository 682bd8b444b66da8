"""Reading Nikon ND2."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import nd2
import numpy as np
from numpy.typing import NDArray

from napari_surelet.io.damage import damaged
from napari_surelet.io.image import Image
from napari_surelet.io.series import from_frames, split_series
from napari_surelet.io.values import hexadecimal
from napari_surelet.metadata import optics, units
from napari_surelet.metadata.optics import ChannelInfo
from napari_surelet.numerics.arrays import Region, Shape

IN_A_FRAME = ("C", "Y", "X", "S")
# The most time points whose times are read.
TIMED = 32


def read(path: Path) -> Iterator[Image]:
    """An image for each stage position."""
    with nd2.ND2File(path) as file:
        sizes, dtype = dict(file.sizes), file.dtype
        described = getattr(file.metadata, "channels", None) or []
        channels = tuple(map(_channel, described))
        voxel, loops = file.voxel_size(), {loop.type: loop for loop in file.experiment}
        lead = {axis: size for axis, size in sizes.items() if axis not in IN_A_FRAME}
        interval = _interval(file, lead, getattr(loops.get("TimeLoop"), "parameters", None))
        packed = file.is_legacy or file.attributes.compressionType
        if not packed and file.nbytes > path.stat().st_size:
            raise damaged(f"it is too short for its shape {tuple(sizes.values())}")
    stated = {"Z": voxel.z if "Z" in sizes else None, "Y": voxel.y, "X": voxel.x}
    spacing = units.valid_pixel_sizes({axis: (size, "um") for axis, size in stated.items()})
    points = getattr(getattr(loops.get("XYPosLoop"), "parameters", None), "points", [])
    frame = tuple(sizes.values())[len(lead) :]
    frames = partial(_read_frames, path, tuple(lead.values()), frame, dtype)
    grain = (1,) * len(lead) + frame
    for place, image in split_series(
        frames, [path], sizes, dtype, grain, "", channels, spacing=spacing, interval=interval
    ):
        point = points[place.get("P", 0)] if place.get("P", 0) < len(points) else None
        yield replace(image, name=f"{getattr(point, 'name', None) or ''} {image.name}".strip())


def _interval(file: Any, lead: dict[str, int], loop: Any) -> float | None:
    """From the frames' own times. The loop states what was asked for, and 0 for "no delay"."""
    times = []
    if "T" in lead and not file.is_legacy:
        stride = math.prod(list(lead.values())[list(lead).index("T") + 1 :])
        starts = range(0, min(lead["T"] * stride, file.attributes.sequenceCount), stride)
        times = [file.frame_metadata(it).channels[0].time.relativeTimeMs for it in starts[:TIMED]]
    return units.interval(times, "ms") or units.seconds(getattr(loop, "periodMs", None), "ms")


def _channel(described: Any) -> ChannelInfo:
    channel, microscope = described.channel, described.microscope
    na = units.positive(microscope.objectiveNumericalAperture)
    emission = units.positive(channel.emissionLambdaNm, 1e-3)
    pinhole = microscope.pinholeDiameterUm, microscope.objectiveMagnification
    return ChannelInfo(
        name=channel.name or "",
        color=hexadecimal(channel.color.r, channel.color.g, channel.color.b),
        na=na,
        wavelength=emission,
        excitation=units.positive(channel.excitationLambdaNm, 1e-3),
        immersion_index=optics.immersion_index(na, microscope.immersionRefractiveIndex),
        pinhole=optics.airy_units(*pinhole, na, emission),
        mode=optics.mode(microscope.modalityFlags),
    )


def _read_frames(path: Path, lead: Shape, frame: Shape, dtype: Any, region: Region) -> NDArray[Any]:
    # The library maps the file, and the pages that were read are given back only on closing.
    with nd2.ND2File(path) as file:

        def read_frame(index: Shape) -> NDArray[Any]:
            number = int(np.ravel_multi_index(index, lead)) if index else 0
            return file.read_frame(number).reshape(frame)

        return from_frames(read_frame, region, len(lead), dtype)
