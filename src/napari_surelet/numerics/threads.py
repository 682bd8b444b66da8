"""Work within one tile on several threads, where an image has fewer tiles than there are cores."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.numerics.arrays import Shape, even_parts

_POOL: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Let `in_parts` use so many threads, this one among them."""
    with ThreadPoolExecutor(max(count - 1, 1)) as pool:
        token = _POOL.set((pool, count) if count > 1 else None)
        try:
            yield
        finally:
            _POOL.reset(token)


def in_parts(job: Callable[[slice], object], length: int) -> None:
    """Run a job on slices that cover a length. Its result must not depend on where they part."""
    if (shared := _POOL.get()) is None:
        job(slice(0, length))
        return
    pool, count = shared
    first, *rest = even_parts(0, length, -(-length // count))
    others = [pool.submit(job, part) for part in rest]
    job(first)
    for other in others:
        other.result()


def plane_by_plane(
    function: Callable[[Any], NDArray[Any]], planes: NDArray[Any], shape: Shape, dtype: type
) -> NDArray[Any]:
    """A function that treats each of some planes by itself, and makes one of this `shape` of it."""
    if _POOL.get() is None:
        return function(planes)
    out: NDArray[Any] = np.empty((len(planes), *shape), dtype)
    in_parts(lambda part: np.copyto(out[part], function(planes[part])), len(planes))
    return out
