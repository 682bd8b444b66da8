"""Run jobs and graphs on dask's threads or a cluster, and pass each result on as it arrives."""

import itertools
import uuid
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
from dask import threaded

from napari_surelet.numerics.arrays import Region
from napari_surelet.numerics.threads import prepared_for_threads
from napari_surelet.tiling.cluster import Graph, on_cluster

Key: TypeAlias = tuple[Any, ...]
Receiver: TypeAlias = Callable[[Any], object]
T = TypeVar("T")


def run(
    jobs: Iterable[Callable[[], T]], receive: Receiver | None = None, client: Any = None
) -> list[T]:
    """The results of `jobs`, in order. `receive` gets each as it arrives; raising cancels."""
    name = f"job-{uuid.uuid4().hex}"
    graph = {(name, number): (job,) for number, job in enumerate(jobs)}
    return _values(graph, list(graph), receive, client) if graph else []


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

    with prepared_for_threads():
        hooks = (None, None, None, after_task, None)
        return list(threaded.get(graph, list(keys), num_workers=threads, callbacks=[hooks]))


def constant(value: Any) -> tuple[Any, ...]:
    """A task whose result is `value`, which dask does not look into."""
    return (partial(same, value),)


def same(value: T) -> T:
    return value
