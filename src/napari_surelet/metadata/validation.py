"""Checks of arguments, by pydantic, with errors that say what to pass."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

from annotated_types import Interval

from napari_surelet.errors import invalid


@dataclass(frozen=True)
class Rule:
    """What an argument may be: as a type annotation, and in the words that follow "pass"."""

    annotation: Any
    wanted: str

    def __call__(self, name: str, value: object) -> Any:
        """`value` as the annotation's type. Text is no number, and a number is no switch."""
        try:
            return self._adapter.validate_python(as_builtin(value), strict=True)
        except ValueError:
            raise invalid(name, value, self.wanted) from None

    @cached_property
    def _adapter(self) -> Any:
        # Imported here, so that ``surelet --help`` does not wait for it.
        from pydantic import TypeAdapter

        return TypeAdapter(self.annotation)


def as_builtin(value: Any) -> Any:
    """NumPy's numbers as Python's, and a list or an array as a tuple."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    return tuple(map(as_builtin, value)) if isinstance(value, list | tuple) else value


def number_between(low: float, high: float, unit: str = "") -> Rule:
    """The rule for a float within these bounds."""
    wanted = f"a number from {low:g} to {high:g} {unit}".rstrip()
    return Rule(Annotated[float, Interval(ge=low, le=high)], wanted)


FINITE = Rule(Annotated[float, Interval(ge=-1e308, le=1e308)], "a finite number")
TRUE_OR_FALSE = Rule(bool, "True or False")
