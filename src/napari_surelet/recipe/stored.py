"""Recipes as JSON. docs/recipes.md describes the format."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from napari_surelet.errors import InputError
from napari_surelet.noise import Defects, Noise, Normalization
from napari_surelet.psf.families import resolve_psf
from napari_surelet.psf.stored import psf_from_dict, psf_to_dict
from napari_surelet.recipe.channel import Channel, Risk
from napari_surelet.recipe.treatment import Treatment
from napari_surelet.restore import METHODS
from napari_surelet.restore.let.refined import Refined
from napari_surelet.tiling import BOUNDARIES
from napari_surelet.tiling.layout import SPACE, checked_axes

if TYPE_CHECKING:
    from napari_surelet.recipe.recipe import Recipe

FORMAT, VERSION = "napari-surelet recipe", 1
# Room for the largest PSF that can be given as an array.
MOST_CHARACTERS = 2**29
MOST_LEVELS = 6

T = TypeVar("T")


def dumps(recipe: "Recipe") -> str:
    """The text of a recipe. It is ASCII, so that any header can hold it."""
    fields = {
        "format": FORMAT,
        "version": VERSION,
        "axes": recipe.axes,
        "space": recipe.space,
        "pixel_size": recipe.pixel_size,
        "boundary": recipe.boundary,
        "channels": [_plain(channel) for channel in recipe.channels],
    }
    return json.dumps(fields, indent=1, allow_nan=False)


def loads(text: str | bytes) -> dict[str, Any]:
    """The fields of the recipe that a text describes."""
    table = _Table(_parsed(text), "")
    if table.fields.get("format") != FORMAT:
        raise InputError(
            f'the text is JSON but no recipe, as its "format" is not "{FORMAT}"; '
            "pass what Recipe.to_json wrote"
        )
    table.take("format", str)
    if (version := table.take("version", int, lambda number: number >= 1)) > VERSION:
        raise InputError(
            f"the recipe has format version {version} and this release reads up to {VERSION}; "
            "update napari-surelet"
        )
    axes = table.take("axes", str)
    axes = checked_axes(axes, (1,) * len(axes))
    whole = "".join(letter for letter in SPACE if letter in axes)
    space = table.take("space", str, lambda s: bool(s) and s in (whole, whole.removeprefix("Z")))
    sizes = table.numbers("pixel_size") if table.has("pixel_size") else None
    if sizes is not None and (len(sizes) != len(space) or min(sizes) <= 0):
        table.refuse("pixel_size", sizes)
    boundary = table.take("boundary", str, BOUNDARIES.__contains__)
    channels = tuple(
        _channel(_Table(fields, f"channels[{number}]."), len(space))
        for number, fields in enumerate(table.take("channels", list, bool))
    )
    table.close()
    return {
        "axes": axes,
        "space": space,
        "pixel_size": sizes,
        "boundary": boundary,
        "channels": channels,
    }


def _plain(channel: Channel) -> dict[str, Any]:
    treatment = channel._treatment
    return {
        "method": treatment.method,
        "reliable": channel.reliable,
        "notes": channel.notes,
        "risk": asdict(channel.risk),
        "noise": asdict(treatment.noise),
        "fine_noise": channel._fine_noise,
        "units": asdict(treatment.units),
        "saturation": treatment.defects.saturation,
        "padding": treatment.defects.padding,
        "hot_pixels": treatment.hot_pixels,
        "nonnegative": treatment.nonnegative,
        "strength": treatment.strength,
        "levels": treatment.levels,
        "darkest": treatment.darkest,
        "psf": psf_to_dict(treatment.psf),
        "constants": dict(treatment.constants),
        "weights": treatment.weights,
        "refinement": treatment.refinement,
    }


def _channel(table: "_Table", ndim: int) -> Channel:
    psf: Any = resolve_psf(psf_from_dict(table.take("psf", dict)), ndim)
    units = Normalization(**table.record("units", "level", "scale"))
    if units.scale <= 0:
        table.refuse("units.scale", units.scale)
    limits = (table.number(name) if table.has(name) else None for name in ("saturation", "padding"))
    method, weights = table.take("method", str, METHODS.__contains__), table.numbers("weights")
    ranges = METHODS[method].CONSTANTS if weights else {}
    constants = table.record("constants", *ranges)
    if not all(low <= constants[name] <= high for name, (low, high) in ranges.items()):
        table.refuse("constants", constants)
    treatment = Treatment(
        method=method,
        psf=psf,
        noise=Noise(**table.record("noise", "sigma", "gain", "offset")),
        units=units,
        defects=Defects(*limits),
        hot_pixels=table.take("hot_pixels", bool),
        nonnegative=table.take("nonnegative", bool),
        strength=table.number("strength", lambda value: 1e-20 < value < 1e20),
        levels=table.take("levels", int, lambda count: 1 <= count <= MOST_LEVELS),
        darkest=table.number("darkest") if table.has("darkest") else None,
        constants=tuple(constants.items()),
        weights=weights,
        refinement=table.numbers("refinement"),
    )
    for name, size in (("weights", treatment.first_stage.size), ("refinement", Refined.size)):
        if (length := len(getattr(treatment, name))) not in (0, size):
            table.refuse(name, f"{length} long, not {size}")
    channel = Channel(
        treatment,
        table.number("fine_noise", lambda value: value > 0),
        Risk(**table.record("risk", "mse", "std")),
        table.take("reliable", bool),
        tuple(table.take("notes", list, lambda notes: all(isinstance(n, str) for n in notes))),
    )
    table.close()
    return channel


def _parsed(text: str | bytes) -> Any:
    if not isinstance(text, str | bytes):
        raise InputError(
            f"the recipe is a {type(text).__name__}; pass the text or bytes of its file"
        )
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"the recipe is over the limit of {MOST_CHARACTERS >> 20} MiB; check the file"
        )
    try:
        if isinstance(text, bytes):
            text = text.decode(json.detect_encoding(text))
        return json.loads(text.lstrip("\ufeff"), object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"the recipe is not valid JSON ({error!s:.200}); undo the edit, or save it again"
        ) from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:
            raise InputError(f"the recipe gives {name!r:.60} twice; keep one of them")
        fields[name] = value
    return fields


class _Table:
    """The fields of one JSON object, each checked as it is taken."""

    def __init__(self, fields: Any, prefix: str) -> None:
        if not isinstance(fields, dict):
            raise InputError(
                f"the recipe has {fields!r:.60} where it needs a table of fields; save it again"
            )
        self.fields, self.prefix = dict(fields), prefix

    def has(self, name: str) -> bool:
        """Whether a field has a value. One that is null is taken."""
        return self.fields.get(name, True) is not None or bool(self.fields.pop(name))

    def take(self, name: str, kind: type[T], valid: Callable[[T], bool] | None = None) -> T:
        value = self._pop(name)
        if type(value) is not kind or (valid and not valid(value)):
            self.refuse(name, value)
        return value

    def number(self, name: str, valid: Callable[[float], bool] | None = None) -> float:
        value = self._pop(name)
        if not _is_number(value) or (valid and not valid(value)):
            self.refuse(name, value)
        return float(value)

    def numbers(self, name: str) -> tuple[float, ...]:
        return tuple(map(float, self.take(name, list, lambda all_: all(map(_is_number, all_)))))

    def record(self, name: str, *names: str) -> dict[str, float]:
        table = _Table(self._pop(name), f"{self.prefix}{name}.")
        numbers = {each: table.number(each) for each in names}
        table.close()
        return numbers

    def close(self) -> None:
        """Refuse what is left: a misspelt field would otherwise be ignored."""
        for name in self.fields:
            raise InputError(
                f"the recipe has the unknown field {self.prefix + name!r:.80}; remove it"
            )

    def refuse(self, name: str, value: object) -> NoReturn:
        raise InputError(
            f"the recipe's {self.prefix}{name} is {value!r:.60}, which cannot be used; "
            "undo the edit, or save the recipe again"
        )

    def _pop(self, name: str) -> Any:
        if name not in self.fields:
            raise InputError(
                f"the recipe lacks {self.prefix}{name}; undo the edit, or save it again"
            )
        return self.fields.pop(name)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308 and math.isfinite(value)
