"""Stored numbers that stand for other values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.io.image import Image


@dataclass(frozen=True)
class ValueScale:
    """A stored number stands for ``zero + step * number``."""

    zero: float = 0.0
    step: float = 1.0

    def type_for(self, stored: np.dtype[Any]) -> np.dtype[Any]:
        """One that holds the values. Integers stay integers where they are only shifted."""
        if self == ValueScale():
            return stored
        if stored.kind in "iu" and abs(self.step) == 1 and self.zero % 1 == 0:
            limits = np.iinfo(stored)
            ends = sorted(int(self.zero) + int(self.step) * it for it in (limits.min, limits.max))
            for other in (np.iinfo(f"{kind}{stored.itemsize}") for kind in "iu"):
                if ends == [other.min, other.max] and stored.itemsize < 8:
                    return np.dtype(other.dtype)
        return np.result_type(stored, np.float32)

    def values(self, stored: NDArray[Any]) -> NDArray[Any]:
        return (stored.astype(np.float64) * self.step + self.zero).astype(
            self.type_for(stored.dtype)
        )

    def applied(self, image: Image) -> Image:
        """A lazy image of stored numbers, as one of their values."""
        if self == ValueScale():
            return image
        meta = np.empty((0,) * image.data.ndim, self.type_for(image.data.dtype))
        return replace(image, data=image.data.map_blocks(self.values, meta=meta))
