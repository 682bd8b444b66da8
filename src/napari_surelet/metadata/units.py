"""Lengths, angles and times as files, arrays and layers spell them, and as people read them."""

import itertools
import math
import re
import statistics
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

MICROMETRE, ARCSECOND = "µm", "arcsec"
MICROMETRES = {
    **dict.fromkeys(("pm", "picometer"), 1e-6),
    **dict.fromkeys(("å", "angstrom"), 1e-4),
    **dict.fromkeys(("nm", "nanometer"), 1e-3),
    **dict.fromkeys(("um", "µm", "μm", "micron", "micrometer"), 1.0),
    **dict.fromkeys(("mm", "millimeter"), 1e3),
    **dict.fromkeys(("cm", "centimeter"), 1e4),
    **dict.fromkeys(("in", "inch", "inche"), 25400.0),
    **dict.fromkeys(("m", "meter"), 1e6),
}
ARCSECONDS = {
    **dict.fromkeys(("uas", "microarcsecond"), 1e-6),
    **dict.fromkeys(("mas", "milliarcsecond"), 1e-3),
    **dict.fromkeys(("arcsec", "arcsecond"), 1.0),
    **dict.fromkeys(("arcmin", "arcminute"), 60.0),
    **dict.fromkeys(("deg", "degree"), 3600.0),
    **dict.fromkeys(("rad", "radian"), math.degrees(3600)),
}
SECONDS = {
    **dict.fromkeys(("ns", "nanosecond"), 1e-9),
    **dict.fromkeys(("us", "µs", "μs", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86400.0),
}
# In micrometres. A larger pixel in centimetres or inches is that of a screen or printer: 1200 dpi
# is 21 µm.
LARGEST_PRINTED = 20.0


def number(value: Any) -> float | None:
    """`value` as a finite number, if it is one."""
    try:
        return found if math.isfinite(found := float(value)) else None
    except (TypeError, ValueError):
        return None


def is_number_above(value: Any, least: float) -> bool:
    """Whether `value` is a finite number, and not text, that exceeds `least`."""
    return isinstance(value, Real) and least < float(value) < math.inf


def positive(value: Any, factor: float = 1.0) -> float | None:
    """`value` times `factor`, if it is a positive number."""
    found = number(value)
    # Rounded, so that 700 nm is 0.7 µm and not 0.7000000000000001.
    return float(f"{found * factor:.14g}") if found and found > 0 else None


def micrometres(value: Any, unit: Any) -> float | None:
    """A length, if its value and unit make one."""
    found, factor = number(value), _factor(unit, MICROMETRES)
    return None if found is None or factor is None else found * factor


def physical(value: float, unit: Any) -> tuple[float, str] | None:
    """A length in micrometres or an angle in arcseconds, with that unit. None for other units."""
    for name, table in ((MICROMETRE, MICROMETRES), (ARCSECOND, ARCSECONDS)):
        if factor := _factor(unit, table):
            return float(value) * factor, name
    return None


def seconds(value: Any, unit: Any) -> float | None:
    """A positive duration, if its value and unit make one."""
    factor = _factor(unit, SECONDS)
    return factor and positive(value, factor)


def interval(times: Iterable[Any], unit: str) -> float | None:
    """The usual step between some times, in seconds."""
    known = [time for time in map(number, times) if time is not None]
    steps = [later - earlier for earlier, later in itertools.pairwise(known)]
    return seconds(statistics.median(steps), unit) if steps else None


def valid_pixel_sizes(stated: Mapping[str, tuple[Any, Any]]) -> dict[str, float]:
    """Pixel sizes in micrometres from a value and unit for each axis, without the placeholders.

    Programs write 1 where they know no size, so a lateral size of exactly 1 is none. A Z step of 1
    is common, and is kept if a lateral size is known.
    """
    sizes = {}
    for axis, (value, unit) in stated.items():
        size = positive(micrometres(value, unit))
        printed = (_factor(unit, MICROMETRES) or 0) > MICROMETRES["mm"]
        placeholder = axis != "Z" and number(value) == 1
        if size and not placeholder and not (printed and size > LARGEST_PRINTED):
            sizes[axis] = size
    if set(sizes) == {"Z"} and number(stated["Z"][0]) == 1:
        return {}
    return sizes


def sizes_text(sizes: Iterable[float], digits: int = 3) -> str:
    """A width or a pixel size along each axis, as in "5.2 × 2 × 2"."""
    return " × ".join(f"{size:.{digits}g}" for size in sizes)


def _factor(unit: Any, table: Mapping[str, float]) -> float | None:
    # ImageJ spells what is not ASCII as Java does.
    name = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(unit))
    name = name.strip().lower().replace("metre", "meter")
    return table.get(name) or (table.get(name.removesuffix("s")) if len(name) > 3 else None)
