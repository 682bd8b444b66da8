"""What an output records about itself, as JSON. docs/formats.md describes the format."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import version
from typing import Any

from astropy.io import fits

from napari_surelet.errors import InputError
from napari_surelet.io.image import ChannelInfo, Image
from napari_surelet.recipe import Recipe, Result

FORMAT, VERSION = "napari-surelet output", 1
SOFTWARE = f"napari-surelet {version('napari-surelet')}"


@dataclass(frozen=True, kw_only=True)
class Record:
    """How an image was restored.

    Attributes
    ----------
    software
        The package and its version.
    source
        The name of the input file, if there was one.
    settings
        The options that the command was given.
    reliable
        False if there is reason to doubt the image.
    notes
        The reasons, and anything else worth knowing.
    """

    software: str
    source: str
    settings: Mapping[str, Any]
    reliable: bool
    notes: tuple[str, ...]
    _recipe: Any = field(repr=False)

    @property
    def recipe(self) -> Recipe:
        """The recipe that was applied."""
        return Recipe.from_json(json.dumps(self._recipe))


def record_of(image: Image, result: Result, settings: Mapping[str, Any] | None = None) -> Record:
    """The record of `result`, which restores `image`."""
    return Record(
        software=SOFTWARE,
        source=image._origin.files[0].name if image._origin else "",
        settings=dict(settings or {}),
        reliable=bool(result.reliable),
        notes=result.notes,
        _recipe=json.loads(result.recipe.to_json()),
    )


def dumps(image: Image, *, header: bool = True) -> str:
    """One line of ASCII with the image's record, and the calibration that a format may lack."""
    fields: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "image": {
            "sizes": [[axis, int(size)] for axis, size in image.sizes.items()],
            "name": image.name,
            "unit": image.unit,
            "spacing": dict(image.spacing),
            "position": dict(image.position),
            "interval": image.interval,
            "channels": [asdict(channel) for channel in image.channels],
            "fits_header": image.header.tostring(padding=False)
            if header and image.header
            else None,
        },
        "restoration": None,
    }
    if record := image.record:
        fields["restoration"] = {
            "software": record.software,
            "source": record.source,
            "settings": record.settings,
            "reliable": record.reliable,
            "notes": record.notes,
            "recipe": record._recipe,
        }
    return json.dumps(fields, separators=(",", ":"), allow_nan=False, default=float)


def completed(image: Image, text: str | bytes | None) -> Image:
    """`image` with the record in `text`, and with its calibration where the file itself has none.

    A record that cannot be read costs a note, and not the pixels.
    """
    if not text:
        return image
    try:
        fields = json.loads(text)
        if fields["format"] != FORMAT:
            return image
        if fields["version"] > VERSION:
            note = "A newer release wrote this file; update napari-surelet to read its record."
            return replace(image, notes=(*image.notes, note))
        return replace(_calibrated(image, fields["image"]), record=_record(fields["restoration"]))
    except (ValueError, TypeError, KeyError, RecursionError):
        note = "The record of how this file was restored is damaged, and was ignored."
        return replace(image, notes=(*image.notes, note))


def _record(fields: Any) -> Record | None:
    if fields is None:
        return None
    if not isinstance(fields["reliable"], bool):
        raise InputError("reliable is neither true nor false")
    return Record(
        software=str(fields["software"]),
        source=str(fields["source"]),
        settings=dict(fields["settings"]),
        reliable=fields["reliable"],
        notes=tuple(map(str, fields["notes"])),
        _recipe=fields["recipe"],
    )


def _calibrated(image: Image, stored: Any) -> Image:
    """Other programs copy descriptions along, so this is used only while the shape is the same."""
    sizes = dict(stored["sizes"])
    if [n for n in sizes.values() if n > 1] != [n for n in image.data.shape if n > 1]:
        return image
    # FITS has no names for its axes. In the other formats another program may have changed them.
    axes = image.axes
    if len(sizes) == image.data.ndim and (axes is None or image.header is not None):
        axes = "".join(sizes)
    count = dict(zip(axes or "", image.data.shape, strict=False)).get("C", 1)
    unit = image.unit if image.spacing else stored["unit"]
    spacing, position = stored["spacing"], stored["position"]
    if unit != stored["unit"]:
        spacing, position = {}, {}
    header = stored["fits_header"] and fits.Header.fromstring(stored["fits_header"])
    channels = tuple(ChannelInfo(**channel) for channel in stored["channels"])
    return replace(
        image,
        axes=axes,
        name=str(stored["name"]) or image.name,
        unit=unit,
        spacing={**spacing, **image.spacing},
        position={**position, **image.position},
        interval=image.interval or stored["interval"],
        channels=channels if len(channels) == count else image.channels,
        header=header if image.header is None else image.header,
    )
