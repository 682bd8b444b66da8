"""Names for the kinds of array that pass between modules."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Pixels: TypeAlias = NDArray[np.float32]
Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Response: TypeAlias = NDArray[np.complex64]
Shape: TypeAlias = tuple[int, ...]
Region: TypeAlias = tuple[slice, ...]
