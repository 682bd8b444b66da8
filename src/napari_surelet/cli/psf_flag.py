"""``--psf``: a family with fields that the file's optics complete, a measured PSF, or beads."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from napari_surelet.cli import values
from napari_surelet.errors import InputError
from napari_surelet.estimate.beads import psf_from_beads
from napari_surelet.io import ChannelInfo, Image
from napari_surelet.io.formats import format_of
from napari_surelet.psf.families import FAMILIES, resolve_psf
from napari_surelet.psf.measured import Measured
from napari_surelet.psf.model import check_kernel_size
from napari_surelet.tiling.layout import CHANNELS, SPACE

BEADS = "beads"
# The name of a PSF that the commands saved. It has no background to look for.
SAVED = "SURELET PSF"
# Beads are found in memory: 2 GiB as float32.
MOST_BEAD_PIXELS = 2**29

Choice = Callable[[Image, int, list[str]], Any]
"""The PSF for an image's channel, by the channel's number. It may add notes to the list."""


def parse(text: str, estimating: bool) -> Choice:
    """What one ``--psf`` stands for. `estimating` makes stated optics a starting point."""
    name, _, rest = text.partition(":")
    name = name.strip().lower()
    if name == "auto" and not rest:
        return lambda *_: "auto"
    if name in FAMILIES:
        known = [parameter.name for parameter in FAMILIES[name].parameters]
        given = values.fields(f"--psf {name}", rest, known)
        family = _Family(name, given, estimating)
        # With a width, or with no use for optics, the model can be checked before any file is read.
        if given and ("fwhm" in given or "na" not in known):
            family(Image(np.zeros((1, 1)), "YX", unit=family.unit or "µm"), 0, [])
        return family
    if name == BEADS and not rest:
        return lambda image, channel, notes: _from_beads(image, channel)
    if name == BEADS:
        return _from_file(rest, _from_beads)
    path = values.place(text)[0]
    if not path.exists() and format_of(path) is None:
        resolve_psf(name, 2)
    return _from_file(text, _measured)


def file_in(text: str) -> str | None:
    """The part of one ``--psf`` that names a file."""
    name, _, rest = text.partition(":")
    name = name.strip().lower()
    return None if name in ("auto", *FAMILIES) else (rest or None) if name == BEADS else text


def for_image(choices: Sequence[Choice], image: Image, notes: list[str]) -> Any:
    """The `psf` argument: one PSF, or a list with one for each channel."""
    count = channel_count(image)
    if len(choices) not in (1, count):
        raise InputError(
            f"--psf is given {len(choices)} times but the image has {count} channel(s); "
            "give it once, or once for each"
        )
    psfs = [choices[number % len(choices)](image, number, notes) for number in range(count)]
    return psfs[0] if all(psf == psfs[0] for psf in psfs) else psfs


def channel_count(image: Image) -> int:
    """How many channels get a PSF each."""
    return math.prod(image.sizes.get(axis, 1) for axis in CHANNELS)


def channel_info(image: Image, number: int) -> ChannelInfo:
    """What the file says of a channel, by the number that the core gives it."""
    return image.channels[_place(image, number).get("C", 0)] if image.channels else ChannelInfo()


def families_text() -> str:
    """The families and their fields, for people."""
    lines = ["PSF families, for --psf FAMILY or --psf FAMILY:FIELD=VALUE,FIELD=VALUE"]
    for name, family in FAMILIES.items():
        alone = "estimated if it has no fields" if family.parametrization else "needs its optics"
        lines += ["", f"  {name} ({alone})"]
        lines += [f"    {p.name:16} {p.unit:8} {p.help}".rstrip() for p in family.parameters]
    return "\n".join(lines)


@dataclass(frozen=True)
class _Family:
    name: str
    given: dict[str, Any]
    estimating: bool

    @property
    def unit(self) -> str | None:
        """That of the pixel size which the family's optics need."""
        parameters = FAMILIES[self.name].parameters
        return next((each.unit for each in parameters if each.name == "pixel_size"), None)

    def __call__(self, image: Image, channel: int, notes: list[str]) -> Any:
        family, fields = FAMILIES[self.name], dict(self.given)
        known = {parameter.name for parameter in family.parameters}
        if "na" in known and "fwhm" not in fields:
            stated = asdict(channel_info(image, channel))
            fields = {k: v for k, v in stated.items() if k in known and v is not None} | fields
            if lacking := [key for key in ("na", "wavelength") if key not in fields]:
                return self._without(lacking, notes)
            if "Z" in image.sizes and not {"Y", "X"} <= set(image.sizes):
                raise InputError(
                    f"its planes are along Z, and --psf {self.name} has the optics of a focal "
                    "plane or a stack; pass --psf gaussian or anisotropic"
                )
            if "pinhole" in known - set(fields):
                notes.append("The file does not state the pinhole, so 1 Airy unit was assumed.")
            fields = {"refine": self.estimating} | fields
        if not fields and family.parametrization:
            return self.name
        if lacking := [p.name for p in family.parameters if p.required and p.name not in fields]:
            raise InputError(f"--psf {self.name} lacks {lacking[0]}; add it, or give no fields")
        physical = "wavelength" in fields and "pixel_size" not in fields
        if physical and image.spacing and image.unit != self.unit:
            raise InputError(
                f"--psf {self.name} needs pixels in {self.unit} but the file has them in "
                f"{image.unit}; add pixel_size= to it, or choose another family"
            )
        return family.model(**fields)

    def _without(self, lacking: list[str], notes: list[str]) -> str:
        words = " or ".join(lacking)
        if self.given or FAMILIES[self.name].parametrization is None:
            example = {"na": 1.4, "wavelength": 0.52}
            given = ",".join(f"{key}={example[key]}" for key in lacking)
            raise InputError(
                f"the file does not state {words}; pass it, as in --psf {self.name}:{given}"
            )
        notes.append(f"The file does not state {words}, so the PSF was estimated from the image.")
        return self.name


