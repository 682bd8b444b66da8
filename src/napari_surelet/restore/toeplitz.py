"""Many Hermitian Toeplitz systems at once. SciPy's solver takes them one at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.arrays import Floats
from napari_surelet.compiled import compiled

# Systems that are solved side by side. Every inner loop runs over them, and so vectorises.
LANES = 32


def solved(columns: Floats, sides: NDArray[Any]) -> NDArray[np.complex64]:
    """The solution for each column of `sides`, given the matrices' first columns `in_lanes`."""
    lanes = in_lanes(sides)
    _levinson(columns, lanes)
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
def _levinson(columns: Floats, sides: Floats) -> None:
    size = columns.shape[2]
    old, new = np.zeros((2, size, LANES)), np.zeros((2, size, LANES))
    work = np.zeros((5, LANES))
    for block in range(len(columns)):
        t, x = columns[block], sides[block]
        for s in range(LANES):
            work[4, s], old[0, 0, s], old[1, 0, s] = t[0, 0, s], 1, 0
            x[0, 0, s] /= t[0, 0, s]
            x[1, 0, s] /= t[0, 0, s]
        for n in range(1, size):
            _errors(t, old, x, n, work)
            _extend(old, n, work, new, x)
            old, new = new, old


@compiled
def _errors(t: Floats, predictor: Floats, x: Floats, n: int, work: Floats) -> None:
    """Rows of `work`: the reflection coefficient, the step of the solution, and the error power."""
    for s in range(LANES):
        work[0, s], work[1, s], work[2, s], work[3, s] = 0, 0, x[0, n, s], x[1, n, s]
        x[0, n, s], x[1, n, s], predictor[0, n, s], predictor[1, n, s] = 0, 0, 0, 0
    for i in range(n):
        for s in range(LANES):
            real, imag = t[0, n - i, s], t[1, n - i, s]
            work[0, s] -= real * predictor[0, i, s] - imag * predictor[1, i, s]
            work[1, s] -= real * predictor[1, i, s] + imag * predictor[0, i, s]
        for s in range(LANES):
            real, imag = t[0, n - i, s], t[1, n - i, s]
            work[2, s] -= real * x[0, i, s] - imag * x[1, i, s]
            work[3, s] -= real * x[1, i, s] + imag * x[0, i, s]
    for s in range(LANES):
        real, imag = work[0, s] / work[4, s], work[1, s] / work[4, s]
        power = work[4, s] * (1 - real * real - imag * imag)
        work[0, s], work[1, s], work[4, s] = real, imag, power
        work[2, s] /= power
        work[3, s] /= power


@compiled
def _extend(old: Floats, n: int, work: Floats, new: Floats, x: Floats) -> None:
    for i in range(n + 1):
        for s in range(LANES):
            real, imag = old[0, n - i, s], old[1, n - i, s]
            new[0, i, s] = old[0, i, s] + work[0, s] * real + work[1, s] * imag
            new[1, i, s] = old[1, i, s] + work[1, s] * real - work[0, s] * imag
        for s in range(LANES):
            real, imag = new[0, i, s], new[1, i, s]
            x[0, n - i, s] += work[2, s] * real + work[3, s] * imag
            x[1, n - i, s] += work[3, s] * real - work[2, s] * imag
