"""``--psf``: a family with fields that the file's optics complete, a measured PSF, or beads."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cache, partial
from typing import Any

import numpy as np

from napari_surelet.cli import values
from napari_surelet.errors import Fault
from napari_surelet.estimate.beads import psf_from_beads
from napari_surelet.inputs.optics import auto_psf, psf_from_fields
from napari_surelet.inputs.psf_images import check_suits, plane_or_stack
from napari_surelet.io import ChannelInfo, Image
from napari_surelet.io.formats import format_of
from napari_surelet.io.image import are_opposed, stated_axes
from napari_surelet.io.own_outputs import SAVED_PSF
from napari_surelet.metadata.axes import (
    SPACE,
    channel_places,
    in_zyx_order,
    restored_axes,
    spatial_axes,
)
from napari_surelet.psf.families import FAMILIES, resolve_psf
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import check_kernel_size

BEADS = "beads"

Choice = Callable[[Image, int, list[str]], Any]
"""The PSF for an image's channel, by the channel's number. It may add notes to the list."""


def parse(text: str, estimating: bool) -> Choice:
    """What one ``--psf`` stands for. `estimating` makes stated optics a starting point."""
    name, _, rest = text.partition(":")
    name = name.strip().lower()
    if name == "auto" and not rest:
        return auto
    if name in FAMILIES:
        known = FAMILIES[name].parameters
        given = values.fields(f"--psf {name}", rest, known)
        # A model that takes nothing from the file can be checked before any file is read.
        if "fwhm" in given or not FAMILIES[name].is_microscope:
            unit = known["pixel_size"].unit if "pixel_size" in known else None
            psf_from_fields(name, given, {}, unit, estimating)
        return partial(_from_fields, name, given, estimating)
    if name == BEADS and not rest:
        return lambda image, channel, notes: _from_beads(image, channel)
    if name == BEADS:
        return _from_file(rest, _from_beads)
    path = values.place(text)[0]
    if not path.exists() and format_of(path) is None:
        resolve_psf(name, 2)
    return _from_file(text, _measured)


def auto(image: Image, channel: int, _: list[str]) -> Any:
    """``"auto"``, with any optics that the file states."""
    return auto_psf(asdict(channel_info(image, channel)), _unit(image))


def file_in(text: str) -> str | None:
    """The part of one ``--psf`` that names a file."""
    name, _, rest = text.partition(":")
    name = name.strip().lower()
    return None if name in ("auto", *FAMILIES) else (rest or None) if name == BEADS else text


def for_image(choices: Sequence[Choice], image: Image, notes: list[str]) -> Any:
    """The `psf` argument: one PSF, or a list with one for each channel."""
    count = channel_count(image)
    if len(choices) not in (1, count):
        raise Fault.MISMATCH(
            f"--psf is given {len(choices)} times but the image has {count} channel(s); "
            "give it once, or once for each"
        )
    psfs = [choices[number % len(choices)](image, number, notes) for number in range(count)]
    return psfs[0] if all(psf == psfs[0] for psf in psfs) else psfs


def channel_count(image: Image) -> int:
    """How many channels get a PSF each."""
    return len(channel_places(image.sizes))


def channel_info(image: Image, number: int) -> ChannelInfo:
    """What the file says of a channel, by the number that the core gives it."""
    place = channel_places(image.sizes)[number]
    return image.channels[place.get("C", 0)] if image.channels else ChannelInfo()


def families_text() -> str:
    """The families and their fields, for people."""
    lines = ["PSF families, for --psf FAMILY or --psf FAMILY:FIELD=VALUE,FIELD=VALUE"]
    for name, family in FAMILIES.items():
        alone = "estimated if it has no fields" if family.parametrization else "needs its optics"
        lines += ["", f"  {name} ({alone})"]
        fields = family.parameters.values()
        lines += [f"    {it.name:16} {it.unit:8} {it.help}" for it in fields]
    return "\n".join(lines)


def _from_fields(
    name: str, given: dict[str, Any], refine: bool, image: Image, channel: int, notes: list[str]
) -> Any:
    optics = asdict(channel_info(image, channel))
    psf, assumed = psf_from_fields(name, given, optics, _unit(image), refine)
    notes += assumed
    return psf


def _from_file(text: str, make: Callable[[Image, int], Measured]) -> Choice:
    source = values.image("--psf", text)

    @cache
    def psfs(axes: str | None, flipped: bool) -> list[Measured]:
        with values.blaming("--psf", text):
            own = replace(source, axes=axes)
            if own.sizes.get("T", 1) > 1 and make is _measured:
                raise Fault.MISMATCH("its planes are time points; save it as a stack along Z")
            if flipped:
                own = replace(own, data=np.flip(own.data, own.named_axes().index("Y")))
            return [make(own, number) for number in range(channel_count(own))]

    def picked(image: Image, channel: int, _: Any) -> Measured:
        axes = stated_axes(source)
        if axes is None and source.data.ndim == len(SPACE):
            colours = len(restored_axes(image.sizes)) == 2 and channel_count(image) > 1
            axes = "CYX" if colours else SPACE
        found = psfs(axes, are_opposed(source, image))
        check_suits((len(found), channel_count(image)), (_unit(source), _unit(image)))
        return found[channel % len(found)]

    # A file that leaves no doubt about its axes is checked before any input is read.
    if stated_axes(source) or source.data.ndim != len(SPACE):
        psfs(source.axes, False)
    return picked


def _measured(image: Image, channel: int) -> Measured:
    check_kernel_size(tuple(image.sizes[axis] for axis in spatial_axes(image.sizes)))
    return Measured(*_pixels(image, channel), background=0 if image.name == SAVED_PSF else None)


def _from_beads(image: Image, channel: int) -> Measured:
    pixels, pixel_size = _pixels(image, channel)
    return psf_from_beads(pixels, pixel_size=pixel_size)


def _pixels(image: Image, channel: int) -> tuple[Any, list[float] | None]:
    """A channel's first plane or stack, and the size of its pixels."""
    space = in_zyx_order(axis for axis, size in image.sizes.items() if size > 1)
    place, known = channel_places(image.sizes)[channel], space and set(space) <= set(image.spacing)
    pixels = plane_or_stack(image.data, image.named_axes(), space, place)
    return pixels, [image.spacing[axis] for axis in space] if known else None


def _unit(image: Image) -> str | None:
    return image.unit if image.spacing else None
