"""How loops are compiled: cached on disk, free of the GIL, and allowed to vectorise."""

from collections.abc import Callable
from typing import TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., object])

# Every fast-math licence except those that would let the compiler assume there is no NaN.
_FAST = {"nsz", "arcp", "contract", "afn", "reassoc"}


def compiled(function: Function) -> Function:
    """Compile `function` on its first call."""
    compiler = njit(cache=True, nogil=True, fastmath=_FAST, error_model="numpy")
    return cast(Function, compiler(function))
