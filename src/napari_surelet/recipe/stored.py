"""Recipes as JSON. docs/stored.md describes the format."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from annotated_types import Gt, Interval, MinLen

from napari_surelet.errors import Fault, InputError, invalid
from napari_surelet.metadata.axes import checked_axes, in_zyx_order
from napari_surelet.metadata.versioned import Fields, StoredNote, VersionedFormat
from napari_surelet.noise import Defects, Noise, Normalization, scan
from napari_surelet.noise.lamp import PlaneGains
from napari_surelet.options import MOST_RESOLUTION, OPTIONS
from napari_surelet.psf.families import resolve_psf
from napari_surelet.psf.parametrization import UnknownPSF
from napari_surelet.psf.stored import psf_from_dict, psf_to_dict
from napari_surelet.psf.varying import sharpest
from napari_surelet.recipe import migrations
from napari_surelet.recipe.channel import Channel, Risk, recipe_of
from napari_surelet.recipe.parameters import ChannelRecipe
from napari_surelet.restore import method_for
from napari_surelet.restore.error_spectrum import ErrorSpectrum
from napari_surelet.series.alignment import Alignment
from napari_surelet.series.fusion import Fusion

FORMAT = VersionedFormat("recipe", [migrations.to_version_2, migrations.to_version_3])
# Room for the largest PSF that can be given as an array.
MOST_CHARACTERS = 2**29
Positive: TypeAlias = Annotated[float, Gt(0)]


@dataclass(frozen=True)
class RecipeSchema:
    axes: str
    space: str
    pixel_size: tuple[Positive, ...] | None
    boundary: str
    channels: Annotated[list[Fields], MinLen(1)]


@dataclass(frozen=True)
class NoiseSchema:
    sigma: float
    gain: float
    offset: float
    spectrum: tuple[Any, ...] = ()


@dataclass(frozen=True)
class ChannelSchema:
    """A channel also has a field for each option that is `in_recipe`."""

    reliable: bool
    notes: list[StoredNote]
    estimated: tuple[Literal["psf", "noise"], ...]
    risk: Risk
    noise: NoiseSchema
    fine_noise: Positive
    units: Normalization
    saturation: float | None
    padding: float | None
    valid: tuple[float, float] | None
    markers: tuple[float, ...]
    blank_planes: bool
    sharpest: Positive | None
    line_shift: Annotated[float, Interval(ge=-scan.LARGEST, le=scan.LARGEST)]
    strength: Annotated[float, Interval(gt=1e-20, lt=1e20)]
    darkest: float | None
    psf: Fields
    resolution: tuple[Annotated[float, Interval(ge=0, le=MOST_RESOLUTION)], ...]
    blur_left: tuple[Annotated[float, Interval(ge=0, le=MOST_RESOLUTION)], ...]
    denoise: Annotated[float, Interval(ge=0, le=1)]
    residual_share: Annotated[float, Interval(ge=0, le=1)]
    errors: ErrorSpectrum | None
    method: str
    parameters: Fields | None
    map_scale: Annotated[float, Interval(gt=0, le=1)] = 1.0
    planes: PlaneGains | None = None
    fusion: Fusion | None = None
    alignment: Alignment | None = None


def dumps(channels: Sequence[Channel], **fields: Any) -> str:
    """The text of a recipe with these fields. It is ASCII, so that any header can hold it."""
    document = FORMAT.header | fields | {"channels": list(map(_fields, channels))}
    return json.dumps(document, indent=1, allow_nan=False, default=asdict)


def loads(text: str | bytes) -> Fields:
    """The fields of the recipe that a text of any version describes."""
    stored = FORMAT.checked(RecipeSchema, FORMAT.migrated(_parsed(text)))
    axes, space, sizes = checked_axes(stored.axes), stored.space, stored.pixel_size
    if not space or space not in (in_zyx_order(axes), in_zyx_order(axes).removeprefix("Z")):
        raise FORMAT.damaged(f'has the axes "{axes}" but the space {space!r:.60}')
    if sizes is not None and len(sizes) != len(space):
        raise FORMAT.damaged(f'has {len(sizes)} values in pixel_size for the space "{space}"')
    channels = (_channel(it, f"channels[{n}]", len(space)) for n, it in enumerate(stored.channels))
    boundary = OPTIONS["boundary"].kind.check("boundary", stored.boundary)
    return vars(stored) | {"axes": axes, "boundary": boundary, "channels": tuple(channels)}


def read_text(path: Path) -> bytes:
    """The bytes of a recipe's file, of which no more are read than a recipe may have."""
    _check_length(path.stat().st_size)
    return path.read_bytes()


