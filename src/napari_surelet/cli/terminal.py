"""What the commands show: plain messages, and a progress bar."""

import os
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from rich import progress
from rich.console import Console
from rich.table import Column

from napari_surelet.cli.flags import flag_name
from napari_surelet.errors import Fault, InputError, Message, ReliabilityWarning
from napari_surelet.metadata.text import printable
from napari_surelet.numerics import compiled
from napari_surelet.options import OPTIONS
from napari_surelet.tiling.storing import STAGE as RESTORING

FAILED, WRONG_USAGE, INTERRUPTED = 1, 2, 130
# The flags for arguments of the core that are not options.
OTHER_FLAGS = {"model": "--psf"} | {
    name: flag_name(name) for name in ("series", "dtype", "value_range", "overwrite")
}
# By a message's code, the way out where that of a script does not apply.
ADVICE: Mapping[str, str] = {
    Fault.NOTHING_TO_ESTIMATE: "; pass a family with no fields",
    Fault.MISSING_FIELD: "; add {example} to --psf, or leave every field out to estimate it",
    Fault.MISSING_PIXEL_SIZE: "; pass --pixel-size, or add pixel_size= to --psf",
    "immersion-assumed": "; if it does not, add immersion_index= to --psf.",
    "not-aligned": "; align an image of beads, and pass its output as --alignment.",
    "psf-cleaned": ".",
}
# The share of a file's time that goes before its tiles are restored, roughly.
BEFORE_TILES = 0.1
# For a terminal that lacks these.
IN_ASCII = {"µ": "u", "×": "x"}


def say(text: str, *, error: bool = False) -> None:
    """Print a line, to standard error if it is an error or a warning."""
    stream = sys.stderr if error else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    plain = {ord(it): other for it, other in IN_ASCII.items() if not it.encode(encoding, "ignore")}
    text = printable(text).translate(plain).encode(encoding, "backslashreplace").decode(encoding)
    print(text, file=stream, flush=True)


def in_flags(text: str) -> str:
    """A message of the core, in the words of the command line."""
    return Message(text).reworded(_as_flag, ADVICE)


def _as_flag(name: str, value: str) -> str:
    flag = flag_name(name) if name in OPTIONS else OTHER_FLAGS.get(name, name)
    return flag if value in ("", "True") else f"{flag} {value.lower().strip('()').replace(' ', '')}"


def explained(error: Exception) -> str:
    """The cause of an error in one line."""
    if os.getenv("SURELET_DEBUG"):
        traceback.print_exception(error)
    if isinstance(error, InputError):
        return in_flags(error._message)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "there is not enough memory; pass --memory, as in --memory 500MB"
    return (
        f"a fault in napari-surelet ({type(error).__name__}: {error!s:.200}); "
        "run again with SURELET_DEBUG=1 and report what it prints"
    )


@contextmanager
def command_run() -> Iterator[None]:
    """Doubts are printed as notes, not as warnings, and a scheduler's stop acts as Ctrl-C."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)
            yield
    finally:
        signal.signal(signal.SIGTERM, before)


class ProgressBar:
    """Progress through files of known weights, with the time left. It shows only in a terminal."""

    def __init__(self, total: float, quiet: bool) -> None:
        console = Console(stderr=True)
        line = Column(no_wrap=True, overflow="ellipsis", ratio=3)
        self.display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False, table_column=line),
            progress.BarColumn(None, table_column=Column(ratio=1)),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
            progress.TextColumn("left"),
            console=console,
            expand=True,
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
            speed_estimate_period=3600,
            disable=quiet or not console.is_terminal,
        )
        self._task, self._total = self.display.add_task("", total=total), total
        self._name, self._stage, self._start, self._weight = "", RESTORING, 0.0, 0.0

    @contextmanager
    def shown(self) -> Iterator[None]:
        with self.display, compiled.on_compiling(lambda: self(compiled.STAGE, 0, 0)):
            yield

    def begin(self, name: str, weight: float, stage: str = RESTORING) -> None:
        """Go on to the next piece of work, most of which is in this stage."""
        self._stage = stage
        self._name, self._start, self._weight = printable(name), self._start + self._weight, weight
        self.display.update(self._task, description=self._name, completed=self._start)

    def drop(self, weight: float) -> None:
        """Leave out work that needs no doing, so that it does not count as speed."""
        self._total -= weight
        self.display.update(self._task, total=self._total)

    def __call__(self, stage: str, done: int, total: int) -> None:
        self.display.update(self._task, description=f"{self._name}: {stage}")
        if stage == self._stage:
            share = BEFORE_TILES + (1 - BEFORE_TILES) * done / max(total, 1)
            self.display.update(self._task, completed=self._start + share * self._weight)
