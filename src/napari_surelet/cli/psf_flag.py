"""``--psf``: a family with any of its fields, a file with a measured PSF, or beads."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from napari_surelet.beads import psf_from_beads
from napari_surelet.cli import values
from napari_surelet.errors import Fault
from napari_surelet.inputs.models import check_suits, plane_or_stack
from napari_surelet.inputs.optics import FamilyFields, psf_from_fields
from napari_surelet.inputs.stated import stated_axes
from napari_surelet.io import Image
from napari_surelet.io.formats import format_of
from napari_surelet.io.image import are_opposed
from napari_surelet.io.reading import SAVED_PSF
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

Measurement = Callable[[Image, int], Measured]
"""Gives the PSF for an image's channel, by the channel's number."""


def parse(text: str) -> str | FamilyFields | Measurement:
    """What one ``--psf`` stands for."""
    name, rest = _split(text)
    if name == "auto" and not rest:
        return name
    if name in FAMILIES:
        known = FAMILIES[name].parameters
        given = values.fields(f"--psf {name}", rest, known)
        # A model that takes nothing from the file can be checked before any file is read.
        if "fwhm" in given or not FAMILIES[name].is_microscope:
            unit = known["pixel_size"].unit if "pixel_size" in known else None
            psf_from_fields(name, given, {}, unit, False)
        return FamilyFields(name, given)
    if name == BEADS:
        return _from_file(rest, _from_beads) if rest else _from_beads
    path = values.file_and_series(text)[0]
    if not path.exists() and format_of(path) is None:
        resolve_psf(name, 2)  # Raises the error that lists the families.
    return _from_file(text, _measured)


def file_in(text: str) -> str | None:
    """The part of one ``--psf`` that names a file."""
    name, rest = _split(text)
    if name == BEADS:
        return rest or None
    return None if name in ("auto", *FAMILIES) else text


def for_image(choices: Sequence[Any], image: Image) -> Any:
    """The `psf` argument: one PSF, or a list with one for each channel."""
    count = _channel_count(image)
    if len(choices) not in (1, count):
        raise Fault.MISMATCH(
            f"--psf is given {len(choices)} times but the image has {count} channel(s); "
            "give it once, or once for each"
        )
    chosen = (choices[number % len(choices)] for number in range(count))
    psfs = [it(image, number) if callable(it) else it for number, it in enumerate(chosen)]
    return psfs[0] if all(psf == psfs[0] for psf in psfs) else psfs


def families_text() -> str:
    """The families and their fields, for people."""
    lines = ["PSF families, for --psf FAMILY or --psf FAMILY:FIELD=VALUE,FIELD=VALUE"]
    lines.append("A family without any field is estimated from the image.")
    for name, family in FAMILIES.items():
        lines += ["", f"  {name}"]
        fields = family.parameters.values()
        lines += [f"    {it.name:16} {it.unit:8} {it.help}" for it in fields]
    return "\n".join(lines)


def _split(text: str) -> tuple[str, str]:
    name, _, rest = text.partition(":")
    return name.strip().lower(), rest


def _from_file(text: str, measure: Measurement) -> Measurement:
    source = values.image("--psf", text)
    may_be_channels = not stated_axes(source) and source.data.ndim == len(SPACE)

    @cache
    def psfs(axes: str | None, flipped: bool) -> list[Measured]:
        with values.naming_flag("--psf", text):
            own = replace(source, axes=axes)
            if own.sizes.get("T", 1) > 1 and measure is _measured:
                raise Fault.MISMATCH("its planes are time points; save it as a stack along Z")
            if flipped:
                own = replace(own, data=np.flip(own.data, own.named_axes().index("Y")))
            return [measure(own, number) for number in range(_channel_count(own))]

    def for_channel(image: Image, channel: int) -> Measured:
        axes, count = stated_axes(source), _channel_count(image)
        if may_be_channels:
            axes = "CYX" if len(restored_axes(image.sizes)) == 2 and count > 1 else SPACE
        measured = psfs(axes, are_opposed(source, image))
        check_suits((len(measured), count), (_unit(source), _unit(image)))
        return measured[channel % len(measured)]

    if not may_be_channels:
        psfs(source.axes, False)  # Checks the file before any input is read.
    return for_channel


def _measured(image: Image, channel: int) -> Measured:
    check_kernel_size(tuple(image.sizes[axis] for axis in spatial_axes(image.sizes)))
    return Measured(*_pixels(image, channel), background=0 if image.name == SAVED_PSF else None)


def _from_beads(image: Image, channel: int) -> Measured:
    pixels, pixel_size = _pixels(image, channel)
    return psf_from_beads(pixels, pixel_size=pixel_size)


def _pixels(image: Image, channel: int) -> tuple[Any, list[float] | None]:
    """A channel's first plane or stack, and the size of its pixels."""
    space = in_zyx_order(axis for axis, size in image.sizes.items() if size > 1)
    pixels = plane_or_stack(
        image.data, image.named_axes(), space, channel_places(image.sizes)[channel]
    )
    calibrated = space and set(space) <= set(image.spacing)
    return pixels, [image.spacing[axis] for axis in space] if calibrated else None


def _channel_count(image: Image) -> int:
    return len(channel_places(image.sizes))


def _unit(image: Image) -> str | None:
    return image.unit if image.spacing else None
