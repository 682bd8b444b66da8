"""Limit BLAS to one thread while our own threads run."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from threadpoolctl import ThreadpoolController

lock = threading.Lock()
_users, _counts_before = set[object](), list[int]()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS's idle threads from spinning on the cores that dask's need.

    The limit holds for the whole process, so the last of overlapping users lifts it.
    """
    user = object()
    with lock:
        if not _users:
            _counts_before[:] = [library.num_threads for library in _libraries()]
            _set_threads([1] * len(_counts_before))
        _users.add(user)
    try:
        yield
    finally:
        with lock:
            _users.remove(user)
            if not _users:
                _set_threads(_counts_before)


def _set_threads(counts: Sequence[int]) -> None:
    def change() -> None:
        for library, count in zip(_libraries(), counts, strict=True):
            library.set_num_threads(count)

    # Once a thread has set OpenBLAS's limit, threadpoolctl ignores all others while it lives.
    if [library.num_threads for library in _libraries()] != list(counts):
        (thread := threading.Thread(target=change)).start()
        thread.join()


@cache
def _libraries() -> list[Any]:
    # SciPy has a BLAS of its own, and only loaded libraries are found.
    import_module("scipy.linalg")
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
