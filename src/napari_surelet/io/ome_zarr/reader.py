"""Reading OME-Zarr up to 0.6, plates and collections of series too, and plain Zarr arrays."""

import itertools
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr

from napari_surelet.errors import Fault
from napari_surelet.io import ome_xml
from napari_surelet.io.damage import damaged
from napari_surelet.io.image import Image, left_out, with_channels, with_note
from napari_surelet.io.lazy import lazily, watched
from napari_surelet.io.ome_zarr import RECORD_KEY, ZARR_MARKS, is_zarr
from napari_surelet.io.record import with_record
from napari_surelet.metadata import units
from napari_surelet.metadata.axes import SPACE, letter_of, named_axes
from napari_surelet.metadata.optics import ChannelInfo
from napari_surelet.numerics.arrays import Floats

LABELS = left_out("The store's labels are not intensities, and are left out.")
NO_WELLS = ("tables", "labels")
# The drafts of a version, such as 0.6rc0 and 0.6.dev4, are laid out as it is.
KNOWN_VERSIONS = re.compile(r"0\.[1-6](\D.*)?")
ALONG_AXES = ("identity", "scale", "translation")
NOT_APPLIED = left_out(
    "The store's transformations to other coordinate systems, such as a rotation, are left out."
)


def read(path: Path) -> Iterator[Image]:
    """The largest level of each image under `path` or, if it has no OME image, each array."""
    nodes, described = list(_nodes(path)), _described(path)
    pyramids = [(place, node) for place, node in nodes if isinstance(node, zarr.Group)]
    for place, node in pyramids or nodes:
        name = "/".join(place.relative_to(path).parts)
        if isinstance(node, zarr.Array):
            names = getattr(node.metadata, "dimension_names", None)
            axes = _letters(names or node.attrs.get("_ARRAY_DIMENSIONS") or [], node.ndim)
            yield Image(lazy_pixels(node, axes), axes, name=name)
            continue
        fields, stored = _fields(node), node.attrs.get(RECORD_KEY)
        for pyramid in fields["multiscales"]:
            image = _image(place, pyramid, fields.get("omero") or {})
            image = replace(image, name=name or str(pyramid.get("name") or ""))
            if ome := described.get(place):
                image = _with_ome(image, ome)
            yield with_record(image, json.dumps(stored) if stored else None)


def _fields(group: Any) -> Any:
    attributes = group.attrs.asdict()
    return attributes.get("ome", attributes)


def _nodes(path: Path) -> Iterator[tuple[Path, Any]]:
    """The images and the loose arrays. The tables of a plate hold arrays that Zarr may not open."""
    node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Group):
        check_version(_fields(node))
    if isinstance(node, zarr.Array) or "multiscales" in _fields(node):
        yield path, node
        return
    in_plate = {"plate", "well"} & _fields(node).keys()
    for child in sorted(path.iterdir(), key=lambda child: (len(child.name), child.name)):
        if is_zarr(child) and not child.is_symlink() and not (in_plate and child.name in NO_WELLS):
            yield from _nodes(child)


def _described(path: Path) -> dict[Path, ome_xml.OmeImage]:
    """What the OME-XML of a bioformats2raw store says, by each image's group."""
    for root in itertools.takewhile(is_zarr, (path, *path.parents)):
        if (xml := root / "OME" / "METADATA.ome.xml").is_file():
            images = ome_xml.read(xml.read_bytes())
            listed = _fields(zarr.open(xml.parent, mode="r")) if is_zarr(xml.parent) else {}
            places = listed.get("series") or map(str, range(len(images)))
            return {root / place: image for place, image in zip(places, images, strict=False)}
    return {}


def _with_ome(image: Image, ome: ome_xml.OmeImage) -> Image:
    """The store's own fields come first, since its levels may not be those that the XML knew."""
    other = ome.applied(image)
    pairs = zip(other.channels, image.channels or other.channels, strict=False)
    channels = (
        replace(it, name=own.name or it.name, color=own.color or it.color) for it, own in pairs
    )
    return replace(
        image,
        spacing=image.spacing or other.spacing,
        position=image.position or other.position,
        interval=image.interval or other.interval,
        channels=tuple(channels) or image.channels,
        notes=other.notes,
    )


