"""How much softer one part of an image is than another, by their spectra.

It is only a guide: a scene that changes looks the same. It tells blur-SURE which parts to pool.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_surelet.estimate.criteria import EXPONENT, SpectrumFit
from napari_surelet.estimate.field.surface import Support, Surface, best_surface
from napari_surelet.noise import colour
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Pixels, even_parts
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.numerics.threads import side_by_side

# The edges of the bins, as frequency times the PSF's standard deviation: laterally, and in depth.
EDGES = 0.25 * 1.2 ** np.arange(16)
# Below this frequency, in the same measure, the scene alone shapes the spectrum.
LOWEST = 0.4
# The share by which a bin's power strays from any smooth model, and the width of a part with it.
BIN_SCATTER, SCATTER = 0.15, 0.06
# How far a part's numbers are expected to lie from the whole image's: the logarithms of its noise
# and of its scene's power, the exponent of that, and the logarithm of each width.
LEEWAY = (3.0, 30.0, 0.3, 0.5, 0.5)
# A part says nothing if its width is more uncertain than this, or more of it than this is missing.
MOST_SCATTER, MOST_MISSING = 0.2, 0.05
# The steps of the fit, and the most that one changes a width's logarithm.
STEPS, MOST_STEP = 10, 0.2
# So many pixels of parts are transformed at once, which keeps them in the processor's cache.
GROUP_PIXELS = 2**17


class _Bins(NamedTuple):
    radius: Floats
    """The logarithm of each bin's frequency, over the lowest."""
    squares: Floats
    """A row for each bin: its share in the decay of the squared OTF, for each width."""
    colour: Floats
    worth: Floats
    """The inverse variance of the logarithm of its power."""


def softness_of(
    parts: Sequence[Pixels], places: Floats, whole: SpectrumFit, wanted: Support
) -> tuple[Surface | None, list[int]]:
    """The logarithms of the relative widths if they show what is `wanted`, and the parts used.

    A plane has one width, and a stack an axial and a lateral one.
    """
    usable = [
        at
        for at, it in enumerate(parts)
        if np.count_nonzero(np.isnan(it)) <= MOST_MISSING * it.size
    ]
    if not usable:
        return None, []
    widths, scatter = _widths([parts[at] for at in usable], whole)
    shown = np.flatnonzero(scatter <= MOST_SCATTER)
    kept = np.take(usable, shown)
    surface = best_surface(places[kept], widths[shown], scatter[shown], wanted)
    return surface, kept.tolist()


def _widths(parts: Sequence[Pixels], whole: SpectrumFit) -> tuple[Floats, Floats]:
    """The likeliest widths of each part under a Gaussian PSF, and how far they may be off."""
    shape = parts[0].shape
    omegas = np.broadcast_arrays(*fourier.frequencies(shape))
    pairs = zip(omegas, whole.psf.fwhm, strict=True)
    *axial, down, across = ((omega * width / FWHM_PER_SIGMA) ** 2 for omega, width in pairs)
    squares = [*axial, down + across]
    places = [np.searchsorted(EDGES**2, it) for it in squares]
    keys = 1 + np.ravel_multi_index(places, [len(EDGES) + 1] * len(places)).ravel()
    keys[np.sum(squares, axis=0).ravel() < LOWEST**2] = 0
    used = np.flatnonzero((counts := np.bincount(keys))[1:]) + 1

    def means(values: Pixels | Floats) -> Floats:
        return np.asarray(np.bincount(keys, np.ravel(values))[used] / counts[used])

    table = colour.on_grid(whole.model.spectrum.noise, shape)
    radius = np.log(means(np.sum(np.square(omegas), axis=0))) / 2
    bins = _Bins(
        radius=radius - radius.min(initial=0),
        squares=np.array(list(map(means, squares))).T,
        colour=means(np.broadcast_to(table, omegas[0].shape)),
        worth=1 / (2 / counts[used] + BIN_SCATTER**2),
    )

    def binned(some: slice) -> list[Floats]:
        return list(map(means, _powers(np.array(parts[some]))))

    groups = even_parts(0, len(parts), max(GROUP_PIXELS // parts[0].size, 1))
    power = np.concatenate(side_by_side(partial(binned, some) for some in groups))
    return _fitted(power + 1e-30, bins, whole.numbers[EXPONENT])


def _fitted(power: Floats, bins: _Bins, exponent: float) -> tuple[Floats, Floats]:
    """By least squares on the logarithms, for all rows of `power` at once."""
    count = bins.squares.shape[1]
    usual = np.zeros((len(power), 3 + count))
    usual[:, 0] = np.log(np.quantile(power / bins.colour, 0.1, axis=1))
    usual[:, 1], usual[:, 2] = np.log(power.max(axis=1)), exponent
    numbers, leeway = usual.copy(), np.array(LEEWAY[: 3 + count])
    for _ in range(STEPS):
        floor, height, fall = numbers[:, :3].T[..., None]
        blurs = np.exp(2 * numbers[:, None, 3:]) * bins.squares
        signal = np.exp(height - fall * bins.radius - blurs.sum(axis=-1))
        expected = signal + np.exp(floor) * bins.colour
        share = (signal / expected)[..., None]
        parts = [1 - share, share, -share * bins.radius[:, None], -2 * share * blurs]
        slopes, misfits = np.concatenate(parts, axis=-1), np.log(power / expected)
        # Where the model fits badly, it pins nothing down as well as it seems to.
        excess = np.maximum(np.mean(bins.worth * misfits**2, axis=1), 1)[:, None]
        weighted = np.swapaxes(slopes * (bins.worth / excess)[..., None], 1, 2)
        covariance = np.linalg.inv(weighted @ slopes + np.diag(leeway**-2))
        pull = weighted @ misfits[..., None] + ((usual - numbers) / leeway**2)[..., None]
        step = (covariance @ pull)[..., 0]
        numbers += step / np.maximum(abs(step[:, 3:]).max(axis=1, keepdims=True) / MOST_STEP, 1)
    return numbers[:, 3:], np.sqrt(np.einsum("nkk->n", covariance[:, 3:, 3:]) + count * SCATTER**2)


def _powers(parts: Pixels) -> Pixels:
    """The windowed power of each part. A missing pixel takes the value of the one before it."""
    axes, lines = tuple(range(1, parts.ndim)), parts.reshape(len(parts), -1)
    if (missing := np.isnan(lines)).any():
        before = np.maximum.accumulate(np.where(missing, 0, np.arange(lines.shape[1])), axis=1)
        parts = np.nan_to_num(np.take_along_axis(lines, before, 1)).reshape(parts.shape)
    window = reduce(np.multiply.outer, map(fourier.taper, parts.shape[1:])).astype(np.float32)
    spectra = fft.rfftn(window * (parts - parts.mean(axes, keepdims=True)), axes=axes)
    return np.asarray(spectra.real**2 + spectra.imag**2)
