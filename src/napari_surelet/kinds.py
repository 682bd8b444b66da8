"""The kinds of value that an option takes. Each checks a value, and tells front ends its form."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from napari_surelet.errors import chosen, invalid


class Kind:
    """A value that only `inputs` can check, since it has to suit the image."""

    def check(self, name: str, value: Any) -> Any:
        """The value in its usual form, provided that it is one of this kind."""
        return value


class PerChannel(Kind):
    """A model, or a list with one for each channel."""


@dataclass(frozen=True)
class Map(Kind):
    """An array like the image. If it `marks` pixels, all that counts is where it is not 0."""

    marks: bool = True


class Switch(Kind):
    """True or False."""

    def check(self, name: str, value: Any) -> bool:
        if not isinstance(value, bool) and (getattr(value, "dtype", "") != "bool" or value.shape):
            raise invalid(name, value, "True or False")
        return bool(value)


@dataclass(frozen=True)
class Choice(Kind):
    """One of some names. They are listed when needed, so that ``--help`` imports no method."""

    names: Callable[[], Collection[str]]

    def check(self, name: str, value: Any) -> Any:
        return chosen(name, value, self.names())


@dataclass(frozen=True)
class AutoSwitch(Choice):
    """True, False or "auto". A flag gives the first two as words."""

    names: Callable[[], Collection[str]] = lambda: ("auto", "true", "false")

    def check(self, name: str, value: Any) -> Any:
        switch = isinstance(value, bool) or getattr(value, "dtype", "") == "bool"
        word = super().check(name, str(value) if switch else value)
        return word if word == "auto" else word == "true"


@dataclass(frozen=True)
class Text(Kind):
    """None, or text that `parse` checks."""

    parse: Callable[[Any], Any]

    def check(self, name: str, value: Any) -> Any:
        return None if value is None else self.parse(value)


@dataclass(frozen=True)
class Numbers(Kind):
    """None, a number `above` or `within` bounds, one for each spatial axis, or one of `words`."""

    wanted: str
    above: float = -math.inf
    within: tuple[float, float] = (-math.inf, math.inf)
    whole: bool = False
    per_axis: bool = False
    words: Mapping[str, str | None] = field(default_factory=dict)

    def check(self, name: str, value: Any) -> Any:
        if value is None or (isinstance(value, str) and value in self.words.values()):
            return value
        given = value.tolist() if hasattr(value, "tolist") else value
        several = self.per_axis and isinstance(given, list | tuple) and len(given) <= 3
        if not all(map(self._allows, given if several else [given])):
            raise invalid(name, value, self.wanted)
        return tuple(given) if several else given

    def typed(self, text: str, numbers: Callable[[], Sequence[float]]) -> Any:
        """The value that a flag or a field states: one of the words, or else the text's numbers."""
        if text.strip().lower() in self.words:
            return self.words[text.strip().lower()]
        found = tuple(int(it) if self.whole and it % 1 == 0 else it for it in numbers())
        return found[0] if len(found) == 1 else found

    def _allows(self, number: Any) -> bool:
        if isinstance(number, bool) or not isinstance(number, Integral if self.whole else Real):
            return False
        least, most = self.within
        bounded = self.above > -math.inf
        return self.above < float(number) < math.inf if bounded else least <= float(number) <= most
