"""What an OME-Zarr image says of its axes and coordinates, in each version of the specification."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from napari_surelet.errors import Fault
from napari_surelet.io.image import left_out
from napari_surelet.numerics.arrays import Floats

# The drafts of a version, such as 0.6rc0 and 0.6.dev4, are laid out as it is.
KNOWN_VERSIONS = re.compile(r"0\.[1-6](\D.*)?")
ALONG_AXES = ("identity", "scale", "translation")
NOT_APPLIED = left_out(
    "The store's transformations to other coordinate systems, such as a rotation, are left out."
)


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
