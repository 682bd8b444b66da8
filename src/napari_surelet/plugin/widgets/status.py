"""What shows under the button: a job's progress, and then its findings or its error."""

import math
from collections.abc import Sequence
from time import monotonic

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QProgressBar, QWidget

from napari_surelet.numerics.compiled import STAGE as COMPILING
from napari_surelet.plugin.widgets.controls import PlainLabel, column
from napari_surelet.plugin.widgets.job import BackgroundJob
from napari_surelet.plugin.wording import Summary, in_panel_words

# Amber shows on both of napari's themes, while the text keeps the theme's colour.
ALERT_STYLE = (
    "QLabel { border-left: 3px solid #e6a100; border-radius: 0; padding: 6px;"
    " background: rgba(230, 161, 0, 36); }"
)
CAUTION = "Treat this result with caution."
TICK_MS = 500
# In seconds. Before a stage is this old, its pace says little.
SETTLING = 1.0
# In a stage of more steps than this, the first includes planning and is left out of the pace.
MANY_STEPS = 20
# In seconds. The compiler reports more often than this, so its stage stays up meanwhile.
COMPILING_LINGERS = 3.0


class StatusView(QWidget):
    """An alert for what needs attention, above a status for everything else."""

    def __init__(self) -> None:
        super().__init__()
        self.confirmation, self.alert, self.status = PlainLabel(), PlainLabel(), PlainLabel()
        self.alert.setStyleSheet(ALERT_STYLE)
        column(self, self.confirmation, self.alert, self.status, spacing=8)
        self._problem = False

    def show_status(self, status: str = "", alert: str = "") -> None:
        """Replace all that is shown."""
        self._problem = False
        self.confirmation.say("")
        self.alert.say(alert)
        self.status.say(status)

    def show_problem(self, text: str) -> None:
        """Say what went wrong, in place of any doubts about the last result."""
        self.show_status(alert=text)
        self._problem = True

    def dismiss_problem(self) -> None:
        """Take back a complaint about settings that have changed since."""
        if self._problem:
            self.show_status()

    def show_summaries(
        self, summaries: Sequence[Summary], last_line: str = "", failures: Sequence[str] = ()
    ) -> None:
        """The findings and notes of each layer. Failures and doubts go into the alert."""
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
        alert = "\n\n".join([*failures, *caution])
        self.show_status("\n\n".join([*status, last_line]).strip(), alert)


class ProgressView(QWidget):
    """A job's stage, its bar and the time that it has left. It shows while it follows a job."""

    def __init__(self) -> None:
        super().__init__()
        self.bar, self.label = QProgressBar(), PlainLabel()
        column(self, self.bar, self.label)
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

    def follow_compiling(self, job: BackgroundJob) -> None:
        """Follow a job that does nothing else, from when it first has something to compile."""

        def begin() -> None:
            job.compiling.disconnect(begin)
            self._reset()
            job.ended.connect(self._stop)
            self._advance(COMPILING, 0, 0)
            self._ticks.start(TICK_MS)
            self.show()

        job.compiling.connect(begin)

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
            timing = f" about {_duration(max(self._due - now, 1))} left"
        elif now - self._started >= SETTLING:
            timing = f" {_duration(now - self._started)} so far"
        stage = COMPILING if now - self._compiled < COMPILING_LINGERS else self._stage
        self.label.say(f"{stage}…{timing}")

    def _stop(self) -> None:
        self._ticks.stop()
        self.hide()


def _duration(seconds: float) -> str:
    """A rough duration, in seconds, minutes or hours."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"
