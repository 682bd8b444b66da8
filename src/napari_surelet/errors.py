"""Notes, errors and warnings. Each has a code, so that a front end can put it in its own words."""

import difflib
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from enum import StrEnum
from string import Formatter
from typing import Self


class Message(str):
    """A note or an error, worded for scripts. What follows its last semicolon is the advice.

    It marks the arguments that it names, so that the command can show a flag there and the panel
    a field's title.
    """

    code: str
    """Its kind, such as "over-limit"."""
    arguments: tuple[tuple[int, int], ...]
    """The start and the stop of each argument that it names, as ``axes`` or ``by_plane=True``."""
    values: dict[str, str]
    """What was filled into its template, as text."""

    def __new__(
        cls, text: object, code: str = "", arguments: Iterable[tuple[int, int]] = (), **values: str
    ) -> Self:
        if isinstance(text, cls):
            return text
        self = super().__new__(cls, text)
        self.code, self.arguments, self.values = code, tuple(arguments), values
        return self

    def after(self, prefix: str) -> "Message":
        """The same message with a prefix, such as the name of a file or a channel."""
        spans = ((start + len(prefix), stop + len(prefix)) for start, stop in self.arguments)
        return Message(prefix + self, self.code, spans, **self.values)

    def reworded(self, name: Callable[[str, str], str], advice: Mapping[str, str]) -> str:
        """The text with a front end's `name` for each argument and value, and its own `advice`.

        `advice` holds templates by code. Each replaces the last semicolon and what follows it.
        """
        text = str(self)
        for start, stop in reversed(self.arguments):
            argument, _, value = text[start:stop].partition("=")
            text = text[:start] + name(argument, value.strip('"')) + text[stop:]
        if self.code in advice:
            with suppress(KeyError):
                return text.rpartition("; ")[0] + advice[self.code].format_map(self.values)
        return text


class InputError(ValueError):
    """An argument cannot be used. The message names the cause and the way out."""

    @property
    def _message(self) -> Message:
        return Message(self.args[0] if self.args else "")


class Fault(StrEnum):
    """The codes of errors. Calling one gives the `InputError` with that code and a text."""

    INVALID = "invalid-value"
    MISMATCH = "mismatch"
    CONFLICT = "conflict"
    OVER_LIMIT = "over-limit"
    AMBIGUOUS_AXES = "ambiguous-axes"
    NO_PIXELS = "no-pixels"
    NO_SOURCES = "no-sources"
    NOTHING_TO_ESTIMATE = "nothing-to-estimate"
    MISSING_FIELD = "missing-field"
    MISSING_OPTICS = "missing-optics"
    MISSING_PIXEL_SIZE = "missing-pixel-size"
    MISSING_EXTRA = "missing-extra"
    NOT_FOUND = "not-found"
    EXISTS = "exists"
    UNKNOWN_FORMAT = "unknown-format"
    NOT_INTENSITIES = "not-intensities"
    SEVERAL_IMAGES = "several-images"
    DAMAGED = "damaged"
    READER_FAILED = "reader-failed"
    CHANGED = "changed"
    NEWER_VERSION = "newer-version"

    def __call__(self, text: str) -> InputError:
        return InputError(Message(text, self.value))

    def naming(self, template: str, /, **values: object) -> InputError:
        """The error for a template that names arguments. See `message`."""
        return InputError(message(self.value, template, **values))


class ReliabilityWarning(UserWarning):
    """A result was produced, but there is reason to doubt it."""


def message(code: str, template: str, /, **values: object) -> Message:
    """Fill in a template. A field with no value names an argument, as ``{by_plane=True}`` does."""
    formatter, text, spans, filled = Formatter(), "", [], {}
    for literal, field, spec, conversion in formatter.parse(template):
        text += literal
        if field in values:
            filled[field] = format(formatter.convert_field(values[field], conversion), spec or "")
            text += filled[field]
        elif field:
            spans.append((len(text), len(text) + len(field)))
            text += field
    unused = {name: str(value) for name, value in values.items() if name not in filled}
    return Message(text, code, spans, **filled, **unused)


def codes(notes: Iterable[str]) -> list[str]:
    """The code of each note. Plain text has the empty one."""
    return [Message(note).code for note in notes]


def invalid(name: str, value: object, wanted: str) -> InputError:
    """The error for an argument whose value is not what is `wanted`."""
    template = f"{{{name}}} is {{value!r:.60}}; pass {{wanted}}"
    return Fault.INVALID.naming(template, value=value, wanted=wanted)


def chosen(name: str, value: object, choices: Collection[str]) -> str:
    """`value` in lower case, provided that it is one of `choices`."""
    if isinstance(value, str) and value.strip().lower() in choices:
        return value.strip().lower()
    close = difflib.get_close_matches(str(value)[:60].lower(), choices, 1)
    guess = f' (did you mean "{close[0]}"?)' if close else ""
    raise invalid(name, value, f"one of {', '.join(choices)}{guess}")
