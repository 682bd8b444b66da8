"""Reading the formats of other makers, through whichever bioio plug-in is installed."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.io.formats import bioio_plug_in
from napari_surelet.io.image import Image
from napari_surelet.io.lazy import SharedFile
from napari_surelet.io.series import split_series
from napari_surelet.metadata import units
from napari_surelet.metadata.optics import ChannelInfo
from napari_surelet.numerics.arrays import Region


def read(path: Path) -> Iterator[Image]:
    """An image for each scene and each tile of a mosaic."""
    reader = _opened(path)
    scenes = reader.scenes
    for number, scene in enumerate(scenes):
        reader.set_scene(number)
        array, stated = reader.dask_data, reader.physical_pixel_sizes._asdict()
        lengths = dict(zip(reader.dims.order, array.shape, strict=True))
        sizes = {axis: size for axis, size in lengths.items() if size > 1 or axis in "YX"}
        handle = SharedFile(partial(_pixels, path, number, tuple(sizes.values())))
        read_region = partial(_read_region, handle)
        grain = [n for axis, n in zip(lengths, array.chunksize, strict=True) if axis in sizes]
        interval = getattr(reader, "time_interval", None)
        calibration: dict[str, Any] = {
            "spacing": units.valid_pixel_sizes({a: (stated[a], "um") for a in "ZYX" if a in sizes}),
            "interval": units.positive(interval.total_seconds()) if interval else None,
            "channels": [ChannelInfo(str(name)) for name in reader.channel_names or ()],
            "name": str(scene) if len(scenes) > 1 else "",
        }
        series = split_series(read_region, [path], sizes, array.dtype, grain, **calibration)
        yield from (image for _, image in series)


def _opened(path: Path) -> Any:
    return bioio_plug_in(path).ReaderMetadata.get_reader()(path)


def _pixels(path: Path, scene: int, shape: tuple[int, ...]) -> Any:
    (reader := _opened(path)).set_scene(scene)
    return nullcontext(reader.dask_data.reshape(shape))


def _read_region(handle: SharedFile, region: Region) -> NDArray[Any]:
    with handle.held() as array:
        return np.asarray(array[region].compute(scheduler="sync"))
