"""Places in a long search at which its caller hears of it, and may stop it by raising."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_local = threading.local()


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
