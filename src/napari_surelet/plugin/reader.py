"""napari's reader for calibrated files, on `napari_surelet.io`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from napari.utils.notifications import show_info
from napari_builtins.io import napari_get_reader

from napari_surelet import io
from napari_surelet.errors import Fault, InputError
from napari_surelet.io.formats import format_of, split_name
from napari_surelet.io.image import is_bottom_up, without_pixels
from napari_surelet.metadata.units import ARCSECOND
from napari_surelet.plugin import pyramid
from napari_surelet.plugin.layers.contrast import first_contrast
from napari_surelet.plugin.snapshot import FILE_KEY

LayerData: TypeAlias = tuple[Any, dict[str, Any], str]

INDEX_KEY = "surelet_index"
"""In a layer's metadata, its place among the layers of its file."""
IMAGE_KEY = "surelet_image"
"""Likewise the number of its image, which its fellow channels share."""
LABELS = {"T": "time", "C": "channel", "Z": "z", "Y": "y", "X": "x"}
# More channels than this stay in one layer, behind a slider.
MOST_SPLIT = 8
# For channels that the file gives no colours. Green and magenta suit colour-blind eyes.
COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue", "bop orange", "gray")


def get_reader(path: str | list[str]) -> Callable[[Any], Any] | None:
    """This reader for one local file of a known format.

    Once a user has chosen it for a suffix, napari tries no other. So the rest goes to napari's own.
    """
    ours = isinstance(path, str) and format_of(Path(path))
    return read if ours else napari_get_reader(path)


def read(path: str) -> list[LayerData]:
    """A layer for each image in the file, or for each of its channels."""
    file = Path(path)
    try:
        images = io.read_all(file)
    except InputError as error:
        if error._message.code == Fault.NOT_INTENSITIES and (plain := napari_get_reader(path)):
            show_info(f"{file.name} is opened uncalibrated: {str(error).partition('; ')[0]}.")
            return list(plain(path))
        raise InputError(error._message.after(f"{file.name}: ")) from error
    layers: list[LayerData] = []
    for number, image in enumerate(images):
        name = split_name(file)[0] or file.name
        name += f" {image.name or number}" if len(images) > 1 else ""
        levels = pyramid.stored_levels(file, image.axes) if file.is_dir() else []
        for layer in layers_of(image, [image.data, *levels[1:]], name):
            layer[1]["metadata"][IMAGE_KEY] = number
            layers.append(layer)
    for index, (_, options, _) in enumerate(layers):
        options["metadata"][INDEX_KEY] = index
    for note in dict.fromkeys(note for image in images for note in image.notes):
        show_info(f"{file.name}: {note}")
    return layers


def is_of_the_sky(image: io.Image) -> bool:
    """Whether it is a telescope's: FITS or XISF, unless its pixels are in micrometres."""
    return image.unit == ARCSECOND if image.spacing else image.header is not None


def layers_of(image: io.Image, levels: list[Any], name: str) -> Iterator[LayerData]:
    """One for an image, or for each of its channels."""
    sizes = image.sizes if image.axes else {}
    # A header describes every axis, so the planes of a cube stay together.
    if "C" not in sizes or sizes["C"] > MOST_SPLIT or image.header is not None:
        yield _layer(image, levels, name)
        return
    before = (slice(None),) * list(sizes).index("C")
    for number in range(sizes["C"]):
        own = [level[(*before, number)] for level in levels]
        infos = image.channels[number : number + 1]
        maps = {it: getattr(image, it) for it in ("variance", "mask")}
        maps = {it: array[(*before, number)] for it, array in maps.items() if array is not None}
        part = replace(
            image, data=own[0], axes="".join(sizes).replace("C", ""), channels=infos, **maps
        )
        if sizes["C"] == 1:
            yield _layer(part, own, name)
            continue
        info = infos[0] if infos else io.ChannelInfo()
        data, options, kind = _layer(part, own, f"{name} {info.name or f'channel {number}'}")
        colormap = f"#{info.color}" if info.color else COLOURS[number]
        yield data, options | {"colormap": colormap, "blending": "additive"}, kind


def _layer(image: io.Image, levels: list[Any], name: str) -> LayerData:
    shape, axes = image.data.shape, image.axes or "?" * (image.data.ndim - 2) + "YX"
    if len(shape) < 2:
        raise Fault.MISMATCH(f'"{name}" is 1-D, which napari cannot show; restore it from a script')
    rgb = axes.endswith("S") and shape[-1] == 3 and len(shape) > 2
    axes = axes[:-1] if rgb else axes
    steps = {axis: (size, image.unit) for axis, size in image.spacing.items()}
    steps |= {"T": (image.interval, "s")} if image.interval else {}
    # If the file leaves the axis before the plane open, it may yet be depth.
    stepped = axes.replace("?YX", "ZYX")
    scale = [steps.get(axis, (1.0, ""))[0] for axis in stepped]
    translate = [image.position.get(axis, 0.0) for axis in axes]
    if is_bottom_up(image) and "Y" in axes:
        # The pixels keep their order, for the WCS.
        y = axes.index("Y")
        scale[y], translate[y] = -scale[y], scale[y] * (shape[y] - 1)
    labels = LABELS if "C" in axes else {**LABELS, "S": "channel"}
    options = {
        "name": name,
        "rgb": rgb,
        "multiscale": len(levels) > 1,
        "scale": scale,
        "translate": translate,
        "units": [steps.get(axis, (1.0, "pixel"))[1] for axis in stepped],
        "axis_labels": [labels.get(axis, str(k - len(axes))) for k, axis in enumerate(axes)],
        "metadata": {FILE_KEY: without_pixels(image)},
    }
    if image._origin.inverted:
        options["colormap"] = "gray_r"
    if not (rgb and image.data.dtype == np.uint8):
        options |= first_contrast(levels[-1], axes, is_of_the_sky(image))
    return levels if len(levels) > 1 else levels[0], options, "image"
