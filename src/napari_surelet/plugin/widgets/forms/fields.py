"""magicgui fields that suit a narrow dock, and forms of them."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any

from magicgui.widgets import ComboBox, Container, LineEdit
from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtCore import QEvent, QObject, Qt

from napari_surelet.errors import Fault

NOTHING = ""
"""The value of a choice that is left open."""
# Room for a short layer name; a longer one must not widen the dock.
NAME_CHARACTERS = 6
# In pixels, so that the fields of all forms line up.
LABEL_WIDTH = 124
PER_CHANNEL = " Give one value, or one for each channel with spaces between."


class ChoiceField(ComboBox):
    """A choice that survives its entry being renamed, and that scrolling past does not change."""

    def __init__(self, entries: Callable[[], Iterable[tuple[str, Any]]], **settings: Any) -> None:
        super().__init__(choices=lambda _: list(entries()), **settings)
        box = self.native
        box.setSizeAdjustPolicy(box.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        box.setMinimumContentsLength(NAME_CHARACTERS)
        box.setMaxVisibleItems(20)
        box.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        box.installEventFilter(_NoWheel(box))

    def refresh(self) -> None:
        """Read the entries again. If the chosen one has gone, take the first."""
        chosen = self.value
        self._reload(chosen)
        if self.value != chosen:
            self.changed.emit(self.value)

    def choose(self, value: Any) -> None:
        """Read the entries again and choose one. The change is announced even if it was chosen."""
        self._reload(value)
        self.changed.emit(self.value)

    def _reload(self, chosen: Any) -> None:
        with self.changed.blocked():
            self.native.clear()
            self.reset_choices()
            if chosen in self.choices:
                self.value = chosen


class NumbersField(LineEdit):
    """Numbers of any size, or none. A spin box can hold neither 1e-18 nor "unknown"."""

    def __init__(self, title: str, unit: str = "", **settings: Any) -> None:
        super().__init__(label=f"{title} ({unit})" if unit else title, **settings)
        self.title = title

    def hint(self, text: str) -> None:
        """Say in grey what applies while the field is empty."""
        self.native.setPlaceholderText(text)

    def numbers(self) -> list[float]:
        text = self.value.strip()
        if re.search(r"\d,\d", text) and "." not in text:
            raise Fault.INVALID(
                f'{self.title} is "{text:.40}", where the comma could mean two things; write '
                "decimals with a point, and put spaces between values"
            )
        try:
            values = [float(word) for word in re.split(r"[\s,;×x]+", text) if word]
        except ValueError:
            values = [math.nan]
        if not all(map(math.isfinite, values)):
            raise Fault.INVALID(f'{self.title} is "{text:.40}"; type a number, or leave it empty')
        return values

    def for_channel(self, channel: int, count: int) -> float | None:
        """The only number, or this channel's if there is one for each."""
        values = self.numbers()
        if len(values) not in (0, 1, count):
            each = f", or one for each of the {count} channels" if count > 1 else ""
            raise Fault.MISMATCH(f"{self.title} has {len(values)} values; type one{each}")
        return values[channel % len(values)] if values else None


class Form(Container[Any]):
    """Rows of fields. magicgui labels them, and announces a change in any of them."""

    def __init__(self, fields: Iterable[Any], labels: bool = True) -> None:
        super().__init__(widgets=list(fields), labels=labels)
        self.margins = 0, 0, 0, 0
        self.native.layout().setSpacing(4)
        self.native.setStyleSheet(f"QLabel {{ min-width: {LABEL_WIDTH}px; }}")

    def refresh(self) -> None:
        """Follow the layer list."""
        for field in self:
            if isinstance(field, ChoiceField | Form):
                field.refresh()


def layer_entries(
    viewer: ViewerModel, blank: str, suits: Callable[[Layer], bool]
) -> Callable[[], list[tuple[str, Any]]]:
    """The entries of a choice among layers that may be left open."""
    return lambda: [(blank, NOTHING)] + [(it.name, it) for it in viewer.layers if suits(it)]


class _NoWheel(QObject):
    def eventFilter(self, watched: Any, event: Any) -> bool:  # noqa: N802
        if event.type() == QEvent.Type.Wheel:
            event.ignore()
            return True
        return False
