"""The text under the button. It is never read as markup, whatever a layer is called."""

from collections.abc import Sequence

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QSizePolicy, QWidget

from napari_surelet.plugin.controls import stack
from napari_surelet.plugin.summary import Summary
from napari_surelet.plugin.wording import in_panel_words

# Amber shows on both of napari's themes, while the text keeps the theme's colour.
ALERT_STYLE = (
    "QLabel { border-left: 3px solid #e6a100; border-radius: 0; padding: 6px;"
    " background: rgba(230, 161, 0, 36); }"
)
CAUTION = "Treat this result with caution."


class StatusView(QWidget):
    """An alert for what needs attention, above a status for everything else."""

    def __init__(self) -> None:
        super().__init__()
        self.confirmation, self.alert, self.status = plain_label(), plain_label(), plain_label()
        self.alert.setStyleSheet(ALERT_STYLE)
        stack(self, self.confirmation, self.alert, self.status, spacing=8)
        self._show()

    def show_status(self, text: str) -> None:
        self._show(status=text)

    def show_problem(self, text: str) -> None:
        """Say what went wrong, in place of any doubts about the last result."""
        self._show(alert=text)
        self._problem = True

    def dismiss_problem(self) -> None:
        """Take back a complaint about settings that have changed since."""
        if self._problem:
            self._show()

    def remark(self, text: str) -> None:
        """Confirm an action, and leave the rest standing."""
        self.confirmation.setText(text)
        self.confirmation.setVisible(bool(text))

    def show_summaries(
        self, summaries: Sequence[Summary], last_line: str = "", failures: Sequence[str] = ()
    ) -> None:
        several = len(summaries) + len(failures) > 1
        status = [f"{it.name}\n{it.text}" for it in summaries]
        doubts = []
        for summary in summaries:
            notes = [in_panel_words(note) for note in summary.notes]
            if summary.reliable:
                status += [note for note in notes if note not in status]
            else:
                doubts += [f"{summary.name}: {note}" if several else note for note in notes]
        caution = [] if all(it.reliable for it in summaries) else [CAUTION, *doubts]
        self._show("\n\n".join([*failures, *caution]), "\n\n".join([*status, last_line]).strip())

    def _show(self, alert: str = "", status: str = "") -> None:
        self._problem = False
        for label, text in ((self.confirmation, ""), (self.alert, alert), (self.status, status)):
            label.setText(text)
            label.setVisible(bool(text))


def plain_label(text: str = "") -> QLabel:
    """Wrapped text that can be copied, and that never widens the dock."""
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    label.setWordWrap(True)
    return label
