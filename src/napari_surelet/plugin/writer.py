"""napari's writer for calibrated files, on `napari_surelet.io`."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image
from napari_builtins.io import napari_write_image

from napari_surelet import io
from napari_surelet.errors import Fault, Message
from napari_surelet.io.formats import DTYPES, FITS
from napari_surelet.io.writing.files import output_format
from napari_surelet.metadata.axes import named_axes
from napari_surelet.metadata.units import physical
from napari_surelet.plugin.layers.geometry import guess_axes
from napari_surelet.plugin.layers.psfs import whole_data
from napari_surelet.plugin.layers.results import METADATA_KEY
from napari_surelet.plugin.snapshot import FILE_KEY, LayerSnapshot

# The part of a layer's state that says where its pixels are.
STATE = ("name", "rgb", "multiscale", "scale", "translate", "units", "axis_labels", "metadata")


def write(path: str, layers: Sequence[tuple[Any, dict[str, Any], str]]) -> list[str]:
    """Save image layers: as the channels of one image if they match, else one after another."""
    if len(layers) == 1 and ".ome." in Path(path).name.lower() and not _is_ours(*layers[0][:2]):
        # napari gives every such name to this writer, since its suffix is the longer one.
        return list(filter(None, [napari_write_image(path, *layers[0][:2])]))
    images = [_image(data, state) for data, state, _ in layers]
    if (kind := output_format(Path(path))) is not FITS:
        images = _as_channels(images, [state["name"] for _, state, _ in layers])
    types = {image.data.dtype.name for image in images}
    whole = len(types) == 1 and types <= set(kind.dtypes)
    # napari's dialog has asked already whether to replace the file.
    written = io.write(path, images, dtype=types.pop() if whole else "float32", overwrite=True)
    rounded = [name for name in sorted(types) if not np.can_cast(name, np.float32)]
    for note in (
        *written.notes,
        *(f"Its {name} values were saved as float32." for name in rounded),
    ):
        warnings.warn(note, stacklevel=2)
    return [str(written.path)]


def as_image(source: LayerSnapshot) -> io.Image:
    """The image to write for a layer, with a warning if that lacks its file's header."""
    if source.file and source.file.header is not None and source.image.header is None:
        warnings.warn(f'"{source.name}" has another shape, so its WCS is dropped.', stacklevel=2)
    return source.image


def _is_ours(data: Any, state: dict[str, Any]) -> bool:
    """Whether a layer came from this plugin, or has a calibration and a type that it can keep."""
    if {FILE_KEY, METADATA_KEY} & state["metadata"].keys():
        return True
    layer = _layer(data, state)
    stated = any(physical(1, unit) for unit in layer.units) or named_axes(layer.axis_labels)
    return bool(stated and guess_axes(layer) and layer.dtype.name in DTYPES)


def _layer(data: Any, state: dict[str, Any]) -> Image:
    kept = {"rgb": False} | {key: state[key] for key in STATE if key in state}
    return Image(data, **kept, contrast_limits=(0, 1), visible=False)


def _image(data: Any, state: dict[str, Any]) -> io.Image:
    layer = _layer(whole_data(data, state["metadata"]), state)
    axes = layer.metadata.get(METADATA_KEY, {}).get("axes") or guess_axes(layer)
    if axes is None:
        raise Fault.AMBIGUOUS_AXES(
            f'"{layer.name}" does not say which axis is depth, time or channel; label them, as in '
            'layer.axis_labels = ("z", "y", "x")'
        )
    return as_image(LayerSnapshot.from_layer(layer, axes))


def _as_channels(images: list[io.Image], names: list[str]) -> list[io.Image]:
    first = images[0]
    grids = {(it.axes, it.data.shape, *it.spacing.items(), *it.position.items()) for it in images}
    if len(images) == 1 or len(grids) > 1 or set("CS") & set(first.sizes):
        return images
    infos = [(image.channels or [io.ChannelInfo()])[0] for image in images]
    channels = (replace(it, name=it.name or name) for it, name in zip(infos, names, strict=True))
    axes = first.named_axes()
    at = int(axes.startswith("T"))
    joined = replace(
        first,
        data=np.stack([image.data for image in images], axis=at),
        axes=f"{axes[:at]}C{axes[at:]}",
        channels=tuple(channels),
        header=None,
        record=None,
    )
    return [replace(joined, record=_joined_record(images, joined))]


def _joined_record(images: list[io.Image], joined: io.Image) -> io.Record | None:
    """One record for channels that were restored one by one, if all of them were and alike."""
    records = [image.record for image in images if image.record]
    recipes = [record.recipe for record in records]
    alike = {(it.space, it.boundary, len(it.channels)) for it in recipes}
    if len(records) < len(images) or len(alike) > 1 or len(recipes[0].channels) > 1:
        return None
    channels = tuple(recipe.channels[0] for recipe in recipes)
    recipe = replace(recipes[0], axes=joined.named_axes(), channels=channels)
    notes = zip(joined.channels, records, strict=True)
    return replace(
        records[0],
        reliable=all(record.reliable for record in records),
        notes=tuple(Message(it).after(f"{info.name}: ") for info, own in notes for it in own.notes),
        _recipe=json.loads(recipe.to_json()),
    )
