"""Calls as Python source. Every name and path goes through `ascii`, so it stays a string."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from napari.layers import Image, Layer

import napari_surelet as sl
from napari_surelet.noise.model import noise_fields
from napari_surelet.plugin.reader import INDEX_KEY
from napari_surelet.plugin.request import LayerCall
from napari_surelet.psf.families import FAMILIES, family_name
from napari_surelet.psf.parametric import arguments

HEAD = """import napari

import napari_surelet as sl
from napari_surelet.plugin import {function}

viewer = napari.current_viewer() or napari.Viewer()"""


def script(function: str, calls: Sequence[LayerCall]) -> str:
    """A script that opens the calls' images unless the viewer has them, and makes the calls."""
    values = [value for call in calls for value in (call.layer, call.psf, *call.options.values())]
    images = dict.fromkeys(value for value in values if isinstance(value, Image))
    lines = [HEAD.format(function=function), *(line for it in images for line in _opening(it))]
    for call in calls:
        given = ["viewer", _code(call.layer), _code(call.psf)]
        given += [f"{name}={_code(value)}" for name, value in call.options.items()]
        lines += ["", f"{function}(", *(f"    {argument}," for argument in given), ")"]
    return "\n".join(lines) + "\n"


def _opening(layer: Image) -> Iterator[str]:
    origin = layer.source
    if origin.sample:
        opened = f"viewer.open_sample{tuple(origin.sample)!a}"
    elif origin.path:
        opened = f"viewer.open({origin.path!a}, plugin={origin.reader_plugin!a})"
    else:
        return
    yield f"if {layer.name!a} not in viewer.layers:"
    yield f"    {opened}[{int(layer.metadata.get(INDEX_KEY, 0))}].name = {layer.name!a}"


def _code(value: Any) -> str:
    if isinstance(value, Layer):
        return f"viewer.layers[{value.name!a}]"
    if isinstance(value, list):
        return f"[{', '.join(map(_code, value))}]"
    if isinstance(value, sl.Recipe):
        return f"sl.Recipe.from_json({value.to_json()!a})"
    if isinstance(value, sl.Noise):
        return _construction(value, noise_fields(value))
    if family_name(value) in FAMILIES:
        return _construction(value, arguments(value))
    return ascii(str(value) if isinstance(value, Path) else value)


def _construction(value: object, fields: dict[str, Any]) -> str:
    given = (f"{name}={field!r}" for name, field in fields.items() if field is not None)
    return f"sl.{type(value).__name__}({', '.join(given)})"
