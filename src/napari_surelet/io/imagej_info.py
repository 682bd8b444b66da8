"""The optics in the Info of an ImageJ TIFF, where Bio-Formats lists the maker's own metadata."""

import re
from collections.abc import Sequence
from dataclasses import replace

from napari_surelet.io import optics
from napari_surelet.io.image import ChannelInfo
from napari_surelet.metadata import units

LEICA = r".*ATL\w+SettingDefinition\|"
# The keys of Zeiss, Leica, Nikon and Olympus, which may end in a number such as "#2".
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


def with_optics(channels: Sequence[ChannelInfo], info: str) -> tuple[ChannelInfo, ...]:
    """The channels with what `info` says of each for certain.

    The Info outlives the splitting of channels. So values that differ are taken only if there is
    one for each channel, and a wavelength is never taken to hold for all.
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
        own = {name: stated(name, number) for name in KEYS}
        return replace(
            channel,
            na=(na := units.positive(own["na"])),
            wavelength=units.positive(own["wavelength"], 1e-3),
            excitation=units.positive(own["excitation"], 1e-3),
            immersion_index=optics.immersion_index(na, own["index"], own["medium"]),
            sample_index=optics.immersion_index(None, own["sample_index"]),
            pinhole=units.positive(own["pinhole"]),
            mode="sted" if "1" in listed["sted"] else optics.mode(own["mode"]),
        )

    return tuple(described(*each) for each in enumerate(channels))


def _number(pair: tuple[str, str]) -> int:
    found = re.search(r"#(\d{1,9})$", pair[0])
    return int(found[1]) if found else 0
