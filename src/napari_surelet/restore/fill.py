"""Give unknown pixels, outside the field of view or missing inside it, their likeliest values.

These minimise ``y @ G @ y`` over the unknown pixels, where ``G`` is `Filters.innovation`. A filled
array holds nothing that the blur could not have made, so its inverse does not ring.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_surelet.arrays import Floats, Mask, Pixels, Region, Shape
from napari_surelet.compiled import compiled
from napari_surelet.restore import fourier
from napari_surelet.restore.filters import Blur, Filters

# Added to G so that rounding errors of float32 are not taken for structure.
FLOOR = 1e-6
# Added to G in the preconditioner, whose gain it limits.
DAMPING = np.float32(1e-3)
# Conjugate gradients stop when no hole is off by more than this many noise deviations, or here.
TOLERANCE, MOST_STEPS = 0.05, 40
# A gap is solved from the pixels within this many halos of it, and at least this many.
MARGIN, LEAST_MARGIN = 2, 24
# Toeplitz systems that are solved side by side.
SYSTEMS = 128


def filled(window: Pixels, place: Region, shape: Shape, blur: Blur) -> Pixels:
    """A periodic array with `window` at `place`, and its NaNs and its surroundings filled in."""
    holes = np.isnan(window)
    known = None
    if holes.any():
        known = np.zeros(shape, bool)
        known[place] = ~holes
        window = _interpolated(window, known, place)
    pixels = np.zeros(shape, np.float32)
    pixels[place] = window
    gaps = [
        (axis, np.arange(part.stop, length + part.start) % length)
        for axis, (part, length) in enumerate(zip(place, shape, strict=True))
        if part.stop - part.start < length
    ]
    for axis, gap in gaps:
        _cross_fade(np.moveaxis(pixels, axis, 0), place[axis], gap)
    # Each gap is solved exactly with the others held still; they only interact in the corners.
    for axis, gap in gaps + gaps[:-1]:
        _solve_gap(pixels, axis, gap, blur)
    if known is not None:
        _conjugate_gradients(pixels, ~known, blur.on(shape))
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


def _solve_gap(pixels: Pixels, axis: int, gap: NDArray[np.intp], blur: Blur) -> None:
    """A gap that spans every other axis is one Toeplitz system for each frequency along them."""
    length = fft.next_fast_len(
        len(gap) + 2 * max(MARGIN * blur.halo[axis], LEAST_MARGIN), real=True
    )
    slab, inside = pixels, gap
    if length < pixels.shape[axis]:
        before = (length - len(gap)) // 2
        slab = pixels.take(gap[0] - before + np.arange(length), axis, mode="wrap")
        inside = before + np.arange(len(gap))
    filters = blur.on(slab.shape)
    slope = np.moveaxis(fourier.filtered(slab, filters.innovation), axis, 0)[inside]
    lines, sides = np.moveaxis(pixels, axis, 0), _across(slope)
    _levinson(*_coupling(filters, axis, len(gap)), *sides)
    change = sides[0] + 1j * sides[1]
    if others := lines.shape[1:]:
        change = fft.irfftn(
            change.reshape(len(gap), *others[:-1], -1), others, range(1, lines.ndim)
        )
    lines[gap] -= change.real.reshape(len(gap), *others)


def _across(slab: Pixels | Floats) -> Floats:
    """Real and imaginary parts of the spectra along all axes but the first, one column each."""
    spectra = fft.rfftn(slab, axes=range(1, slab.ndim)) if slab.ndim > 1 else slab
    return np.array([spectra.real, spectra.imag], np.float64).reshape(2, len(slab), -1)


@lru_cache(maxsize=6)
def _coupling(filters: Filters, axis: int, width: int) -> Floats:
    """First columns of the Toeplitz matrices of a gap."""
    kernel = fft.irfftn(filters.innovation.astype(np.float64) + FLOOR, filters.shape)
    return _across(np.moveaxis(kernel, axis, 0)[:width])


@compiled
def _levinson(tr: Floats, ti: Floats, xr: Floats, xi: Floats) -> None:
    """Solve a Hermitian Toeplitz system in each column, in place.

    SciPy's solver takes one system at a time. With real and imaginary parts apart, and the systems
    along the rows, every inner loop here vectorises.
    """
    size, count = tr.shape
    pr, pi = np.zeros((2, size, SYSTEMS)), np.zeros((2, size, SYSTEMS))
    error, er, ei, mr, mi = np.zeros((5, SYSTEMS))
    for at in range(0, count, SYSTEMS):
        width = min(SYSTEMS, count - at)
        pr[:], pi[:] = 0, 0
        for s in range(width):
            error[s], pr[0, 0, s] = tr[0, at + s], 1
            xr[0, at + s] /= error[s]
            xi[0, at + s] /= error[s]
        for n in range(1, size):
            ar, ai, br, bi = pr[1 - n % 2], pi[1 - n % 2], pr[n % 2], pi[n % 2]
            for s in range(width):
                er[s], ei[s], mr[s], mi[s] = 0, 0, xr[n, at + s], xi[n, at + s]
                xr[n, at + s], xi[n, at + s] = 0, 0
            for i in range(n):
                _add_product(er[:width], ei, tr[n - i, at:], ti[n - i, at:], ar[i], ai[i], 1.0, 1.0)
                _add_product(
                    mr[:width],
                    mi,
                    tr[n - i, at:],
                    ti[n - i, at:],
                    xr[i, at:],
                    xi[i, at:],
                    -1.0,
                    1.0,
                )
            for s in range(width):
                er[s], ei[s] = -er[s] / error[s], -ei[s] / error[s]
                error[s] *= 1 - er[s] ** 2 - ei[s] ** 2
                mr[s], mi[s] = mr[s] / error[s], mi[s] / error[s]
            for i in range(n + 1):
                for s in range(width):
                    br[i, s], bi[i, s] = ar[i, s], ai[i, s]
                _add_product(br[i, :width], bi[i], er, ei, ar[n - i], ai[n - i], 1.0, -1.0)
                _add_product(
                    xr[n - i, at : at + width], xi[n - i, at:], mr, mi, br[i], bi[i], 1.0, -1.0
                )


@compiled
def _add_product(
    real: Floats,
    imag: Floats,
    ar: Floats,
    ai: Floats,
    br: Floats,
    bi: Floats,
    sign: float,
    turn: float,
) -> None:
    """Add `sign` times a times b, or with `turn` -1 times b's conjugate."""
    for s in range(real.size):
        real[s] += sign * (ar[s] * br[s] - turn * ai[s] * bi[s])
        imag[s] += sign * (turn * ar[s] * bi[s] + ai[s] * br[s])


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
