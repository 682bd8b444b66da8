"""How loops are compiled: cached on disk, free of the GIL, and allowed to vectorise."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., object])

# Every fast-math flag except those that would let the compiler assume there is no NaN.
_FAST = {"nsz", "arcp", "contract", "afn", "reassoc"}
# A loop takes in all that it calls. A function that stayed apart would exist twice, optimised once
# alone and again with its caller, and the copy that is loaded first would decide the rounding.
_jit = partial(njit, nogil=True, forceinline=True, fastmath=_FAST, error_model="numpy")


def compiled(function: Function) -> Function:
    """Compile `function` on its first call."""
    try:
        # The cache lies beside the source or, where that is read-only, in the user's cache folder.
        return cast(Function, _jit(function, cache=True))
    except RuntimeError:
        # Neither can be written to, as in some containers.
        return cast(Function, _jit(function))


def inlined(function: Function) -> Function:
    """A part of compiled loops, which is cached only within them."""
    return cast(Function, _jit(function))
