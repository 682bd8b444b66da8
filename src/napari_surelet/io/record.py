"""An output's record and calibration as JSON. docs/stored.md describes the format."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from importlib.metadata import version
from typing import Any

from napari_surelet.errors import Fault, InputError, Message
from napari_surelet.inputs.stated import notes_once_axes_are_known
from napari_surelet.io.image import Image, Record, with_note
from napari_surelet.io.values import ValueScale
from napari_surelet.metadata.fingerprints import Stamp, digest
from napari_surelet.metadata.frames import FrameSummary
from napari_surelet.metadata.optics import ChannelInfo
from napari_surelet.metadata.versioned import Fields, StoredNote, VersionedFormat
from napari_surelet.recipe import Result
from napari_surelet.recipe.channel import gathered

SOFTWARE = f"napari-surelet {version('napari-surelet')}"
NEWER = "A newer release wrote this file; update napari-surelet to read its record."
DAMAGED = "The record of how this file was restored is damaged, and was ignored."


def _to_version_2(fields: Fields) -> Fields:
    """Each note has a code. Version 1 had no digest of the input, and no scale of the values."""
    fields = fields | {"image": dict(fields["image"], scale=asdict(ValueScale()))}
    if (old := fields["restoration"]) is None:
        return fields
    notes = [{"text": text} for text in old["notes"]]
    return fields | {"restoration": dict(old, notes=notes, source_digest="")}


def _to_version_3(fields: Fields) -> Fields:
    """An image lists the frames that it was combined from."""
    return fields | {"image": dict(fields["image"], frames=[])}


FORMAT = VersionedFormat("output", [_to_version_2, _to_version_3])


@dataclass(frozen=True)
class ImageSchema:
    sizes: list[tuple[str, int]]
    name: str
    unit: str
    spacing: Mapping[str, float]
    position: Mapping[str, float]
    interval: float | None
    channels: tuple[ChannelInfo, ...]
    fits_header: str | None
    scale: ValueScale
    frames: tuple[FrameSummary, ...]


@dataclass(frozen=True)
class RestorationSchema:
    """The recipe has a version of its own, and is checked when it is asked for."""

    software: str
    source: str
    source_digest: str
    settings: Mapping[str, Any]
    reliable: bool
    notes: list[StoredNote]
    recipe: Any


@dataclass(frozen=True)
class OutputSchema:
    image: ImageSchema
    restoration: RestorationSchema | None


@dataclass(frozen=True)
class Provenance:
    """The flags of a command, and the files of its input as they were when it opened them."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    stamps: tuple[Stamp, ...] = ()

    @cached_property
    def _digest(self) -> str:
        return digest(self.stamps)

    def source_digest(self, image: Image) -> str:
        """For one of the input's images."""
        return f"{self._digest}[{image._origin.series}]" if self.stamps else ""

    def matches(self, image: Image, record: Record) -> bool:
        """Whether a record is that of this image under these flags."""
        return (record.settings, record.source_digest) == (self.settings, self.source_digest(image))


def record_of(image: Image, result: Result, provenance: Provenance) -> Record:
    """The record of `result`, which restores `image`."""
    source = image._origin.files[0].name if image._origin.files else ""
    used = sum(not frame.left_out for frame in image.frames)
    return Record(
        software=SOFTWARE,
        source=f"{used} combined frames" if used else source,
        source_digest=provenance.source_digest(image),
        settings=dict(provenance.settings),
        reliable=bool(result.reliable),
        notes=gathered(result.channels),
        _recipe=json.loads(result.recipe.to_json()),
    )


def record_text(image: Image, *, header: bool = True, scale: ValueScale | None = None) -> str:
    """One line of ASCII with the image's record, and the calibration that a format may lack."""
    described = ImageSchema(
        sizes=[(axis, int(size)) for axis, size in image.sizes.items()],
        name=image.name,
        unit=image.unit,
        spacing=dict(image.spacing),
        position=dict(image.position),
        interval=image.interval,
        channels=image.channels,
        fits_header=image.header.tostring(padding=False) if header and image.header else None,
        scale=scale or ValueScale(),
        frames=image.frames,
    )
    restoration = None
    if record := image.record:
        notes = list(map(StoredNote.of, record.notes))
        fields: dict[str, Any] = vars(record) | {"notes": notes, "settings": dict(record.settings)}
        restoration = RestorationSchema(recipe=fields.pop("_recipe"), **fields)
    document = FORMAT.header | asdict(OutputSchema(described, restoration))
    return json.dumps(document, separators=(",", ":"), allow_nan=False, default=float)


def with_record(image: Image, text: str | bytes | None) -> Image:
    """`image` with the record in `text`, and with its calibration where the file itself has none.

    If the record cannot be read, the image is returned with a note.
    """
    if not text:
        return image
    try:
        stored, record = FORMAT.checked(OutputSchema, FORMAT.migrated(json.loads(text))), None
        if stored.restoration:
            fields = dict(vars(stored.restoration))
            fields["notes"] = tuple(note.message for note in fields["notes"])
            record = Record(_recipe=fields.pop("recipe"), **fields)
        return replace(_calibrated(image, stored.image), record=record)
    except (ValueError, RecursionError) as error:
        code = error._message.code if isinstance(error, InputError) else Fault.DAMAGED.value
        if code == Fault.UNKNOWN_FORMAT:
            return image
        note = Message(NEWER if code == Fault.NEWER_VERSION else DAMAGED, code)
        return with_note(image, note)


def _calibrated(image: Image, stored: ImageSchema) -> Image:
    """Other programs copy descriptions along, so this is used only while the shape is the same."""
    sizes = dict(stored.sizes)
    if [n for n in sizes.values() if n > 1] != [n for n in image.shape if n > 1]:
        return image
    # FITS has no names for its axes. In the other formats another program may have changed them.
    axes = image.axes
    if len(sizes) == image.data.ndim and (axes is None or image.header is not None):
        axes = "".join(sizes)
    count = dict(zip(axes or "", image.shape, strict=False)).get("C", 1)
    unit = image.unit if image.spacing else stored.unit
    spacing, position = stored.spacing, stored.position
    if unit != stored.unit:
        spacing, position = {}, {}
    header = image.header
    if header is None and stored.fits_header:
        from astropy.io import fits

        header = fits.Header.fromstring(stored.fits_header)
    return replace(
        stored.scale.applied(image) if image.data.dtype.kind != "f" else image,
        axes=axes,
        name=stored.name or image.name,
        unit=unit,
        spacing={**spacing, **image.spacing},
        position={**position, **image.position},
        interval=image.interval or stored.interval,
        channels=stored.channels if len(stored.channels) == count else image.channels,
        header=header,
        frames=stored.frames,
        notes=notes_once_axes_are_known(image),
    )
