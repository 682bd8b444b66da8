"""A task on a background thread, with progress and cancelling."""

import warnings
from collections.abc import Callable
from threading import Event
from typing import Any, TypeAlias

from qtpy.QtCore import QCoreApplication, QObject, Signal
from superqt.utils import FunctionWorker

from napari_surelet.errors import ReliabilityWarning
from napari_surelet.plugin.tasks import Outcome, Progress

Task: TypeAlias = Callable[[Progress], Outcome]


class CancelledError(Exception):
    """Raised from the progress callback, which is how the core is told to stop."""


class _Relay(QObject):
    """Carries progress out of the worker. It has no parent, so it outlives a closed window."""

    progressed = Signal(str, int, int)  # type: ignore[call-arg]


class Job(QObject):
    """One run of a task. Its signals arrive on the GUI thread, and end when `parent` does."""

    progressed = Signal(str, int, int)  # type: ignore[call-arg]
    ended = Signal(object)  # type: ignore[call-arg]
    """Emitted once, with the `Outcome` or with the exception that prevented it."""

    def __init__(self, task: Task, parent: QObject) -> None:
        super().__init__()
        QObject.setParent(self, parent)
        self._stop = stop = Event()
        relay = _Relay()
        relay.progressed.connect(self._report)

        def progress(stage: str, done: int, total: int) -> None:
            if stop.is_set():
                raise CancelledError
            relay.progressed.emit(stage, done, total)

        self._worker = FunctionWorker(task, progress)
        self._worker.signals.returned.connect(self._end)
        self._worker.signals.errored.connect(self._end)
        self._worker.signals.warned.connect(self._warn)
        # Otherwise a closed napari would linger until the task was done.
        self.destroyed.connect(lambda: stop.set())
        application: QCoreApplication | None = QCoreApplication.instance()
        if application is not None:
            application.aboutToQuit.connect(self.cancel)

    def start(self) -> None:
        self._worker.start()

    def cancel(self) -> None:
        """Stop at the task's next report of progress. No outcome is delivered after this."""
        self._stop.set()

    def _report(self, stage: str, done: int, total: int) -> None:
        if not self._stop.is_set():
            self.progressed.emit(stage, done, total)

    def _end(self, ending: Outcome | Exception) -> None:
        self.ended.emit(CancelledError() if self._stop.is_set() else ending)
        self.deleteLater()

    def _warn(self, warning: tuple[Any, ...]) -> None:
        # The panel shows the notes behind a ReliabilityWarning in full.
        if not issubclass(warning[1], ReliabilityWarning):
            warnings.showwarning(*warning)
