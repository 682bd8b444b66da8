"""The text under the button. It is never read as markup, whatever a layer is called."""

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QScrollArea, QVBoxLayout, QWidget

from napari_surelet.plugin.tasks import Outcome

# An amber bar, which shows on both of napari's themes while the text keeps the theme's colour.
ALERT_STYLE = "QLabel { border-left: 3px solid #e6a100; padding-left: 6px; }"


class Report(QScrollArea):
    """An alert for what needs attention, above a status for everything else."""

    def __init__(self) -> None:
        super().__init__()
        self.alert, self.status = _plain_label(), _plain_label()
        self.alert.setStyleSheet(ALERT_STYLE)
        page = QWidget()
        column = QVBoxLayout(page)
        column.setContentsMargins(0, 6, 0, 0)
        column.setSpacing(12)
        column.addWidget(self.alert)
        column.addWidget(self.status)
        column.addStretch()
        self.setWidget(page)
        self.setWidgetResizable(True)
        self.setFrameShape(QScrollArea.Shape.NoFrame)
        self._show()

    def show_status(self, text: str) -> None:
        self._show(status=_sentence(text))

    def show_problem(self, text: str) -> None:
        self._show(alert=text)

    def show_outcome(self, outcome: Outcome) -> None:
        notes = [_sentence(note) for note in outcome.notes]
        if outcome.reliable:
            self._show(status="\n\n".join([outcome.summary, *notes]))
        else:
            self._show("\n\n".join(["Treat this result with caution.", *notes]), outcome.summary)

    def _show(self, alert: str = "", status: str = "") -> None:
        for label, text in ((self.alert, alert), (self.status, status)):
            label.setText(text)
            label.setVisible(bool(text))


def _plain_label() -> QLabel:
    label = QLabel()
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setWordWrap(True)
    return label


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:]
