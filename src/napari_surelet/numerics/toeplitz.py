"""Many Hermitian Toeplitz systems at once. SciPy's solver takes them one at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.numerics.arrays import Floats
from napari_surelet.numerics.compiled import compiled
from napari_surelet.numerics.vectors import LANES, load, store


def solved(columns: Floats, ridge: float, sides: NDArray[Any]) -> NDArray[np.complex64]:
    """The solution for each column of `sides`, given the matrices' first columns `in_lanes`.

    `ridge` is added to their diagonals.
    """
    lanes = in_lanes(sides)
    _levinson(columns, ridge, lanes)
    pairs = np.ascontiguousarray(lanes.transpose(2, 0, 3, 1), np.float32)
    return pairs.view(np.complex64).reshape(len(sides), -1)[:, : sides.shape[1]]


def in_lanes(vectors: NDArray[Any]) -> Floats:
    """Columns of complex numbers, as blocks of `LANES` with real and imaginary parts apart."""
    size, count = vectors.shape
    parts = np.zeros((2, size, -(-count // LANES) * LANES))
    parts[0, 0] = 1
    parts[0, :, :count], parts[1, :, :count] = vectors.real, vectors.imag
    return np.ascontiguousarray(np.moveaxis(parts.reshape(2, size, -1, LANES), 2, 0))


@compiled
def _levinson(columns: Floats, ridge: float, sides: Floats) -> None:
    """Solve in place. Each lane of a vector belongs to another system."""
    half = columns.shape[2] * LANES
    old, new = np.zeros(2 * half), np.zeros(2 * half)
    for block in range(len(columns)):
        t, x, power = columns[block], sides[block], load(columns[block], 0) + ridge
        old[:], new[:] = 0, 0
        old[:LANES] = 1
        store(x, 0, load(x, 0) / power)
        store(x, half, load(x, half) / power)
        for n in range(LANES, half, LANES):
            # The reflection coefficient, and the step of the solution.
            real = imag = zero = 0 * power
            step_real, step_imag = load(x, n), load(x, half + n)
            for i in range(0, n, LANES):
                a, b = load(t, n - i), load(t, half + n - i)
                real -= a * load(old, i) - b * load(old, half + i)
                imag -= a * load(old, half + i) + b * load(old, i)
                step_real -= a * load(x, i) - b * load(x, half + i)
                step_imag -= a * load(x, half + i) + b * load(x, i)
            real, imag = real / power, imag / power
            power *= 1 - real * real - imag * imag
            step_real, step_imag = step_real / power, step_imag / power
            store(x, n, zero)
            store(x, half + n, zero)
            for i in range(0, n + LANES, LANES):
                a, b = load(old, n - i), load(old, half + n - i)
                a, b = load(old, i) + real * a + imag * b, load(old, half + i) + imag * a - real * b
                store(new, i, a)
                store(new, half + i, b)
                store(x, n - i, load(x, n - i) + step_real * a + step_imag * b)
                store(x, half + n - i, load(x, half + n - i) + step_imag * a - step_real * b)
            old, new = new, old
