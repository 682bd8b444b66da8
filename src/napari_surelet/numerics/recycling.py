"""Memory that serves again. The system takes five times as long to give it as a loop to fill it."""

import math
import weakref
from collections import defaultdict

import numpy as np

from napari_surelet.numerics.arrays import Pixels, Shape
from napari_surelet.numerics.vectors import aligned


class Recycler:
    """Makes arrays from the memory of those that it made before and that nobody holds any more."""

    def __init__(self) -> None:
        self._free: dict[int, list[Pixels]] = defaultdict(list)

    def empty(self, shape: Shape) -> Pixels:
        """An array whose values are arbitrary."""
        free = self._free[size := math.prod(shape)]
        memory = free.pop() if free else aligned(size)
        # Every view of an array over a buffer keeps that very array alive.
        flat = np.frombuffer(memory.data, np.float32)
        weakref.finalize(flat, _put_back, weakref.ref(self), memory)
        return flat.reshape(shape)

    def release(self) -> None:
        """Give the free memory back to the system."""
        self._free.clear()


def _put_back(owner: "weakref.ref[Recycler]", memory: Pixels) -> None:
    if recycler := owner():
        recycler._free[memory.size].append(memory)
