"""Reading Leica LIF."""

from functools import partial
from pathlib import Path
from typing import Any

import liffile
from numpy.typing import NDArray

from napari_surelet.io.damage import damaged
from napari_surelet.io.image import Image, left_out, with_note
from napari_surelet.io.lazy import Reader, SharedFile
from napari_surelet.io.series import from_frames, split_series
from napari_surelet.metadata import optics, units
from napari_surelet.metadata.optics import ChannelInfo
from napari_surelet.numerics.arrays import Region, Shape

ACTIVE, TRANSMITTED = ".//Detector[@IsActive='1']", "TLD"
COLOURS = {
    "Red": "FF0000",
    "Green": "00FF00",
    "Blue": "0000FF",
    "Cyan": "00FFFF",
    "Magenta": "FF00FF",
    "Yellow": "FFFF00",
    "Gray": "FFFFFF",
}


def read(path: Path) -> list[Image]:
    """An image for each series and each tile of a mosaic."""
    handle, images = SharedFile(partial(liffile.LifFile, path)), list[Image]()
    with handle.held() as file:
        for number, series in enumerate(file.images):
            if not series.is_flim:
                images += _images(series, partial(_read_frames, handle, number), path)
        lifetimes = sum(series.is_flim for series in file.images)
    note = left_out(f"{lifetimes} series of raw lifetime data are left out.")
    return [with_note(image, note) for image in images] if lifetimes else images


def _images(series: Any, frames: Reader, path: Path) -> list[Image]:
    block = series.memory_block
    if block.size < series.nbytes or block.offset + block.size > path.stat().st_size:
        raise damaged(f"it is too short for the series {series.name!r:.60}")
    steps = {
        a: abs(at[1] - at[0]) for a, at in series.coords.items() if a in "TZYX" and len(at) > 1
    }
    # A scan through wavelengths is restored as channels are.
    spectral = {} if "C" in series.sizes else {"λ": "C"}
    sizes = {spectral.get(axis, axis): size for axis, size in series.sizes.items()}
    grain = [n if axis in series.frames.frame_dims else 1 for axis, n in series.sizes.items()]
    calibration: dict[str, Any] = {
        "spacing": units.valid_pixel_sizes({axis: (steps.get(axis), "m") for axis in "ZYX"}),
        "interval": units.positive(steps.get("T")),
        "channels": _channels(series.xml_element, sizes.get("C", 1)),
    }
    parts = split_series(frames, [path], sizes, series.dtype, grain, series.name, **calibration)
    return [image for _, image in parts]


def _channels(root: Any, count: int) -> tuple[ChannelInfo, ...]:
    """A channel's wavelength is the middle of its detector's band, in a scan of one pass."""
    setting = root.find("./Data/Image/Attachment[@Name='HardwareSetting']/*[@NumericalAperture]")
    fields = {} if setting is None else setting.attrib
    bands, passes = [], root.findall("./Data/Image//LDM_Block_Sequential_List/*")
    if setting is not None and root.find("./Data/Image//LDM_Block_Sequential") is None:
        active = {each.get("Channel") for each in setting.iterfind(ACTIVE)}
        bands = [b.attrib for b in setting.iterfind(".//MultiBand") if b.get("Channel") in active]
    bands = bands if len(bands) == count else [{}] * count
    tables = [each.get("LUTName") for each in root.iterfind("./Data/Image//ChannelDescription")]
    tables = tables if len(tables) == count else [""] * count
    modes = _modes(passes or [setting], count) if setting is not None else [None] * count
    return tuple(_channel(fields, *each) for each in zip(bands, tables, modes, strict=True))


def _modes(passes: list[Any], count: int) -> list[str | None]:
    """Each active detector of each pass makes a channel. STED may be on in only some passes."""

    def mode_of(setting: Any) -> str | None:
        return "sted" if setting.get("IsSTEDActive") == "1" else optics.mode(setting.tag)

    modes = [
        "brightfield" if detector.get("ScanType") == TRANSMITTED else mode_of(setting)
        for setting in passes
        for detector in setting.iterfind(ACTIVE)
    ]
    if len(modes) == count:
        return modes
    return ["sted" if "sted" in map(mode_of, passes) else mode_of(passes[0])] * count


def _channel(
    fields: dict[str, str], band: dict[str, str], table: str, mode: str | None
) -> ChannelInfo:
    na = units.positive(fields.get("NumericalAperture"))
    wavelength = optics.band_centre(band.get("LeftWorld"), band.get("RightWorld"))
    pinhole = fields.get("PinholeAiry"), fields.get("EmissionWavelengthForPinholeAiryCalculation")
    media = fields.get("RefractionIndex"), fields.get("Immersion")
    return ChannelInfo(
        name=band.get("DyeName", "").removeprefix("Leica/"),
        color=COLOURS.get(table),
        na=na,
        wavelength=wavelength,
        immersion_index=optics.immersion_index(na, *media),
        pinhole=optics.at_wavelength(*pinhole, wavelength),
        sample_index=optics.immersion_index(None, fields.get("MountingMediumRefractionIndex")),
        mode=mode,
    )


def _read_frames(handle: SharedFile, number: int, region: Region) -> NDArray[Any]:
    with handle.held() as file:
        series = file.images[number]

        def frame(index: Shape) -> Any:
            return series.frame(**dict(zip(series.dims, index, strict=False)))

        return from_frames(frame, region, len(region) - len(series.frames.frame_dims), series.dtype)
