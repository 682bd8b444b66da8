"""JSON formats that carry a version. Older ones are migrated, then checked against a schema."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Self, TypeAlias, TypeVar, cast

from napari_surelet.errors import Fault, InputError, Message

T = TypeVar("T")
Fields: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class VersionedFormat:
    """A format by its name. The first of `migrations` turns version 1 into 2, and so on."""

    name: str
    migrations: Sequence[Callable[[Fields], Fields]]

    @property
    def header(self) -> Fields:
        """The fields that a document of the newest version begins with."""
        return {"format": f"napari-surelet {self.name}", "version": len(self.migrations) + 1}

    def migrated(self, document: Any) -> Fields:
        """The other fields of a document of any version, as the newest one has them."""
        title, newest = self.header.values()
        if not isinstance(document, dict) or document.get("format") != title:
            text = f'the text is JSON but no {self.name}, as its "format" is not "{title}"'
            raise Fault.UNKNOWN_FORMAT(f"{text}; pass what napari-surelet wrote")
        version = document.get("version")
        if type(version) is not int or version < 1:
            raise self.damaged(f"has the version {version!r:.60}")
        if version > newest:
            text = f"the {self.name} has version {version} and this release reads up to {newest}"
            raise Fault.NEWER_VERSION(f"{text}; update napari-surelet")
        fields = {key: value for key, value in document.items() if key not in self.header}
        try:
            for migration in self.migrations[version - 1 :]:
                fields = migration(fields)
        except KeyError as error:
            raise self.damaged(f"lacks {error}") from error
        except (TypeError, ValueError, AttributeError) as error:
            raise self.damaged(f"does not have the fields of version {version}") from error
        return fields

    def checked(self, schema: type[T], fields: Any, place: str = "") -> T:
        """`fields` as the dataclass `schema`. `place` says where they are in the document."""
        from pydantic import ValidationError

        try:
            checked: T = _adapter(cast(Any, schema)).validate_python([fields])[0]
        except ValidationError as error:
            raise self.damaged(_described(error.errors()[0], place)) from error
        for name in _booleans_read_as_numbers(fields, checked, place):
            raise self.damaged(f"has true or false as {name.lstrip('.')}, which takes a number")
        return checked

    def damaged(self, fault: str) -> InputError:
        """The error for a document of which `fault` is true."""
        return Fault.DAMAGED(f"the {self.name} {fault}; undo the edit, or save it again")


@dataclass(frozen=True)
class StoredNote:
    """A `Message` in a document."""

    text: str
    code: str = ""
    arguments: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, note: str) -> Self:
        return cls(str(note), Message(note).code, Message(note).arguments)

    @property
    def message(self) -> Message:
        return Message(self.text, self.code, self.arguments)


@cache
def _adapter(schema: Any) -> Any:
    """For a list of `schema`, since pydantic takes settings for that but not for a dataclass."""
    # Imported here, so that ``surelet --help`` does not wait for it.
    from pydantic import TypeAdapter

    return TypeAdapter(list[schema], config={"extra": "forbid", "allow_inf_nan": False})


def _described(fault: Any, place: str) -> str:
    """One of pydantic's errors, as what is true of the document."""
    steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in fault["loc"][1:])
    name = f"{place}{''.join(steps)}".lstrip(".")[:80]
    if fault["type"] == "missing":
        return f"lacks {name}"
    if fault["type"] == "unexpected_keyword_argument":
        return f"has the unknown field {name!r}"
    return f"has {fault['input']!r:.60} as {name} ({fault['msg']})"


def _booleans_read_as_numbers(given: Any, checked: Any, place: str) -> Iterator[str]:
    """pydantic takes true for 1, and its strict mode would refuse JSON's lists and objects."""
    if isinstance(given, bool) and not isinstance(checked, bool):
        yield place
    elif isinstance(given, list | dict) and given is not checked:
        parts = getattr(checked, "__dict__", checked)
        for key in given if isinstance(given, dict) else range(len(given)):
            yield from _booleans_read_as_numbers(given[key], parts[key], f"{place}.{key}")
