"""Progress reports. The caller cancels a long job by raising from its callback."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, cast

from napari_surelet.errors import invalid

Progress: TypeAlias = Callable[[str, int, int], object]
"""Called with the stage, the steps done and their total."""

_local = threading.local()


def resolve_progress(progress: Any) -> Progress:
    """The user's callback, or one that does nothing."""
    if progress is None:
        return lambda stage, done, total: None
    if not callable(progress):
        raise invalid("progress", progress, "a function of (stage, done, total)")
    return cast(Progress, progress)


@contextmanager
def cancellable(report: Callable[[], object]) -> Iterator[None]:
    """Call `report` at each `checkpoint` that this thread passes."""
    outer, _local.report = getattr(_local, "report", None), report
    try:
        yield
    finally:
        _local.report = outer


def checkpoint() -> None:
    """Give the caller a chance to cancel."""
    if report := getattr(_local, "report", None):
        report()
