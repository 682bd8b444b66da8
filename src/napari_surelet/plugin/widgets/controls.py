"""Small Qt pieces for a narrow dock."""

from collections.abc import Callable, Sequence
from typing import Any

from qtpy.QtCore import QEvent, QObject, QSize, Qt, QTimer
from qtpy.QtWidgets import QLabel, QPushButton, QScrollArea, QSizePolicy, QVBoxLayout, QWidget

# In pixels: a label and a field side by side, and four rows.
WIDTH, LEAST_HEIGHT = 296, 120
FOLD_STYLE = "QPushButton { background: transparent; text-align: left; padding-left: 0; }"


class Scroll(QScrollArea):
    """A column that scrolls when the dock is too short. If `snug`, it takes no spare room."""

    def __init__(self, widgets: Sequence[QWidget], snug: bool) -> None:
        super().__init__()
        self._page, self._snug = QWidget(), snug
        column(self._page, *widgets).addStretch()
        self.setWidget(self._page)
        self.setWidgetResizable(True)
        self.setFrameShape(QScrollArea.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        policy = QSizePolicy.Policy
        self.setSizePolicy(policy.Preferred, policy.Maximum if snug else policy.Expanding)

    def sizeHint(self) -> QSize:  # noqa: N802
        height = self._page.sizeHint().height() + 2 * self.frameWidth()
        return QSize(WIDTH, height if self._snug else LEAST_HEIGHT)

    def minimumSizeHint(self) -> QSize:  # noqa: N802
        return QSize(WIDTH, min(self.sizeHint().height(), LEAST_HEIGHT))

    def eventFilter(self, watched: Any, event: Any) -> bool:  # noqa: N802
        if event.type() == QEvent.Type.LayoutRequest:
            self.updateGeometry()
        return super().eventFilter(watched, event)


class Fold(QPushButton):
    """Shows and hides a widget. Its arrow is text, and so has the theme's colour."""

    def __init__(self, title: str, tooltip: str, content: QWidget) -> None:
        super().__init__()
        self._title, self._content = title, content
        self.setCheckable(True)
        self.setToolTip(tooltip)
        self.setStyleSheet(FOLD_STYLE)
        self.toggled.connect(self._unfold)
        self._unfold(False)

    def _unfold(self, unfolded: bool) -> None:
        self.setText(f"{'▾' if unfolded else '▸'} {self._title}")
        self._content.setVisible(unfolded)


class PlainLabel(QLabel):
    """Wrapped text that can be copied. It is never read as markup, and never widens the dock."""

    def __init__(self) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.setWordWrap(True)
        self.hide()

    def say(self, text: str) -> None:
        """Show a text, or hide if it is empty."""
        self.setText(text)
        self.setVisible(bool(text))


def single_shot(parent: QObject, action: Callable[[], None]) -> QTimer:
    """A timer that calls `action` once for each start."""
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.timeout.connect(action)
    return timer


def button(text: str, tooltip: str, action: Callable[[], object]) -> QPushButton:
    made = QPushButton(text)
    made.setToolTip(tooltip)
    made.clicked.connect(lambda: action())
    return made


def column(parent: QWidget, *widgets: QWidget, spacing: int = 4) -> QVBoxLayout:
    """Lay out widgets in a column with no margins."""
    layout = QVBoxLayout(parent)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(spacing)
    for widget in widgets:
        layout.addWidget(widget)
    return layout