def _image(path: Path, pyramid: Mapping[str, Any], omero: Mapping[str, Any]) -> Image:
    level = pyramid["datasets"][0]
    if not is_zarr(path / level["path"]):
        raise damaged(f"its level {level['path']!r:.40} is missing")
    array = zarr.open_array(path / level["path"], mode="r")
    described, scale, shift, notes = coordinates_of(pyramid)
    axes = _letters([letter_of(a.get("type")) or a["name"] for a in described], array.ndim)
    image = Image(lazy_pixels(array, axes), axes, notes=notes)
    if is_zarr(path / "labels"):
        image = with_note(image, LABELS)
    if axes is None:
        return image
    unit = {axis: each.get("unit") for axis, each in zip(axes, described, strict=True)}
    steps, shifts = (dict(zip(axes, values.tolist(), strict=True)) for values in (scale, shift))
    spacing = units.valid_pixel_sizes(
        {axis: (steps[axis], unit[axis]) for axis in SPACE if axis in axes}
    )
    position = {axis: units.micrometres(shifts[axis], unit[axis]) for axis in spacing}
    timed = "T" in axes and (spacing or steps["T"] != 1)
    return replace(
        with_channels(image, list(map(_channel, omero.get("channels", ())))),
        spacing=spacing,
        position={axis: at for axis, at in position.items() if at},
        interval=units.seconds(steps["T"], unit["T"]) if timed else None,
    )


def _channel(fields: Mapping[str, Any]) -> ChannelInfo:
    colour = re.fullmatch("#?([0-9A-F]{6})", str(fields.get("color")).upper())
    return ChannelInfo(str(fields.get("label") or ""), colour[1] if colour else None)


def _letters(names: Any, ndim: int) -> str | None:
    letters = named_axes(names) or ""
    return letters if len(letters) == ndim else SPACE[-ndim:] if ndim <= 2 else None


def lazy_pixels(array: Any, axes: str | None) -> Any:
    """A Zarr array as a dask array whose chunks suit tiles. Zarr reads a lost chunk as zeros."""
    folder = array.store.root / array.path
    read = watched(array.__getitem__, *(folder / mark for mark in ZARR_MARKS))
    return lazily(read, array.shape, array.dtype, axes, array.chunks)


class Coordinates(NamedTuple):
    """Along each axis, a pixel lies at ``shift + scale * index``."""

    axes: list[Mapping[str, Any]]
    """The name of each, and perhaps its type and unit."""
    scale: Floats
    shift: Floats
    notes: tuple[str, ...]


def check_version(fields: Mapping[str, Any]) -> None:
    """Refuse a group that states a version whose fields may mean something else."""
    pyramids = fields.get("multiscales", ())
    for holder in (fields, *pyramids) if pyramids else ():
        if not KNOWN_VERSIONS.fullmatch(version := str(holder.get("version", "0.4"))):
            raise Fault.NEWER_VERSION(
                f"it is OME-Zarr {version:.40}, and this release reads 0.1 to 0.6; update "
                "napari-surelet, or convert it"
            )


def coordinates_of(pyramid: Mapping[str, Any]) -> Coordinates:
    """Those of the largest level of an entry of "multiscales"."""
    own = pyramid["datasets"][0].get("coordinateTransformations") or []
    further, left = pyramid.get("coordinateTransformations") or [], False
    axes = [{"name": it} if isinstance(it, str) else it for it in pyramid.get("axes", "tczyx")]
    if systems := {it["name"]: it["axes"] for it in pyramid.get("coordinateSystems", ())}:
        # From 0.6 on, each further transformation leads to a system of its own.
        intrinsic = _end(own[0], "output")
        axes, listed = systems[intrinsic], further
        further = [it for it in listed if _only_recalibrates(it, intrinsic, systems)][:1]
        axes, left = systems[_end(further[0], "output")] if further else axes, listed != further
    scale, shift = np.ones(len(axes)), np.zeros(len(axes))
    for step in _steps([*own, *further]):
        factor = np.array(step.get("scale", 1), np.float64)
        scale, shift = scale * factor, shift * factor + step.get("translation", 0)
    return Coordinates(axes, scale, shift, (NOT_APPLIED,) if left else ())


def _only_recalibrates(step: Mapping[str, Any], start: str, systems: Mapping[str, Any]) -> bool:
    """Whether it takes the axes of one system to those of another, each by itself."""
    names = [[it["name"] for it in systems.get(_end(step, end), ())] for end in ("input", "output")]
    along_axes = all(it.get("type") in ALONG_AXES and "path" not in it for it in _steps([step]))
    return _end(step, "input") == start and names[0] == names[1] and along_axes


def _end(step: Mapping[str, Any], end: str) -> str:
    """The name of the system on one side of a transformation. Drafts give it as plain text."""
    system = step.get(end)
    return str(system.get("name") if isinstance(system, Mapping) else system)


def _steps(transformations: Any) -> Iterator[Mapping[str, Any]]:
    for step in transformations:
        yield from _steps(step["transformations"]) if step.get("type") == "sequence" else [step]
