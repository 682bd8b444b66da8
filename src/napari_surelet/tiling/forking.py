"""A forked process inherits its parent's pools, locks and open files, but none of its threads."""

import os
from collections.abc import Callable


def after_fork(reset: Callable[[], None]) -> Callable[[], None]:
    """Call `reset` in each child that this process forks."""
    # Windows does not fork.
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset)
    return reset
