"""A job's stage, its bar and the time that it has left."""

import math
from time import monotonic

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QProgressBar, QWidget

from napari_surelet.plugin.controls import stack
from napari_surelet.plugin.job import BackgroundJob
from napari_surelet.plugin.status import plain_label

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
