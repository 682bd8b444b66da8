"""How loops are compiled: cached on disk, free of the GIL, and allowed to vectorise."""

import gc
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial, wraps
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import event
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., object])

OPTIONS: Any = {
    "nogil": True,
    "error_model": "numpy",
    # Every fast-math flag except those that would let the compiler assume there is no NaN.
    "fastmath": {"nsz", "arcp", "contract", "afn", "reassoc"},
    "no_cfunc_wrapper": True,
}
# A loop takes in all that it calls. A function that stayed apart would exist twice, optimised alone
# and again with its caller, and the copy that is loaded first would decide the rounding.
INLINED: Any = OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
# What Numba raises for a cache that is cut off, or cannot be read or written. No kernel does.
CACHE_ERRORS = (OSError, EOFError, UnpicklingError)
STAGE = "Compiling kernels, once after installing"


def compiled(function: Function) -> Function:
    """Compile `function` on its first call. A faulty cache costs time, and nothing else."""
    compiler: Any = partial(njit, function, **OPTIONS)
    try:
        # The cache lies beside the source or, where that is read-only, in the user's cache folder.
        dispatcher = compiler(cache=True)
    except RuntimeError:
        # Neither can be written to, as in some containers.
        dispatcher = compiler()

    @wraps(function)
    def kernel(*arguments: Any, **named: Any) -> Any:
        nonlocal dispatcher
        with suppress(*CACHE_ERRORS):
            if dispatcher.overloads:
                return dispatcher(*arguments, **named)
            with _without_collection():
                return dispatcher(*arguments, **named)
        with suppress(OSError, RuntimeError):
            # A new dispatcher has nothing to recompile, so this only empties the cache's index.
            compiler(cache=True).recompile()
        with suppress(*CACHE_ERRORS):
            # Code that could not be saved is still in memory.
            return dispatcher(*arguments, **named)
        dispatcher = compiler()
        return dispatcher(*arguments, **named)

    # Other kernels call the function itself.
    overload(kernel, jit_options=INLINED, strict=False)(lambda *_, **__: function)
    return cast(Function, kernel)


def on_compiling(report: Callable[[], object]) -> AbstractContextManager[Any]:
    """Call `report` as any thread begins or ends a function that the cache on disk lacks."""
    listening: AbstractContextManager[Any] = event.install_listener(
        "numba:compile", _Listener(report)
    )
    return listening


class _Listener(event.Listener):
    def __init__(self, report: Callable[[], object]) -> None:
        self.report = report

    def on_start(self, _: object) -> None:
        self.report()

    on_end = on_start


@contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes so many objects that the search for cycles takes a sixth of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
