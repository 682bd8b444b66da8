"""What an ImageJ TIFF says of its calibration, its channels and its optics."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_surelet.errors import Fault, message
from napari_surelet.io.damage import damaged
from napari_surelet.io.image import Image, left_out, with_note
from napari_surelet.io.record import with_record
from napari_surelet.io.values import ValueScale, hexadecimal
from napari_surelet.metadata import optics, units
from napari_surelet.metadata.optics import ChannelInfo

RECORD_KEY = "napari-surelet = "
# ImageJ's number for the calibration c0 + c1 * value.
STRAIGHT_LINE = 0
# The most channels that ImageJ shows together. More are seldom dyes, and may be a spectrum.
COMPOSITE = 7
MISLABELLED = (
    "The file has {count} channels and a Z step but no Z axis, like a stack that was saved "
    "wrongly; pass {axes}: {stack} if it is one, or else {stated}"
)
CURVED = left_out(
    "ImageJ's calibration of the values is not a straight line, so the stored values are used."
)
LEICA = r".*ATL\w+SettingDefinition\|"
# In Bio-Formats' Info, the keys of Zeiss, Leica, Nikon and Olympus.
KEYS = {
    "na": rf"Information\|.*\|LensNA|{LEICA}NumericalAperture|Numerical Aperture|dObjectiveNA"
    "|- Objective Lens na",
    "index": rf"Information\|Image\|(\w+\|)?RefractiveIndex|{LEICA}RefractionIndex|Refractive Index"
    "|- Objective Lens refractive index",
    "medium": rf"Information\|.*\|(Medium|Immersion)|{LEICA}Immersion|objectiveLens immersion",
    "sample_index": f"{LEICA}MountingMediumRefractionIndex",
    "mode": r"Information\|Image\|Channel\|AcquisitionMode|.*\|DataSourceTypeName|Modality",
    "sted": f"{LEICA}IsSTEDActive",
    "wavelength": r"Information\|Image\|Channel\|EmissionWavelength",
    "excitation": r"Information\|Image\|Channel\|ExcitationWavelength",
    "pinhole": rf"Information\|Image\|Channel\|PinholeSizeAiry|{LEICA}PinholeAiry",
}
LIGHTS = ("wavelength", "excitation")


def check_whole(tiff: Any) -> None:
    """Refuse a file with fewer planes than its description counts."""
    promised = tiff.imagej_metadata.get("images", 1)
    held = sum(series.size // series.keyframe.size for series in tiff.series)
    if isinstance(promised, int) and held < promised // tiff.pages.first.samplesperpixel:
        raise damaged(f"it holds {held} of {promised} planes")


def calibrated(image: Image, fields: Mapping[str, Any], sides: Mapping[str, float]) -> Image:
    """`image` with what ImageJ's description says. `sides` are those of a pixel, in its unit."""
    unit = {axis: fields.get(f"{axis.lower()}unit", fields.get("unit")) for axis in "ZYX"}
    stated = {"Z": fields.get("spacing"), **sides}
    spacing = units.valid_pixel_sizes({axis: (side, unit[axis]) for axis, side in stated.items()})
    origins = {axis: units.number(fields.get(f"{axis.lower()}origin")) for axis in spacing}
    image = replace(
        _true_values(image, fields),
        spacing=spacing,
        position={axis: -at * spacing[axis] for axis, at in origins.items() if at},
        interval=units.seconds(fields.get("finterval"), fields.get("tunit", "s")),
        channels=_channels(fields, image.sizes.get("C", 1)) if image.axes else (),
    )
    sizes = image.sizes if image.axes else {}
    if "Z" in spacing.keys() - sizes and sizes.get("C", 1) > COMPOSITE:
        letters = {"stated": image.axes, "stack": "".join(sizes).replace("C", "Z")}
        note = message(Fault.AMBIGUOUS_AXES, MISLABELLED, count=sizes["C"], **letters)
        image = replace(image, axes=None, channels=(), notes=(*image.notes, note))
    found = re.search(f"^{RECORD_KEY}(.*)$", str(fields.get("Info", "")), re.MULTILINE)
    return with_record(image, found[1] if found else None)


def _true_values(image: Image, fields: Mapping[str, Any]) -> Image:
    """ImageJ calibrates the values of integers only."""
    zero, step = (units.number(fields.get(key)) for key in ("c0", "c1"))
    if "cf" not in fields or image.data.dtype.kind == "f":
        return image
    if fields["cf"] != STRAIGHT_LINE or zero is None or not step:
        return with_note(image, CURVED)
    return ValueScale(zero + step * unsigned_shift(image.data.dtype), step).applied(image)


def unsigned_shift(dtype: np.dtype[Any]) -> int:
    """ImageJ makes signed numbers unsigned before it calibrates them."""
    return 2**15 if dtype == np.int16 else 0


def _channels(fields: Mapping[str, Any], count: int) -> tuple[ChannelInfo, ...]:
    labels, tables = fields.get("Labels"), fields.get("LUTs")
    names = [""] * count
    # Labels belong to planes. They name the channels only if every stack repeats them.
    if count > 1 and isinstance(labels, list) and labels == labels[:count] * (len(labels) // count):
        names = [str(text).partition("\n")[0] for text in labels[:count]] or names
    colours: list[str | None] = [None] * count
    if isinstance(tables, list) and len(tables) == count:
        colours = [hexadecimal(*table[:, -1]) for table in tables]
    channels = _with_optics(list(map(ChannelInfo, names, colours)), str(fields.get("Info", "")))
    return channels if set(channels) != {ChannelInfo()} else ()


def _with_optics(channels: Sequence[ChannelInfo], info: str) -> tuple[ChannelInfo, ...]:
    """The channels with what `info` says of each for certain.

    ImageJ keeps the whole Info when channels are split. So values that differ are taken only if
    there is one for each channel, and a single wavelength is never taken to hold for all.
    """
    lines = [line.partition(" = ") for line in info.splitlines()]
    pairs = sorted(((key.strip(), value.strip()) for key, _, value in lines), key=_number)
    keys = {name: re.compile(rf"({key})( #\d+)?") for name, key in KEYS.items()}
    listed = {name: [it for key, it in pairs if keys[name].fullmatch(key)] for name in KEYS}

    def stated(name: str, number: int) -> str | None:
        if name in (*LIGHTS, "pinhole", "mode") and len(listed[name]) == len(channels):
            return listed[name][number]
        return listed[name][0] if len(set(listed[name])) == 1 and name not in LIGHTS else None

    def described(number: int, channel: ChannelInfo) -> ChannelInfo:
        values = {name: stated(name, number) for name in KEYS}
        return replace(
            channel,
            na=(na := units.positive(values["na"])),
            wavelength=units.positive(values["wavelength"], 1e-3),
            excitation=units.positive(values["excitation"], 1e-3),
            immersion_index=optics.immersion_index(na, values["index"], values["medium"]),
            sample_index=optics.immersion_index(None, values["sample_index"]),
            pinhole=units.positive(values["pinhole"]),
            mode="sted" if "1" in listed["sted"] else optics.mode(values["mode"]),
        )

    return tuple(described(*each) for each in enumerate(channels))


def _number(pair: tuple[str, str]) -> int:
    found = re.search(r"#(\d{1,9})$", pair[0])
    return int(found[1]) if found else 0