def _from_file(text: str, make: Callable[[Image, int], Measured]) -> Choice:
    source = values.image("--psf", text)
    with values.blaming("--psf", text):
        if source.axes is None and source.data.ndim == len(SPACE):
            source = replace(source, axes=SPACE)
        if source.sizes.get("T", 1) > 1 and make is _measured:
            raise InputError("its planes are time points; save it as a stack along Z")
        psfs = [make(source, number) for number in range(channel_count(source))]
    return partial(_picked, psfs, source.unit)


def _picked(
    psfs: list[Measured], unit: str, image: Image, channel: int, notes: list[str]
) -> Measured:
    if len(psfs) not in (1, channel_count(image)):
        raise InputError(
            f"the PSF's file has {len(psfs)} channels and the image has {channel_count(image)}; "
            "pass a file with one, or with as many"
        )
    psf = psfs[channel % len(psfs)]
    if psf.pixel_size and image.spacing and unit != image.unit:
        raise InputError(f"the PSF's pixels are in {unit} and the image's in {image.unit}")
    return psf


def _measured(image: Image, channel: int) -> Measured:
    pixels, pixel_size = _stack(image, channel)
    check_kernel_size(pixels.shape)
    return Measured(np.asarray(pixels), pixel_size, background=0 if image.name == SAVED else None)


def _from_beads(image: Image, channel: int) -> Measured:
    pixels, pixel_size = _stack(image, channel)
    if pixels.size > MOST_BEAD_PIXELS:
        raise InputError(f"beads are sought in at most {MOST_BEAD_PIXELS:,} pixels; crop the image")
    return psf_from_beads(np.asarray(pixels), pixel_size=pixel_size)


def _stack(image: Image, channel: int) -> tuple[Any, tuple[float, ...] | None]:
    """A channel's first plane or stack in ZYX order, and the size of its pixels."""
    sizes, place = image.sizes, _place(image, channel)
    own = [axis for axis in sizes if axis in SPACE and sizes[axis] > 1]
    pixels = image.data[tuple(slice(None) if a in own else place.get(a, 0) for a in sizes)]
    space = [axis for axis in SPACE if axis in own]
    known = set(space) <= set(image.spacing)
    pixel_size = tuple(image.spacing[axis] for axis in space) if known and space else None
    return pixels.transpose([own.index(axis) for axis in space]), pixel_size


def _place(image: Image, number: int) -> dict[str, int]:
    sizes = {axis: size for axis, size in image.sizes.items() if axis in CHANNELS}
    return dict(zip(sizes, map(int, np.unravel_index(number, tuple(sizes.values()))), strict=True))
