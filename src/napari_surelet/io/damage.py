"""Errors in reading. Only one that says that the bytes are wrong is blamed on the file."""

import errno
import json
import struct
import traceback
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from napari_surelet.errors import Fault, InputError

# What the standard library's parsers, Pillow and astropy raise for wrong bytes.
WRONG_BYTES = (
    EOFError,
    OSError,
    SyntaxError,
    UnicodeDecodeError,
    json.JSONDecodeError,
    struct.error,
    zlib.error,
)
# Any error class of these packages means the same. The first is astropy's decoder of tiles.
DECODERS = ("_compression", "astropy", "imagecodecs", "liffile", "tifffile")
WRONG_BYTES_OR_A_BUG = (ArithmeticError, AssertionError, LookupError, RuntimeError, ValueError)
NEVER_THE_FILE = (InputError, ImportError, NotImplementedError, Warning)


def damaged(detail: str) -> InputError:
    """The error for a file that holds less than it promises."""
    return Fault.DAMAGED(f"the file is cut off or damaged ({detail}); copy or export it again")


@contextmanager
def decoding() -> Iterator[None]:
    """Make an `InputError` of what the file may have caused. Any other error stays as it is."""
    try:
        yield
    except NEVER_THE_FILE:
        raise
    except Exception as error:
        # The system's errors have a number. A seek to a wrong offset gives "invalid argument".
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        # Some messages end in a dump of the bytes.
        detail = " ".join(str(error).partition(" b'")[0].split())[:150]
        if isinstance(error, WRONG_BYTES) or _package(type(error).__module__) in DECODERS:
            raise damaged(detail or type(error).__name__) from error
        if not isinstance(error, WRONG_BYTES_OR_A_BUG):
            raise
        reader = _library_behind(error)
        raise Fault.READER_FAILED(
            f"{reader} could not read it ({type(error).__name__}: {detail}); if other programs "
            f"open the file, update {reader} or report this"
        ) from error


def _library_behind(error: Exception) -> str:
    """The first other package that this one called on the way to an error."""
    frames = traceback.walk_tb(error.__traceback__)
    packages = (_package(frame.f_globals.get("__name__", "")) for frame, _ in frames)
    passed = ("napari_surelet", "contextlib", "numpy")
    return next((name for name in packages if name not in passed), "napari-surelet")


def _package(module: str) -> str:
    return module.partition(".")[0]
