"""Run jobs on dask's threads, or on the current cluster, with progress that can cancel them."""

import itertools
import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import cache, partial
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from dask import threaded

from napari_surelet.errors import invalid
from napari_surelet.numerics.arrays import Region
from napari_surelet.numerics.cancelling import checkpoint
from napari_surelet.tiling.blas import single_threaded_blas
from napari_surelet.tiling.budget import keep_freed, usual_threads
from napari_surelet.tiling.forking import after_fork

Graph: TypeAlias = Mapping[Any, Any]
Key: TypeAlias = tuple[Any, ...]
Progress: TypeAlias = Callable[[str, int, int], object]
Receiver: TypeAlias = Callable[[Any], object]
T = TypeVar("T")


def resolve_progress(progress: Any) -> Progress:
    """A function to report progress to."""
    if progress is None:
        return lambda stage, done, total: None
    if not callable(progress):
        raise invalid("progress", progress, "a function of (stage, done, total)")
    return cast(Progress, progress)


def run(
    jobs: Iterable[Callable[[], T]], receive: Receiver | None = None, client: Any = None
) -> list[T]:
    """The results of `jobs`, in order. `receive` gets each as it arrives; raising cancels."""
    name = f"job-{uuid.uuid4().hex}"
    graph = {(name, number): (job,) for number, job in enumerate(jobs)}
    return _values(graph, list(graph), receive, client) if graph else []


def side_by_side(jobs: Iterable[Callable[[], T]]) -> list[T]:
    """The results of a few short jobs, on as many threads as dask has and this one among them.

    A fit has many such rounds, and a graph would add half a millisecond to each.
    """
    queue, results = deque(enumerate(jobs)), dict[int, T]()

    def work() -> None:
        while queue:
            try:
                number, job = queue.popleft()
            except IndexError:
                return
            results[number] = job()
            checkpoint()

    keep_freed()
    with single_threaded_blas():
        helpers = [_helpers().submit(work) for _ in range(min(len(queue), usual_threads()) - 1)]
        try:
            work()
        finally:
            queue.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[number] for number in range(len(results))]


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="napari-surelet helper")


@after_fork
def _forget_pools() -> None:
    """A pool would wait for ever for its threads, which stayed in the parent."""
    _helpers.cache_clear()
    threaded.default_pool, threaded.pools_lock = None, threading.Lock()
    threaded.pools.clear()


def on_chunks(
    array: Any,
    work: Callable[[Region, Any], T],
    report: Callable[[int, int], object],
    client: Any = None,
) -> list[T]:
    """`work` of the region and the pixels of each chunk of a dask array."""
    from dask.array.core import slices_from_chunks

    blocks, name = list(np.ndindex(array.numblocks)), f"copy-{uuid.uuid4().hex}"
    graph = dict(array.__dask_optimize__(array.dask, [(array.name, *block) for block in blocks]))
    keys = [(name, *block) for block in blocks]
    for key, region in zip(keys, slices_from_chunks(array.chunks), strict=True):
        graph[key] = (partial(work, region), (array.name, *key[1:]))
    report(0, len(keys))
    done = itertools.count(1)
    return _values(graph, keys, lambda _: report(next(done), len(keys)), client)


def _values(graph: Graph, keys: Sequence[Any], receive: Receiver | None, client: Any) -> list[Any]:
    if client is None:
        return on_threads(graph, keys, receive)
    values = {}
    with closing(on_cluster(client, [(graph, keys)])) as arrivals:
        for key, values[key] in arrivals:
            if receive:
                receive(values[key])
    return [values[key] for key in keys]


def on_threads(
    graph: Graph, keys: Sequence[Any], receive: Receiver | None = None, threads: int | None = None
) -> list[Any]:
    """The values of `keys` in a dask graph, computed in this process."""
    wanted = set(keys)

    def after_task(key: object, value: object, *_: object) -> None:
        if receive and key in wanted:
            receive(value)

    keep_freed()
    with single_threaded_blas():
        hooks = (None, None, None, after_task, None)
        return list(threaded.get(graph, list(keys), num_workers=threads, callbacks=[hooks]))


def constant(value: Any) -> tuple[Any, ...]:
    """A task whose result is `value`, which dask does not look into."""
    return (partial(same, value),)


def same(value: T) -> T:
    return value


def current_client() -> Any:
    """The `distributed.Client` that dask would use, or None."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler

    client = getattr(get_scheduler(), "__self__", None)
    return client if isinstance(client, sys.modules["distributed"].Client) else None


def on_cluster(
    client: Any, batches: Iterable[tuple[Graph, Sequence[Any]]], shared: Graph | None = None
) -> Generator[tuple[Any, Any], None, None]:
    """Each key of each graph with its value, as it arrives. Closing cancels the rest.

    A graph is sent before the last one is finished, so that no worker waits. The tasks in `shared`
    are sent once, and stand in for those with their keys in every graph.
    """
    from distributed import as_completed

    def submitted(graph: Graph, keys: Sequence[Any]) -> dict[Any, Any]:
        return dict(zip(keys, client.get(dict(graph), list(keys), sync=False), strict=True))

    held = submitted(shared, list(shared)) if shared else {}
    pending: dict[Any, Any] = {}
    arrivals = as_completed(loop=client.loop)

    def arrived(left: int) -> Iterator[tuple[Any, Any]]:
        while len(pending) > left:
            futures = arrivals.next_batch()
            keys = [pending.pop(future.key).key for future in futures]
            yield from zip(keys, client.gather(futures), strict=True)

    try:
        for graph, keys in batches:
            futures = submitted({**graph, **held}, keys)
            pending.update(futures)
            arrivals.update(futures.values())
            del futures
            yield from arrived(len(keys) // 2)
        yield from arrived(0)
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending.values()))
        # A traceback would keep them, and with them their values on the workers.
        held.clear()
