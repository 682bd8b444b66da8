"""The text under the button. It is never read as markup, whatever a layer is called."""

import math
from collections.abc import Sequence
from time import monotonic

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QLabel, QProgressBar, QSizePolicy, QWidget

from napari_surelet.plugin.widgets.controls import stack
from napari_surelet.plugin.widgets.job import BackgroundJob
from napari_surelet.plugin.wording import Summary, in_panel_words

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


COMPILING = "Compiling kernels, which is needed only once after installing."
TICK_MS = 500
# In seconds. Before a stage is this old, its pace says little.
SETTLING = 1.0
# The first of so many steps includes the planning of them all, and is left out of the pace.
MANY_STEPS = 20
# In seconds. Most kernels compile within this, so the notice stays up from one to the next.
COMPILING_LINGERS = 10.0


class ProgressView(QWidget):
    """Shown while it follows a job."""

    def __init__(self) -> None:
        super().__init__()
        self.bar, self.label = QProgressBar(), plain_label()
        stack(self, self.bar, self.label)
        self._ticks = QTimer(self)
        self._ticks.timeout.connect(self._write)
        self._ticks.timeout.connect(self.show)
        self._reset()
        self.hide()

    def follow(self, job: BackgroundJob, patient: bool = False) -> None:
        """If `patient`, stay hidden through a quick job, so that the panel does not flicker."""
        self._reset()
        job.progressed.connect(self._advance)
        job.compiling.connect(self._note_compiling)
        job.ended.connect(self._stop)
        self._advance("Starting", 0, 0)
        self._ticks.start(TICK_MS)
        self.setVisible(not patient)

    def _reset(self) -> None:
        self._stage, self._started, self._compiled = "", monotonic(), -math.inf
        self._due: float | None = None
        self._first_seen: dict[str, tuple[float, int]] = {}

    def _advance(self, stage: str, done: int, total: int) -> None:
        # An empty range makes the bar sweep, which suits a stage of a single step.
        self.bar.setRange(0, total if total > 1 else 0)
        self.bar.setValue(done)
        now = monotonic()
        since, before = self._first_seen.setdefault(stage, (now, done))
        if not before and total > MANY_STEPS:
            since, before = self._first_seen[stage] = now, done
        self._stage, self._due = stage, None
        if done > before and now - since >= SETTLING:
            self._due = now + (now - since) * (total - done) / (done - before)
        self._write()

    def _note_compiling(self) -> None:
        self._compiled = monotonic()
        # The pace so far includes the compiler's time.
        self._first_seen.clear()
        self._write()

    def _write(self) -> None:
        now, timing = monotonic(), ""
        if self._due is not None:
            timing = f" about {duration(max(self._due - now, 1))} left"
        elif now - self._started >= SETTLING:
            timing = f" {duration(now - self._started)} so far"
        compiling = f"\n{COMPILING}" if now - self._compiled < COMPILING_LINGERS else ""
        self.label.setText(f"{self._stage}…{timing}{compiling}")

    def _stop(self) -> None:
        self._ticks.stop()
        self.hide()


def duration(seconds: float) -> str:
    """A rough duration, in seconds, minutes or hours."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"
