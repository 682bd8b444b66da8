"""magicgui fields that suit a narrow dock, and a grid of them."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any

from magicgui.widgets import ComboBox, LineEdit
from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtCore import QEvent, QObject, Qt, Signal
from qtpy.QtWidgets import QGridLayout, QLabel, QWidget

from napari_surelet.errors import InputError

NOTHING = ""
"""The value of a choice that is left open."""
# Room for a short layer name; a longer one must not widen the dock.
NAME_CHARACTERS = 6
# In pixels, so that the fields of all forms line up.
LABEL_WIDTH = 122


class Choice(ComboBox):
    """A choice that survives its entry being renamed, and that scrolling past does not change."""

    def __init__(self, entries: Callable[[], Iterable[tuple[str, Any]]], tooltip: str) -> None:
        super().__init__(choices=lambda _: list(entries()), tooltip=tooltip)
        box = self.native
        box.setSizeAdjustPolicy(box.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        box.setMinimumContentsLength(NAME_CHARACTERS)
        box.setMaxVisibleItems(20)
        box.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        box.installEventFilter(_NoWheel(box))

    def refresh(self) -> None:
        """Read the entries again. If the chosen one has gone, take the first."""
        chosen = self.value
        with self.changed.blocked():
            self.native.clear()
            self.reset_choices()
            if chosen in self.choices:
                self.value = chosen
        if self.value != chosen:
            self.changed.emit(self.value)


class Numbers(LineEdit):
    """Numbers of any size, or none. A spin box can hold neither 1e-18 nor "unknown"."""

    def __init__(self, title: str, tooltip: str, blank: str = "") -> None:
        super().__init__(tooltip=tooltip)
        self.title = title
        self.hint(blank)

    def hint(self, text: str) -> None:
        """Say in grey what applies while the field is empty."""
        self.native.setPlaceholderText(text)

    def numbers(self) -> list[float]:
        text = self.value.strip()
        if re.search(r"\d,\d", text) and "." not in text:
            raise InputError(
                f'{self.title} is "{text:.40}", where the comma could mean two things; write '
                "decimals with a point, and put spaces between values"
            )
        try:
            values = [float(word) for word in re.split(r"[\s,;×x]+", text) if word]
        except ValueError:
            values = [math.nan]
        if not all(map(math.isfinite, values)):
            raise InputError(f'{self.title} is "{text:.40}"; type a number, or leave it empty')
        return values

    def for_channel(self, channel: int, count: int) -> float | None:
        """The only number, or this channel's if there is one for each."""
        values = self.numbers()
        if len(values) not in (0, 1, count):
            each = f", or one for each of the {count} channels" if count > 1 else ""
            raise InputError(f"{self.title} has {len(values)} values; type one{each}")
        return values[channel % len(values)] if values else None


class Form(QWidget):
    """Labelled rows of magicgui fields."""

    changed = Signal()  # type: ignore[call-arg]

    def __init__(self) -> None:
        super().__init__()
        self._grid, self._labels = QGridLayout(self), dict[int, QLabel]()
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setSpacing(4)
        self._grid.setColumnMinimumWidth(0, LABEL_WIDTH)
        self._grid.setColumnStretch(1, 1)

    def add(self, title: str, field: Any) -> None:
        """Add a row. Without a title, the field takes all of it."""
        row, native = self._grid.rowCount(), getattr(field, "native", field)
        if title:
            self._labels[id(field)] = label = QLabel(title)
            label.setToolTip(native.toolTip())
            self._grid.addWidget(label, row, 0)
        self._grid.addWidget(native, row, int(bool(title)), 1, 1 if title else 2)
        if native is not field:
            field.changed.connect(self._announce)

    def show_row(self, field: Any, shown: bool, title: str = "") -> None:
        getattr(field, "native", field).setVisible(shown)
        if label := self._labels.get(id(field)):
            label.setVisible(shown)
            label.setText(title or label.text())

    def _announce(self) -> None:
        self.changed.emit()


def layer_entries(
    viewer: ViewerModel, blank: str, suits: Callable[[Layer], bool]
) -> Callable[[], list[tuple[str, Any]]]:
    """The entries of a choice among layers that may be left open."""
    return lambda: [(blank, NOTHING), *((it.name, it) for it in viewer.layers if suits(it))]


class _NoWheel(QObject):
    def eventFilter(self, watched: Any, event: Any) -> bool:  # noqa: N802
        if event.type() == QEvent.Type.Wheel:
            event.ignore()
            return True
        return False
