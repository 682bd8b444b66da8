"""Short jobs on several threads: the steps of a fit, and the parts of one tile."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import TypeVar

import dask
import numpy as np
from dask import threaded
from dask.system import CPU_COUNT

from napari_surelet.numerics import blas
from napari_surelet.numerics.arrays import even_parts
from napari_surelet.numerics.progress import checkpoint

T = TypeVar("T")
# More bytes than any array of a small image takes.
REUSED_BYTES = 2**24

_tile_threads = ContextVar("tile_threads", default=1)


def thread_count() -> int:
    """The number of threads that dask is set to use."""
    return int(dask.config.get("num_workers", 0) or CPU_COUNT)


def side_by_side(jobs: Iterable[Callable[[], T]]) -> list[T]:
    """Run short jobs on this thread and on helpers, and return their results in order.

    A restoration has hundreds of such rounds, which would each wait for dask's scheduler.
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

    with prepared_for_threads():
        helpers = [_pool().submit(work) for _ in range(min(len(queue), thread_count()) - 1)]
        try:
            work()
        finally:
            queue.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[number] for number in range(len(results))]


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Let `in_parts` use this many threads, where an image has fewer tiles than there are cores."""
    token = _tile_threads.set(count)
    try:
        yield
    finally:
        _tile_threads.reset(token)


def tile_threads() -> int:
    """How many threads this tile may use."""
    return _tile_threads.get()


def parts_of(length: int) -> list[slice]:
    """Slices that cover a length, one for each thread that this tile may use."""
    return even_parts(0, length, -(-length // _tile_threads.get()))


def in_parts(job: Callable[[slice], object], length: int) -> None:
    """Run a job on the `parts_of` a length. Its result must not depend on where they meet."""
    if min(tile_threads(), length) == 1:
        job(slice(0, length))
    else:
        side_by_side(partial(job, part) for part in parts_of(length))


def for_each(job: Callable[[T], object], items: Sequence[T]) -> None:
    """Run a job on each item. Each thread that this tile may use takes a run of them."""
    in_parts(lambda some: [job(item) for item in items[some]], len(items))


@contextmanager
def prepared_for_threads() -> Iterator[None]:
    """Set the process up for work on arrays in several threads."""
    _reuse_freed_arrays()
    with blas.single_threaded_blas():
        yield


@cache
def _reuse_freed_arrays() -> None:
    """glibc keeps freed blocks up to the size of the largest that it has seen freed.

    It would otherwise return each array to the system, and fault its pages in again.
    """
    np.empty(REUSED_BYTES, np.uint8)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="napari-surelet helper")


def after_fork(reset: Callable[[], None]) -> Callable[[], None]:
    """Call `reset` in each child that this process forks. Windows does not fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset)
    return reset


@after_fork
def _forget_threads() -> None:
    """A child inherits its parent's pools and locks, but none of the threads that serve them."""
    _pool.cache_clear()
    threaded.default_pool = None
    threaded.pools.clear()
    threaded.pools_lock, blas.lock = threading.Lock(), threading.Lock()
