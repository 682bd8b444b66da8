"""The likeliest values of unknown pixels.

They minimise ``y @ G @ y`` over those pixels, where ``G`` is `Filters.innovation`.
"""

from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_surelet.numerics import fourier, toeplitz
from napari_surelet.numerics.arrays import Floats, Indices, Mask, Pixels, wrapped
from napari_surelet.restore.filters import Blur, Filters

# Added to G so that rounding errors of float32 are not taken for structure.
FLOOR = 1e-6
# Added to G in the preconditioner, whose gain it limits.
DAMPING = np.float32(1e-3)
# Conjugate gradients stop when no hole is off by more than this many noise deviations, or here.
TOLERANCE, MOST_STEPS = 0.05, 40
# A gap is solved from the pixels within this many halos of it, and at least this many.
MARGIN, LEAST_MARGIN = 2, 24

Gaps: TypeAlias = dict[int, Indices]
"""By axis, the lines that lie between the two ends of a window."""


def solved(pixels: Pixels, gaps: Gaps, known: Mask | None, blur: Blur) -> Pixels:
    """`pixels`, in which the gaps and then any holes are given their likeliest values."""
    # Each gap is solved exactly with the others held still; a second round gains under 0.05 dB.
    for axis, gap in gaps.items():
        solve_gap(pixels, axis, gap, blur, FLOOR)
    if known is not None:
        _conjugate_gradients(pixels, ~known, blur.on(pixels.shape))
    return pixels


def solve_gap(pixels: Pixels, axis: int, gap: Indices, blur: Blur, floor: float) -> None:
    """A gap that spans every other axis is one Toeplitz system for each frequency along them."""
    margin = max(MARGIN * blur.halo[axis], LEAST_MARGIN)
    length = fft.next_fast_len(len(gap) + 2 * margin, real=True)
    slab, inside = pixels, gap
    if length < pixels.shape[axis]:
        before = (length - len(gap)) // 2
        slab = wrapped(pixels, axis, gap[0] - before, gap[0] - before + length)
        inside = before + np.arange(len(gap))
    filters = blur.on(slab.shape)
    slope = np.moveaxis(fourier.filtered(slab, filters.innovation), axis, 0)[inside]
    lines = np.moveaxis(pixels, axis, 0)
    change = toeplitz.solved(_coupling(filters, axis, len(gap)), floor, _across(slope))
    if others := lines.shape[1:]:
        spectra = change.reshape(len(gap), *others[:-1], -1)
        change = fft.irfftn(spectra, others, range(1, lines.ndim))
    lines[gap] -= change.real.reshape(len(gap), *others)


def _across(slab: NDArray[Any]) -> NDArray[Any]:
    """The spectra along all axes but the first, one column each."""
    spectra = fft.rfftn(slab, axes=range(1, slab.ndim)) if slab.ndim > 1 else slab
    return spectra.reshape(len(slab), -1)


@lru_cache(maxsize=12)
def _coupling(filters: Filters, axis: int, width: int) -> Floats:
    """First columns of the Toeplitz matrices of a gap: the innovation's kernel along it."""
    response = np.moveaxis(filters.innovation, axis, 0).astype(np.float64)
    if axis == response.ndim - 1:
        # The half spectrum is halved along this axis, and `_across` has it so along another.
        others = tuple(range(1, response.ndim))
        mirrored = np.roll(np.flip(response, others), 1, others) if others else response
        response = np.concatenate([response, mirrored[(filters.shape[-1] - 1) // 2 : 0 : -1]])
        response = response[..., : response.shape[-1] // 2 + 1] if others else response
    angles = np.outer(np.arange(width), 2 * np.pi * fft.fftfreq(len(response)))
    real, imag = np.array([np.cos(angles), np.sin(angles)]) @ response.reshape(len(response), -1)
    return toeplitz.in_lanes((real + 1j * imag) / len(response))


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
        scaled = restricted(residual, preconditioner)
        current = float(residual @ scaled)
        direction = scaled + np.float32(current / previous) * direction
        change = restricted(direction, filters.innovation)
        curvature = float(direction @ change)
        if not curvature > 0:
            break
        pixels.reshape(-1)[where] += np.float32(current / curvature) * direction
        residual -= np.float32(current / curvature) * change
        previous = current
