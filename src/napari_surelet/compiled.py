"""How loops are compiled: cached on disk, free of the GIL, and allowed to vectorise."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., object])

# Every fast-math flag except those that would let the compiler assume there is no NaN.
_FAST = {"nsz", "arcp", "contract", "afn", "reassoc"}


def compiled(function: Function) -> Function:
    """Compile `function` on its first call."""
    # A loop takes in all that it calls. A function that stayed apart would exist twice, optimised
    # alone and again with its caller, and the copy that is loaded first would decide the rounding.
    compiler = partial(
        njit, function, nogil=True, forceinline=True, fastmath=_FAST, error_model="numpy"
    )
    try:
        # The cache lies beside the source or, where that is read-only, in the user's cache folder.
        return cast(Function, compiler(cache=True))
    except RuntimeError:
        # Neither can be written to, as in some containers.
        return cast(Function, compiler())
