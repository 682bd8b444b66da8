"""Run jobs on dask's threads, with progress that can cancel them."""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeAlias, TypeVar

from dask import threaded
from threadpoolctl import ThreadpoolController

Progress: TypeAlias = Callable[[str, int, int], object]
T = TypeVar("T")


def run(jobs: Iterable[Callable[[], T]], report: Callable[[int], object] | None = None) -> list[T]:
    """The results of `jobs`, in order. `report` is told how many are done; raising cancels."""
    graph = {("job", number): (job,) for number, job in enumerate(jobs)}
    return run_graph(graph, list(graph), report)


def run_graph(
    graph: Mapping[Any, Any], keys: Sequence[Any], report: Callable[[int], object] | None = None
) -> list[Any]:
    """The values of `keys` in a dask graph."""
    wanted, done = set(keys), itertools.count(1)

    def after_task(key: object, *_: object) -> None:
        if report and key in wanted:
            report(next(done))

    with _single_threaded_blas():
        hooks = (None, None, None, after_task, None)
        return list(threaded.get(graph, list(keys), callbacks=[hooks]))


_lock, _limit, _users = threading.Lock(), ExitStack(), set[object]()


@contextmanager
def _single_threaded_blas() -> Iterator[None]:
    """The limit holds for the whole process, so the last of overlapping runs lifts it."""
    user = object()
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users.add(user)
    try:
        yield
    finally:
        with _lock:
            _users.remove(user)
            if not _users:
                _limit.close()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
