"""torch's devices, by name. torch is imported only when one of them may be used."""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

from napari_surelet.errors import Fault, InputError, invalid
from napari_surelet.numerics.devices import CPU, Device
from napari_surelet.numerics.threads import after_fork

T = TypeVar("T")
# The share of a GPU's free memory that a tile may take. The rest is for the allocator's gaps.
USABLE = 0.7
# "auto" leaves a smaller stack to the CPU, which is done with it before torch has started. It also
# does so if a tile may take fewer bytes on the GPU, since most of the work would go into halos.
LEAST_VOXELS, LEAST_MEMORY = 2**22, 2**30


@dataclass(frozen=True, eq=False)
class TorchDevice(Device):
    """It restores one tile at a time. The other threads prepare and finish theirs meanwhile."""

    torch: Any
    turn: threading.Lock = field(default_factory=threading.Lock)
    queue: list[object] = field(default_factory=list)

    @property
    def memory(self) -> int | None:
        if self.place.type != "cuda":
            return None
        cuda = self.torch.cuda
        return int(USABLE * (cuda.mem_get_info(self.place)[0] + cuda.memory_reserved(self.place)))

    def run(self, job: Callable[[Device], T]) -> T:
        """The CPU takes a job that finds no room. The last in the queue gives the memory back."""
        self.queue.append(job)
        with self.turn, self._in_full_precision():
            try:
                return job(self)
            except self.torch.OutOfMemoryError:
                pass
            finally:
                self.queue.pop()
                if not self.queue:
                    self.torch.cuda.empty_cache()
        return job(CPU)

    @contextmanager
    def _in_full_precision(self) -> Iterator[None]:
        """Other programs switch on TF32, which would change voxels by several times their noise."""
        matmul = self.torch.backends.cuda.matmul
        theirs, matmul.fp32_precision = matmul.fp32_precision, "ieee"
        try:
            yield
        finally:
            matmul.fp32_precision = theirs


def checked_name(device: object) -> str:
    """The name of a device that is at hand. A ``torch.device`` gives its own."""
    if (name := str(device).strip().lower()) != "auto":
        named(name)
    return name


def chosen(name: str, voxels: int) -> str:
    """The name for a stack of this size. "auto" stays if it is a GPU: a worker may have none."""
    if name != "auto" or (voxels >= LEAST_VOXELS and (named(name).memory or 0) >= LEAST_MEMORY):
        return name
    return "cpu"


@cache
def named(name: str) -> Device:
    """`CPU`, or one of torch's. That calls its own processor "cpu:0"."""
    if name == "auto":
        try:
            return named("cuda")
        except InputError:
            return CPU
    if name == "cpu":
        return CPU
    if name.partition(":")[0] not in ("cuda", "mps", "cpu"):
        raise invalid("device", name, '"auto", "cpu", "cuda", "cuda:1" and so on, or "mps"')
    try:
        import torch
        from array_api_compat import torch as xp

        if torch.__version__ < "2.9":
            raise ImportError(f"torch is at version {torch.__version__}")
    except (ImportError, OSError) as error:
        text = '{device} "{name}" needs torch 2.9 or later; install the extra "gpu", '
        text += 'or pass {device="cpu"}'
        raise Fault.MISSING_EXTRA.naming(text, name=name) from error
    try:
        place = torch.zeros(1, device=name).device
    except (AssertionError, RuntimeError) as error:
        text = 'torch finds no {device} "{name}" ({why}); check its driver, or pass {device="cpu"}'
        raise Fault.NOT_FOUND.naming(
            text, name=name, why=re.split(r"\.\s|\n", str(error))[0]
        ) from error
    return TorchDevice(xp, place, "cpu", torch)


# A forked child cannot use its parent's GPU.
after_fork(named.cache_clear)
