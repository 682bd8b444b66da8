"""Writing OME-Zarr 0.5 with a pyramid."""

import itertools
import json
import math
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from numpy.typing import NDArray

from napari_surelet.inputs.stated import infos_along_c
from napari_surelet.io.image import Image
from napari_surelet.io.lazy import chunk_shape
from napari_surelet.io.ome_zarr import RECORD_KEY
from napari_surelet.io.record import record_text
from napari_surelet.io.writing.output import OutputImage, arranged
from napari_surelet.metadata.axes import SPACE
from napari_surelet.metadata.units import MICROMETRE
from napari_surelet.numerics.arrays import Region, Shape
from napari_surelet.tiling.runner import run

STAGE = "Building the pyramid"
# An axis is halved from level to level until it is no longer than this.
SMALLEST_SIDE = 256
TYPES = {"T": "time", "C": "channel"}
# The most chunks of the smallest level that are looked at for a channel's contrast.
CONTRAST_CHUNKS = 8


def arrange(image: Image) -> Image:
    """In the order that the specification asks for."""
    return arranged(image, "TCZYX")


def write(path: Path, outputs: Iterable[OutputImage], size: int) -> None:
    """Fill the first level, then make each further one from the last as it lies on disk."""
    (output,) = outputs
    image, axes = output.image, output.image.named_axes()
    group, factors, levels = zarr.create_group(path, zarr_format=3), _factors(image), list[Any]()
    for number, factor in enumerate(factors):
        shape = tuple(math.ceil(size / n) for size, n in zip(image.shape, factor, strict=True))
        chunks = output.tiles if output.tiles and not number else _chunks(shape, axes)
        level = group.create_array(
            str(number),
            shape=shape,
            dtype=output.dtype,
            chunks=chunks,
            dimension_names=[*axes.lower()],
        )
        levels.append(level)
    output.fill(levels[0])
    jobs = [
        [partial(_shrink, larger, smaller, region) for region in _regions(smaller)]
        for larger, smaller in itertools.pairwise(levels)
    ]
    total, done = sum(map(len, jobs)), itertools.count(1)
    for level_jobs in jobs:
        run(level_jobs, lambda _: output.progress(STAGE, next(done), total), output.client)
    ome = {
        "version": "0.5",
        "multiscales": [_multiscale(image, factors)],
        "omero": {"channels": _channels(image, levels[-1])},
    }
    record = json.loads(record_text(image, scale=output.written.scale))
    group.update_attributes({"ome": ome, RECORD_KEY: record})


def _factors(image: Image) -> list[NDArray[np.int64]]:
    """How many pixels of the image make one of each level, along each axis."""
    shape = np.array(image.shape)
    space = np.array([axis in SPACE for axis in image.named_axes()])
    plane = np.array([axis in "YX" for axis in image.named_axes()])
    factors = [np.ones(len(shape), np.int64)]
    while (long := space & (shape > SMALLEST_SIDE * factors[-1])).any():
        # Y and X go together, so that pixels stay square.
        halved = long | (plane & long[plane].any() & (shape > factors[-1]))
        factors.append(factors[-1] * (1 + halved))
    return factors


def _chunks(shape: Shape, axes: str) -> Shape:
    single = tuple(size if axis in SPACE else 1 for axis, size in zip(axes, shape, strict=True))
    return chunk_shape(single, axes, (1,) * len(shape))


def _multiscale(image: Image, factors: list[NDArray[np.int64]]) -> dict[str, Any]:
    """The axes, and the coordinates of each level."""
    letters, steps = image.named_axes(), dict(image.spacing if image.unit == MICROMETRE else {})
    steps |= {"T": image.interval} if image.interval else {}
    axes = [{"name": axis.lower(), "type": TYPES.get(axis, "space")} for axis in letters]
    for axis in steps.keys() & set(letters):
        axes[letters.index(axis)]["unit"] = "second" if axis == "T" else "micrometer"
    step = np.array([steps.get(axis, 1.0) for axis in letters], np.float64)
    start = np.array([image.position.get(a, 0.0) if a in steps else 0.0 for a in letters])
    datasets = []
    for number, factor in enumerate(factors):
        # Coordinates are those of a pixel's centre, which averaging moves.
        along = {"scale": step * factor, "translation": start + step * (factor - 1) / 2}
        transformations = [{"type": kind, kind: values.tolist()} for kind, values in along.items()]
        datasets.append({"path": str(number), "coordinateTransformations": transformations})
    return {"name": image.name or "image", "axes": axes, "datasets": datasets}


def _regions(array: Any) -> list[Region]:
    return list(da.core.slices_from_chunks(da.core.normalize_chunks(array.chunks, array.shape)))


def _shrink(larger: Any, smaller: Any, region: Region) -> None:
    """Fill a region with the means of the larger level's pixels. NaN does not count."""
    halved = [a != b for a, b in zip(larger.shape, smaller.shape, strict=True)]
    pairs = zip(region, halved, strict=True)
    pixels = larger[tuple(slice(r.start << h, r.stop << h) for r, h in pairs)].astype(np.float32)
    counts = (~np.isnan(pixels)).astype(np.uint8)
    sums = np.where(counts, pixels, 0)
    for axis in np.flatnonzero(halved).tolist():
        sums, counts = _pair_sums(sums, axis), _pair_sums(counts, axis)
    with np.errstate(invalid="ignore"):
        means = sums / counts
    smaller[region] = means if smaller.dtype.kind == "f" else np.rint(means).astype(smaller.dtype)


def _pair_sums(values: NDArray[Any], axis: int) -> NDArray[Any]:
    values = values.swapaxes(0, axis)
    sums = values[::2].copy(order="K")
    sums[: len(values) // 2] += values[1::2]
    return sums.swapaxes(0, axis)


def _channels(image: Image, smallest: Any) -> list[dict[str, Any]]:
    """The name, colour and contrast that viewers show each channel with."""
    axes, regions = image.named_axes(), _regions(smallest)
    count, described = image.sizes.get("C", 1), []
    by_channel: list[list[Region]] = [[] for _ in range(count)]
    for region in regions:
        by_channel[region[axes.index("C")].start if "C" in axes else 0].append(region)
    for channel, own in zip(infos_along_c(image), by_channel, strict=True):
        seen = own[:: math.ceil(len(own) / CONTRAST_CHUNKS)]
        values = np.concatenate([smallest[region].ravel() for region in seen])
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
        window = {"min": low, "max": high, "start": low, "end": high}
        colour = channel.color or "FFFFFF"
        described.append({"label": channel.name, "color": colour, "window": window, "active": True})
    return described
