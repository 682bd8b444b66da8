"""Users' text where it could be taken for something else: in a terminal, or in a spreadsheet."""

import unicodedata
from pathlib import Path
from typing import Any

# A spreadsheet runs a cell that starts with one of these.
FORMULA = ("=", "+", "-", "@")


def printable(text: str) -> str:
    """Text on one line that cannot steer a terminal, whatever a name in it holds."""
    hidden = ("Cc", "Cs", "Cf", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def cell(value: Any) -> Any:
    """A value as a CSV file holds it."""
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, str | Path):
        text = printable(str(value))
        return f"'{text}" if text.lstrip().startswith(FORMULA) else text
    return value