def _fields(channel: Channel) -> Fields:
    recipe = vars(recipe_of(channel)) | vars(channel) | vars(recipe_of(channel).defects)
    recipe |= {"notes": list(map(StoredNote.of, channel.notes)), "psf": psf_to_dict(channel.psf)}
    return {**recipe["options"], **{name: recipe[name] for name in ChannelSchema.__annotations__}}


def _channel(fields: Fields, place: str, ndim: int) -> Channel:
    kept = {name: option for name, option in OPTIONS.items() if option.in_recipe}
    options = {name: it.kind.check(name, fields.pop(name, it.default)) for name, it in kept.items()}
    stored = FORMAT.checked(ChannelSchema, fields, place)
    method, own = OPTIONS["method"].kind.check("method", stored.method), stored.parameters
    if isinstance(psf := resolve_psf(psf_from_dict(stored.psf), ndim), UnknownPSF):
        raise FORMAT.damaged(f"has a {place}.psf that is still to be estimated")
    if len(stored.resolution) != ndim:
        raise FORMAT.damaged(f"needs {ndim} values in {place}.resolution")
    if len(stored.blur_left) not in (0, ndim):
        raise FORMAT.damaged(f"needs {ndim} values in {place}.blur_left, or none")
    noise = Noise(**vars(stored.noise))
    if np.ndim(noise.spectrum) > ndim:
        raise FORMAT.damaged(f"has a {place}.noise.spectrum of more than {ndim} axes")
    if stored.planes and ndim < 3:
        raise FORMAT.damaged(f"has {place}.planes, which only a stack can have")
    if stored.alignment and {len(stored.alignment.shift), len(stored.alignment.extent)} != {ndim}:
        raise FORMAT.damaged(f"needs {ndim} values in {place}.alignment's shift and extent")
    if options["remove_haze"] and ndim < 2:
        raise FORMAT.damaged(f"has {place}.remove_haze, which a line cannot have")
    within = f"{place}.parameters"
    defects = Defects(**{name: getattr(stored, name) for name in Defects.__annotations__})
    if defects.sharpest is None:
        defects = replace(defects, sharpest=min(sharpest(psf).fwhm[-2:]))
    kind = method_for(method, ndim)
    parameters = None if own is None else FORMAT.checked(kind.Parameters, own, within)
    values: Fields = vars(stored) | {"psf": psf, "noise": noise, "defects": defects}
    values |= {"options": options, "method": method, "parameters": parameters}
    recipe = ChannelRecipe(**{name: values[name] for name in ChannelRecipe.__annotations__})
    try:
        _ = recipe.restorer
    except ValueError as error:
        raise FORMAT.damaged(f"has {within} that do not suit {method}: {error}") from error
    notes = tuple(note.message for note in stored.notes)
    return Channel(recipe, stored.risk, stored.reliable, notes, stored.estimated)


def _check_length(length: int) -> None:
    if length > MOST_CHARACTERS:
        text = f"the recipe is over the limit of {MOST_CHARACTERS >> 20} MiB; check the file"
        raise Fault.OVER_LIMIT(text)


def _parsed(text: str | bytes) -> Any:
    if not isinstance(text, str | bytes):
        raise invalid("text", text, "the text or the bytes of a recipe's file")
    _check_length(len(text))
    try:
        return json.loads(
            text.lstrip("\ufeff") if isinstance(text, str) else text,
            object_pairs_hook=_without_repeats,
        )
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise FORMAT.damaged(f"is not valid JSON ({error!s:.200})") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:
            raise FORMAT.damaged(f"gives {name!r:.60} twice")
        fields[name] = value
    return fields
