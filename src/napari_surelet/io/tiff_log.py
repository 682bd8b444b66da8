"""tifffile logs the flaws of a file and goes on. Most mean nothing to a user."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def withheld() -> Iterator[list[str]]:
    """What this thread has logged, which then is not printed."""
    messages: list[str] = []
    logger, thread = logging.getLogger("tifffile"), threading.get_ident()

    def keep(entry: logging.LogRecord) -> bool:
        if entry.thread == thread:
            messages.append(entry.getMessage())
        return entry.thread != thread

    logger.addFilter(keep)
    try:
        yield messages
    finally:
        logger.removeFilter(keep)
