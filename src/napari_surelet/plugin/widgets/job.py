"""A task on a background thread, with progress and cancelling."""

import threading
from collections.abc import Callable
from typing import Any, TypeAlias

from qtpy.QtCore import QCoreApplication, QObject, Signal

from napari_surelet.numerics.compiled import on_compiling
from napari_surelet.numerics.progress import Progress

Task: TypeAlias = Callable[[Progress], Any]

THREAD_NAME = "napari-surelet job"


class CancelledError(Exception):
    """Raised from the progress callback, which is how the core is told to stop."""


class _Relay(QObject):
    """Carries signals out of the thread. It has no parent, so it outlives a closed window."""

    progressed = Signal(str, int, int)  # type: ignore[call-arg]
    compiling = Signal()  # type: ignore[call-arg]
    ended = Signal(object)  # type: ignore[call-arg]


class BackgroundJob(QObject):
    """One run of a task, which starts at once and stops when `parent` is destroyed.

    `then` is called once, on the GUI thread, with what the task returned or with the exception that
    ended it. Each job has its own thread: in Qt's pool, a preview would wait for a long run to end.
    """

    progressed = Signal(str, int, int)  # type: ignore[call-arg]
    compiling = Signal()  # type: ignore[call-arg]
    ended = Signal(object)  # type: ignore[call-arg]

    def __init__(self, task: Task, parent: QObject, then: Callable[[Any], None]) -> None:
        super().__init__()
        QObject.setParent(self, parent)
        self._stop = stop = threading.Event()
        self._relay = relay = _Relay()
        relay.progressed.connect(self._report)
        relay.compiling.connect(self.compiling)
        relay.ended.connect(self._end)
        self.ended.connect(then)
        # Otherwise a closed napari would linger until the task was done.
        self.destroyed.connect(lambda: stop.set())
        application: Any = QCoreApplication.instance()
        application.aboutToQuit.connect(self.cancel)
        threading.Thread(target=_work, args=(task, relay, stop), name=THREAD_NAME).start()

    def cancel(self) -> None:
        """End the job now. Its thread stops at the task's next report of progress."""
        self._end(CancelledError())

    def _report(self, stage: str, done: int, total: int) -> None:
        if not self._stop.is_set():
            self.progressed.emit(stage, done, total)

    def _end(self, ending: object) -> None:
        if not self._stop.is_set():
            self._stop.set()
            self.deleteLater()
            self.ended.emit(ending)


def _work(task: Task, relay: _Relay, stop: threading.Event) -> None:
    def progress(stage: str, done: int, total: int) -> None:
        if stop.is_set() or not threading.main_thread().is_alive():
            raise CancelledError
        relay.progressed.emit(stage, done, total)

    try:
        with on_compiling(relay.compiling.emit):
            ending = task(progress)
    except Exception as error:
        ending = error
    if not stop.is_set():
        relay.ended.emit(ending)
