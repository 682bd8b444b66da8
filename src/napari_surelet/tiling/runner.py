"""Run jobs on dask's threads, or on the current cluster, with progress that can cancel them."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeAlias, TypeVar

from dask import threaded
from threadpoolctl import ThreadpoolController

Progress: TypeAlias = Callable[[str, int, int], object]
Receiver: TypeAlias = Callable[[Any], object]
T = TypeVar("T")


def run(jobs: Iterable[Callable[[], T]], receive: Receiver | None = None) -> list[T]:
    """The results of `jobs`, in order. `receive` gets each as it arrives; raising cancels."""
    graph = {("job", number): (job,) for number, job in enumerate(jobs)}
    return on_threads(graph, list(graph), receive) if graph else []


def on_threads(
    graph: Mapping[Any, Any],
    keys: Sequence[Any],
    receive: Receiver | None = None,
    threads: int | None = None,
) -> list[Any]:
    """The values of `keys` in a dask graph, computed in this process."""
    wanted = set(keys)

    def after_task(key: object, value: object, *_: object) -> None:
        if receive and key in wanted:
            receive(value)

    with single_threaded_blas():
        hooks = (None, None, None, after_task, None)
        return list(threaded.get(graph, list(keys), num_workers=threads, callbacks=[hooks]))


def current_client() -> Any:
    """The `distributed.Client` that dask would use, or None."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler

    client = getattr(get_scheduler(), "__self__", None)
    return client if isinstance(client, sys.modules["distributed"].Client) else None


def on_cluster(
    client: Any, graph: Mapping[Any, Any], keys: Sequence[Any], receive: Receiver
) -> None:
    """Pass the value of each of `keys` to `receive` as it arrives, and keep none of them."""
    from distributed import as_completed

    for future in as_completed(client.get(dict(graph), list(keys), sync=False)):
        receive(future.result())


_lock, _limit, _users = threading.Lock(), ExitStack(), set[object]()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS's idle threads from spinning on the cores that dask's need.

    The limit holds for the whole process, so the last of overlapping users lifts it.
    """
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
