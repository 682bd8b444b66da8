"""Give unknown pixels, outside the field of view or missing inside it, their likeliest values.

These minimise ``y @ G @ y`` over the unknown pixels, where ``G`` is `Filters.innovation`. A filled
array holds nothing that the blur could not have made, so its inverse does not ring.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_surelet.arrays import Mask, Pixels, Region
from napari_surelet.compiled import compiled
from napari_surelet.restore import fourier
from napari_surelet.restore.filters import Filters

# Added to G so that rounding errors of float32 are not taken for structure.
FLOOR = 1e-6
# Added to G in the preconditioner, whose gain it limits.
DAMPING = np.float32(1e-3)
# Conjugate gradients stop when no hole is off by more than this many noise deviations, or here.
TOLERANCE, MOST_STEPS = 0.05, 40

Columns = NDArray[np.complex128]


def filled(window: Pixels, place: Region, filters: Filters) -> Pixels:
    """A periodic array with `window` at `place`, and its NaNs and its surroundings filled in."""
    holes = np.isnan(window)
    known = None
    if holes.any():
        known = np.zeros(filters.shape, bool)
        known[place] = ~holes
        window = _interpolated(window, known, place)
    pixels = np.zeros(filters.shape, np.float32)
    pixels[place] = window
    gaps = [
        (axis, np.arange(part.stop, length + part.start) % length)
        for axis, (part, length) in enumerate(zip(place, filters.shape, strict=True))
        if part.stop - part.start < length
    ]
    for axis, gap in gaps:
        _cross_fade(np.moveaxis(pixels, axis, 0), place[axis], gap)
    # Each gap is solved exactly with the others held still; they only interact in the corners.
    for axis, gap in gaps + gaps[:-1]:
        _solve_gap(pixels, axis, gap, filters)
    if known is not None:
        _conjugate_gradients(pixels, ~known, filters)
    return pixels


def _interpolated(window: Pixels, known: Mask, place: Region) -> Pixels:
    """A first guess: the mean of the known pixels, weighted steeply by nearness."""
    values = np.zeros(known.shape)
    values[place] = np.nan_to_num(window)
    nearness = 1 / (fourier.laplacian(known.shape).astype(np.float64) ** 0.5 + 0.05)
    total, weight = (fft.irfftn(fft.rfftn(a) * nearness, a.shape)[place] for a in (values, known))
    guess = total / np.maximum(weight, 1e-12)
    return np.where(known[place], window, guess).astype(np.float32)


def _cross_fade(lines: Pixels, part: slice, gap: NDArray[np.intp]) -> None:
    """A first guess: fade from the mirror image of one border to that of the other."""
    steps = np.minimum(np.arange(len(gap)), part.stop - part.start - 1)
    share = np.sin(np.pi / 2 * (np.arange(len(gap), dtype=np.float32) + 0.5) / len(gap)) ** 2
    share = share.reshape(-1, *[1] * (lines.ndim - 1))
    lines[gap] = (1 - share) * lines[part.stop - 1 - steps] + share * lines[
        part.start + steps[::-1]
    ]


def _solve_gap(pixels: Pixels, axis: int, gap: NDArray[np.intp], filters: Filters) -> None:
    """A slab that spans every other axis is one Toeplitz system for each frequency along them."""
    lines = np.moveaxis(pixels, axis, -1)
    slope = np.moveaxis(fourier.filtered(pixels, filters.innovation), axis, -1)[..., gap]
    others = tuple(range(pixels.ndim - 1))
    spectra = _across(slope.astype(np.float64))
    _levinson(_coupling(filters, axis, len(gap)), spectra.reshape(-1, len(gap)))
    lines[..., gap] -= fft.irfftn(spectra, lines.shape[:-1], others) if others else spectra.real


def _across(slab: NDArray[np.float64]) -> Columns:
    spectra = fft.rfftn(slab, axes=range(slab.ndim - 1)) if slab.ndim > 1 else slab
    return np.ascontiguousarray(spectra, np.complex128)


@lru_cache(maxsize=8)
def _coupling(filters: Filters, axis: int, width: int) -> Columns:
    """First columns of the Toeplitz matrices of a slab."""
    lags = np.moveaxis(_innovation_kernel(filters), axis, -1)[..., :width]
    return _across(lags).reshape(-1, width)


@lru_cache(maxsize=1)
def _innovation_kernel(filters: Filters) -> NDArray[np.float64]:
    response = filters.innovation.astype(np.float64) + FLOOR
    kernel: NDArray[np.float64] = fft.irfftn(response, filters.shape)
    return kernel


@compiled
def _levinson(columns: Columns, sides: Columns) -> None:
    """Solve many Hermitian Toeplitz systems in place. SciPy's solver loops over them in Python."""
    size = columns.shape[1]
    predictor = np.empty(size, np.complex128)
    for system in range(len(columns)):
        t, x = columns[system], sides[system]
        error = t[0].real
        predictor[0] = 1
        x[0] /= error
        for n in range(1, size):
            excess, miss = 0j, x[n]
            for i in range(n):
                excess += t[n - i] * predictor[i]
                miss -= t[n - i] * x[i]
            reflection = excess * (-1 / error)
            predictor[n] = 0
            for i in range(n // 2 + 1):
                near, far = predictor[i], predictor[n - i]
                predictor[i] = near + reflection * far.conjugate()
                predictor[n - i] = far + reflection * near.conjugate()
            error *= 1 - (reflection.real**2 + reflection.imag**2)
            x[n], step = 0, miss * (1 / error)
            for i in range(n + 1):
                x[i] += step * predictor[n - i].conjugate()


def _conjugate_gradients(pixels: Pixels, unknown: Mask, filters: Filters) -> None:
    where = np.flatnonzero(unknown)
    spread = np.zeros(pixels.shape, np.float32)

    def restricted(values: Pixels, response: Pixels) -> Pixels:
        spread.reshape(-1)[where] = values
        return fourier.filtered(spread, response).reshape(-1)[where]

    preconditioner = 1 / (filters.innovation + DAMPING)
    residual = -fourier.filtered(pixels, filters.innovation).reshape(-1)[where]
    direction, previous = np.zeros_like(residual), np.inf
    for _ in range(MOST_STEPS):
        if abs(residual).max() < TOLERANCE:
            break
        smoothed = restricted(residual, preconditioner)
        current = float(residual @ smoothed)
        direction = smoothed + np.float32(current / previous) * direction
        change = restricted(direction, filters.innovation)
        curvature = float(direction @ change)
        if not curvature > 0:
            break
        pixels.reshape(-1)[where] += np.float32(current / curvature) * direction
        residual -= np.float32(current / curvature) * change
        previous = current
