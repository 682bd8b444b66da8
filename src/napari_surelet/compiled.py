"""How loops are compiled: cached on disk, free of the GIL, and allowed to vectorise."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
from numba import njit

Function = TypeVar("Function", bound=Callable[..., object])

# Every fast-math flag except those that would let the compiler assume there is no NaN.
_FAST = {"nsz", "arcp", "contract", "afn", "reassoc"}
# The last release of Numba that `_load_without_the_compiler` was tested with.
_TESTED = (0, 68)


def compiled(function: Function) -> Function:
    """Compile `function` on its first call."""
    # A loop takes in all that it calls. A function that stayed apart would exist twice, optimised
    # alone and again with its caller, and the copy that is loaded first would decide the rounding.
    compiler = partial(
        njit, function, nogil=True, forceinline=True, fastmath=_FAST, error_model="numpy"
    )
    try:
        # The cache lies beside the source or, where that is read-only, in the user's cache folder.
        kernel = compiler(cache=True)
    except RuntimeError:
        # Neither can be written to, as in some containers.
        return cast(Function, compiler())
    if numba.version_info.short <= _TESTED and (cache := getattr(kernel, "_cache", None)):
        cache.load_overload = partial(_load_without_the_compiler, cache)
    return cast(Function, kernel)


def _load_without_the_compiler(cache: Any, signature: Any, context: Any) -> Any:
    """Machine code needs only Numba's runtime. Its own loader first imports all that compiles."""
    from numba.core.runtime.nrt import rtsys

    rtsys.initialize(context)
    with cache._guard_against_spurious_io_errors():
        return cache._load_overload(signature, context)
