"""Run graphs on a `distributed` cluster, and receive their values as they arrive."""

import sys
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

Graph: TypeAlias = Mapping[Any, Any]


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
