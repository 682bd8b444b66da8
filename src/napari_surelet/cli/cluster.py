"""The cluster that ``--scheduler`` names, or that ``--workers`` starts."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from napari_surelet.errors import Fault, invalid


@contextmanager
def cluster(scheduler: str | None, workers: int | None) -> Iterator[None]:
    """Make it the current one. With neither flag, tiles are restored by this process's threads."""
    if scheduler is None and workers is None:
        yield
        return
    if scheduler is not None and workers is not None:
        raise Fault.CONFLICT("both --scheduler and --workers are given; pass one of them")
    if workers is not None and workers < 1:
        raise invalid("--workers", workers, "1 or more")
    try:
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise Fault.MISSING_EXTRA(
            f'--{"workers" if workers else "scheduler"} needs the "distributed" extra: '
            'pip install "napari-surelet[distributed]"'
        ) from error
    with ExitStack() as stack:
        if workers:
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                # Without a dashboard, the scheduler would still serve its health on port 8787.
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                # The size of the tiles bounds a worker's memory, and it has nothing to spill.
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(Client(stack.enter_context(local)))
        else:
            try:
                if not (scheduler or "").strip():
                    raise ValueError("the address is empty")
                stack.enter_context(Client(scheduler))
            except (OSError, ValueError) as error:
                raise Fault.NOT_FOUND(
                    f"--scheduler {scheduler!r:.100} cannot be reached ({error!s:.100}); pass the "
                    "address that the scheduler printed, as in tcp://HOST:8786"
                ) from error
        yield
