"""Give unknown pixels, outside the field of view or missing inside it, their likeliest values.

They minimise ``y @ G @ y``, where ``G`` is `Filters.precision`. An inpainted array holds nothing
that the blur could not have made, so its inverse does not ring.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from scipy import fft
from scipy.sparse import linalg

from napari_surelet.imaging.borders import Padding, ramp
from napari_surelet.imaging.operators import compose, crop, filtering, transpose
from napari_surelet.numerics import boxes, fourier, gaussian, toeplitz
from napari_surelet.numerics.arrays import Floats, Indices, Mask, Pixels, wrapped
from napari_surelet.restore.filters import Filters
from napari_surelet.restore.model import ImageModel

# Added to G: so that float32's rounding is not taken for structure; in the preconditioner, whose
# gain it limits; and for a restrained guess, which then moves by some 10 σ at most.
RIDGE, PRECONDITIONER_RIDGE, RESTRAINED_RIDGE = 1e-6, np.float32(1e-3), 1e-2
# Conjugate gradients stop at this norm of the gradient, in σ of the noise, or after so many steps.
TOLERANCE, MOST_STEPS = 0.05, 40
# So many holes are solved directly in less time than a few of those steps take.
MOST_SPECKS = 400
# A gap is solved from the pixels within this many halos of it, and at least this many pixels.
MARGIN, LEAST_MARGIN = 2, 24
# In widths of the PSF: the scales on which holes are first guessed under restraint. Each gives way
# to the one before where known pixels have less weight than this.
NEARBY, LEAST_WEIGHT = (4.0, 0.7), 1e-3
# In widths of the PSF: the scale of the local contrast, and the reach of a point of light and of
# the background around it.
SURROUNDINGS, POINT, BACKGROUND = 2.0, 1.5, 3.5
# The unknown pixels or bins between the two ends of a tile under restraint. With half as many, what
# lies at one end can change the other by several σ.
GAP = 64
# The noise amplification at which saturated peaks are inferred from their flanks.
PEAK_GAIN = 10.0

Gaps: TypeAlias = dict[int, Indices]
"""By axis, the lines that lie between the two ends of a window."""


def inpainted(window: Pixels, padding: Padding, model: ImageModel) -> Pixels:
    """The periodic array that holds `window`, with its NaNs and its surroundings filled in."""
    pixels, unknown = np.zeros(padding.shape, np.float32), None
    pixels[padding.inside] = padding.folded(window)
    if (holes := np.isnan(pixels)).any():
        known = np.zeros(padding.shape, bool)
        known[padding.inside] = ~holes[padding.inside]
        pixels, unknown = _first_guess(np.nan_to_num(pixels), known, model), ~known
    gaps = {}
    for axis, (part, length) in enumerate(zip(padding.inside, padding.shape, strict=True)):
        if part.stop - part.start < length:
            gaps[axis] = np.arange(part.stop, length + part.start) % length
            _mirror_into(np.moveaxis(pixels, axis, 0), part, gaps[axis], model.restrained)
    if model.restrained and (gaps or unknown is not None):
        return _solved_with_restraint(pixels, gaps, unknown, model)
    return _solved(pixels, gaps, unknown, model)


def with_peaks(window: Pixels, lower_bound: Pixels, padding: Padding, model: ImageModel) -> Pixels:
    """The window with its saturated pixels inferred from their flanks, and above their bounds."""
    guess = padding.under_window(inpainted(window, padding, _for_peaks(model)))
    return np.where(np.isnan(lower_bound), window, np.fmax(guess, lower_bound))


@lru_cache(maxsize=8)
def _for_peaks(model: ImageModel) -> ImageModel:
    """The spectrum was measured without the peaks, so they need a weaker regularisation."""
    weak = replace(model, strength=1e-7).limited(PEAK_GAIN)
    return replace(model, strength=min(model.strength, weak.strength), restrained=False)


def _first_guess(pixels: Pixels, known: Mask, model: ImageModel) -> Pixels:
    """A mean of the known pixels, weighted steeply by nearness.

    Under restraint, local means then keep a bright object from raising the holes far from it.
    """
    nearness = 1 / (fourier.laplacian(known.shape).astype(np.float64) ** 0.5 + 0.05)
    total, weight = (
        fft.irfftn(fft.rfftn(array.astype(np.float64)) * nearness, known.shape)
        for array in (pixels, known)
    )
    guess = (total / np.maximum(weight, 1e-12)).astype(np.float32)
    for scale in NEARBY if model.restrained else ():
        widths = np.multiply(scale, model.blur.psf.fwhm)
        total, weight = (gaussian.smoothed(a, widths) for a in (pixels, known.astype(np.float32)))
        guess = (total + LEAST_WEIGHT * guess) / (weight + LEAST_WEIGHT)
    return np.where(known, pixels, guess)


def _mirror_into(lines: Pixels, part: slice, gap: Indices, short: bool) -> None:
    """Guess a gap, by a fade from the mirror image of one border to that of the other.

    A `short` fade takes the middle quarter of the gap, and keeps each border clear of the other.
    """
    steps = np.minimum(np.arange(len(gap)), part.stop - part.start - 1)
    rest = 3 * len(gap) // 8 if short else 0
    share = np.pad(ramp(len(gap) - 2 * rest), rest, constant_values=(0, 1))
    share = share.reshape(-1, *[1] * (lines.ndim - 1))
    before, after = lines[part.stop - 1 - steps], lines[part.start + steps[::-1]]
    lines[gap] = (1 - share) * before + share * after


def _solved(pixels: Pixels, gaps: Gaps, unknown: Mask | None, model: ImageModel) -> Pixels:
    """Give the gaps, and then any holes, their likeliest values in place."""
    filters = model.filters(pixels.shape)
    specks = None if unknown is None else _speck_solver(unknown, gaps, filters)
    if specks and gaps:
        specks(pixels)
    # Each gap is solved exactly with the others held still; a second round gains under 0.05 dB.
    for axis, gap in gaps.items():
        _solve_gap(pixels, axis, gap, model, RIDGE)
    if specks:
        specks(pixels)
    elif unknown is not None:
        _solve_holes(pixels, unknown, filters)
    return pixels


def _speck_solver(unknown: Mask, gaps: Gaps, filters: Filters) -> Callable[[Pixels], None] | None:
    """What solves the holes at once and in place, if they are few and small, as hot pixels are."""
    holes = unknown.copy()
    for axis, gap in gaps.items():
        np.moveaxis(holes, axis, 0)[gap] = False
    if np.count_nonzero(holes) > MOST_SPECKS:
        return None
    places = np.unravel_index(np.flatnonzero(holes), holes.shape)
    matrix = filters.precision_kernel[tuple(at[:, None] - at for at in places)].astype(float)
    if np.linalg.eigvalsh(matrix)[0] < PRECONDITIONER_RIDGE:
        return None

    def solve(pixels: Pixels) -> None:
        gradient = fourier.filtered(pixels, filters.precision)[places]
        pixels[places] -= np.linalg.solve(matrix, gradient)

    return solve


def _solve_holes(pixels: Pixels, unknown: Mask, filters: Filters) -> None:
    holes, size = crop(unknown, pixels.shape), int(np.count_nonzero(unknown))

    def on_holes(response: Pixels) -> linalg.LinearOperator:
        operator = compose(holes, filtering(response), transpose(holes))
        return linalg.LinearOperator((size, size), operator.forward, dtype=np.float32)

    gradient = holes.forward(fourier.filtered(pixels, filters.precision))
    matrix, inverse = map(
        on_holes, (filters.precision, 1 / (filters.precision + PRECONDITIONER_RIDGE))
    )
    step, _ = linalg.cg(matrix, gradient, atol=TOLERANCE, maxiter=MOST_STEPS, M=inverse)
    pixels[unknown] -= step


def _solve_gap(pixels: Pixels, axis: int, gap: Indices, model: ImageModel, ridge: float) -> None:
    """A gap that spans every other axis is one Toeplitz system for each frequency along them."""
    margin = max(MARGIN * model.halo[axis], LEAST_MARGIN)
    length = fft.next_fast_len(len(gap) + 2 * margin, real=True)
    slab, inside = pixels, gap
    if length < pixels.shape[axis]:
        before = (length - len(gap)) // 2
        slab = wrapped(pixels, axis, gap[0] - before, gap[0] - before + length)
        inside = before + np.arange(len(gap))
    filters, lines = model.filters(slab.shape), np.moveaxis(pixels, axis, 0)
    gradient = np.moveaxis(fourier.filtered(slab, filters.precision), axis, 0)[inside]
    others = tuple(range(1, lines.ndim))
    spectra = fft.rfftn(gradient, axes=others) if others else gradient
    columns = _toeplitz_columns(filters, axis, len(gap))
    step = toeplitz.solved(columns, ridge, spectra.reshape(len(gap), -1)).reshape(spectra.shape)
    lines[gap] -= fft.irfftn(step, lines.shape[1:], others) if others else step.real


@lru_cache(maxsize=12)
def _toeplitz_columns(filters: Filters, axis: int, width: int) -> Floats:
    """The first column of each of a gap's matrices: the kernel of ``G`` along that axis."""
    response = np.moveaxis(filters.precision, axis, 0).astype(np.float64)
    if axis == response.ndim - 1:
        # The half spectrum is halved along this axis, and the gap's spectra along another.
        others = tuple(range(1, response.ndim))
        mirrored = np.roll(np.flip(response, others), 1, others) if others else response
        response = np.concatenate([response, mirrored[(filters.shape[-1] - 1) // 2 : 0 : -1]])
        response = response[..., : response.shape[-1] // 2 + 1] if others else response
    angles = np.outer(np.arange(width), 2 * np.pi * fft.fftfreq(len(response)))
    real, imag = np.array([np.cos(angles), np.sin(angles)]) @ response.reshape(len(response), -1)
    return toeplitz.in_lanes((real + 1j * imag) / len(response))


def _solved_with_restraint(
    guess: Pixels, gaps: Gaps, unknown: Mask | None, model: ImageModel
) -> Pixels:
    """Go from a damped solution towards the exact one, as far as the local contrast allows.

    One ``G`` serves a whole image. Where a few bright objects set it, it extrapolates the noise of
    an empty border into bright blobs. So the change, in σ of the noise, is limited to the scene's
    variance. That holds the sky still, and leaves clear structure free.
    """
    damped, fwhm = guess.copy(), model.blur.psf.fwhm
    for axis, gap in gaps.items():
        _solve_gap(damped, axis, gap, model, RESTRAINED_RIDGE)
    exact = _solved(damped.copy(), gaps, unknown, model)
    margins = [2 * gaussian.reach(SURROUNDINGS * width) for width in fwhm]
    covered = sum((len(gap) + 2 * margins[axis]) / guess.shape[axis] for axis, gap in gaps.items())
    if unknown is not None or covered > 1:
        return _restrained(guess, damped, exact, fwhm)
    # Only the gaps change, and the slabs around them hold all that decides how far.
    slabs = {}
    for axis, gap in gaps.items():
        ends = gap[0] - margins[axis], gap[0] + len(gap) + margins[axis]
        first, second, third = (wrapped(array, axis, *ends) for array in (guess, damped, exact))
        slabs[axis] = np.moveaxis(_restrained(first, second, third, fwhm), axis, 0)
    for axis, gap in gaps.items():
        np.moveaxis(exact, axis, 0)[gap] = slabs[axis][margins[axis] :][: len(gap)]
    return exact


def _restrained(guess: Pixels, damped: Pixels, exact: Pixels, fwhm: tuple[float, ...]) -> Pixels:
    def mean(values: Pixels) -> Pixels:
        return gaussian.smoothed(values, np.multiply(SURROUNDINGS, fwhm))

    change, variance = exact - damped, mean((damped - mean(damped)) ** 2).clip(0) + 1
    share = variance**2 / (variance**2 + mean(change**2).clip(0))
    # The falling flank of a star would go on far below the sky. The floor lies as far below the
    # background nearby as that varies.
    near, far = (tuple(math.ceil(n * width) for width in fwhm) for n in (POINT, BACKGROUND))
    background = boxes.running(np.minimum, guess, near)
    lowest, highest = (boxes.running(end, background, far) for end in (np.minimum, np.maximum))
    return np.asarray(np.maximum(damped + share * change, lowest - (highest - lowest)))
