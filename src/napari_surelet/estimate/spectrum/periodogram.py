"""The windowed power spectrum of a sample of the image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache, reduce

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_surelet.estimate.spectrum.gaps import close_gaps
from napari_surelet.noise import colour
from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Mask, Pixels, Shape
from napari_surelet.psf.parametrization import log_width_range

# Each ring of bins is this much wider than the last, as a logarithm, by number of dimensions.
RING_STEP = {1: 0.04, 2: 0.06, 3: 0.1}
# Directions told apart in the half plane of a 2-D spectrum.
SECTORS = 12
# A white floor added to every spectrum, as a share of the mean power: a signal-to-noise ratio of
# 80 dB. Below it a noise-free image shows only rounding and the window's leakage.
LOWEST_POWER = 1e-8
# Where correlated noise has less than this share of its peak power, as beyond the old limit of an
# enlarged image, its spectrum is too steep to be known well, and no fit looks there.
FAINTEST_NOISE = 0.15
# Row and column noise piles power onto the axes of a 2-D spectrum. Where their outer halves have
# this multiple of the power beside them, frequencies up to AXIS_WIDTH steps from an axis are left
# out of the bins, from AXIS_START steps along it.
STRIPED, AXIS_WIDTH, AXIS_START = 2.0, 3, 16


@dataclass(frozen=True, eq=False)
class Bins:
    """A spectrum averaged over groups of neighbouring frequencies."""

    frequencies: Floats
    """The middle of each bin in rad/px, with shape (ndim, n)."""
    power: Floats
    """The mean power in each bin."""
    counts: Floats
    """How many independent values each mean is worth."""
    colour: Floats
    """The power that noise of variance 1 has in each bin."""

    def where(self, kept: Mask) -> "Bins":
        """Some of the bins."""
        return Bins(*(getattr(self, it.name)[..., kept] for it in fields(self)))

    @property
    def usable(self) -> Mask:
        """Where the noise's spectrum is known well enough for a fit."""
        return np.asarray(self.colour >= FAINTEST_NOISE * self.colour.max(initial=0))

    @cached_property
    def radius(self) -> Floats:
        """The modulus of each frequency."""
        return np.asarray(np.sqrt((self.frequencies**2).sum(axis=0)))


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Power at each frequency of a real FFT, scaled so that white noise reads its variance."""

    power: Pixels
    """The mean over the patches, in the layout of `scipy.fft.rfftn`."""
    shape: Shape
    """The shape of the transform."""
    looks: float
    """How many independent values each element of `power` is worth."""
    interpolated: float
    """The share of the pixels seen that were missing, and predicted from their neighbours."""
    patches: tuple[Pixels, ...] = field(repr=False)
    """What it was measured on."""
    noise: colour.Table = ()
    """The spectrum of their noise."""

    @cached_property
    def bins(self) -> Bins:
        """Averages by ring and direction; in a stack, by axial and lateral frequency."""
        _, frequencies, sizes = _layout(self.shape, self.striped)
        noise = self.means(self.colour) if self.noise else np.ones_like(sizes)
        return Bins(frequencies, self.means(self.power), sizes * self.looks, noise)

    def means(self, values: Pixels) -> Floats:
        """Over each bin, of values that are laid out as the power is."""
        labels, _, sizes = _layout(self.shape, self.striped)
        return np.asarray(np.bincount(labels, values.ravel(), len(sizes) + 1)[1:] / sizes)

    @property
    def colour(self) -> Pixels:
        """The power that noise of variance 1 has at each frequency."""
        return np.broadcast_to(colour.on_grid(self.noise, self.shape), self.power.shape)

    @cached_property
    def cepstrum(self) -> Floats:
        """The transform of the log power of a plane, centred, as far out as a PSF may be wide."""
        reach = math.ceil(math.exp(log_width_range(min(self.shape))[1]))
        logs = np.log(self.power / self.colour)
        lags = np.ix_(*(np.arange(-reach, reach + 1) % size for size in self.shape))
        return np.asarray(fft.irfftn(logs, self.shape)[lags], np.float64)

    @cached_property
    def striped(self) -> bool:
        """Whether a plane has noise common to its rows or to its columns."""
        if len(self.shape) != 2 or min(self.shape) <= 4 * AXIS_START:
            return False
        rows, columns = self.shape
        outer = self.power[rows // 4 : rows // 2].T, self.power[:, columns // 4 :]
        return any(p[0].mean() > STRIPED * p[AXIS_WIDTH + 1 : AXIS_START].mean() for p in outer)

    @property
    def smear(self) -> Floats:
        """For each axis, the variance in (rad/px)**2 by which the window spreads a frequency."""
        tapers = [fourier.taper(size) for size in self.patches[0].shape]
        return np.array([(np.diff(t, prepend=0, append=0) ** 2).sum() / (t @ t) for t in tapers])


def measure_spectrum(patches: Sequence[Pixels], noise: colour.Table = ()) -> Spectrum:
    """The mean power spectrum of equal-shaped patches, in which NaN marks missing pixels."""
    shape = tuple(fft.next_fast_len(size, real=True) for size in patches[0].shape)
    power = np.zeros((*shape[:-1], shape[-1] // 2 + 1), np.float32)
    energy = looks = interpolated = 0.0
    for patch in patches:
        window = seen = _window(patch.shape)
        missing = ~np.isfinite(patch)
        if missing.all():
            continue
        if missing.any():
            closed = close_gaps(patch, missing)
            patch, seen = closed.pixels, window * closed.detail
            predicted = float((seen[closed.interpolated] ** 2).sum())
            power += closed.lost_variance * predicted
            interpolated += predicted
        # Taking a pixel's value away first leaves exact zeros of a flat patch.
        windowed = patch - patch.flat[patch.size // 2]
        windowed -= np.vdot(windowed, window) / window.sum()
        windowed *= window
        transform = fft.rfftn(windowed, shape, overwrite_x=True)
        power += transform.real**2
        power += transform.imag**2
        squares = seen * seen
        energy += float(squares.sum())
        looks += float(squares.sum()) ** 2 / float(np.vdot(squares, squares)) / math.prod(shape)
    if energy:
        power /= energy
        power += LOWEST_POWER * power.mean()
    return Spectrum(power, shape, looks, interpolated / (energy or 1), tuple(patches), noise)


def squared_otf(kernel: Floats, shape: Shape) -> Pixels:
    """|H|**2 on the grid of a real FFT, also for a kernel larger than `shape`."""
    otf = fourier.transfer(kernel, shape)
    return np.asarray(otf.real**2 + otf.imag**2)


@lru_cache(maxsize=2)
def _window(shape: Shape) -> Pixels:
    return reduce(np.multiply.outer, (fourier.taper(size).astype(np.float32) for size in shape))


def _ring(radius: Floats, size: int, step: float) -> NDArray[np.intp]:
    """Rings one frequency wide near the origin, which widen in proportion further out."""
    return np.rint(np.arcsinh(radius * size / (2 * np.pi) * step) / step).astype(np.intp)


@lru_cache(maxsize=2)
def _layout(shape: Shape, striped: bool) -> tuple[NDArray[np.intp], Floats, Floats]:
    """The bin of each frequency, from 1 up or 0 for none; the middle and the size of each bin."""
    grid, step = fourier.frequencies(shape, np.float64), RING_STEP[len(shape)]
    radius = np.sqrt(sum(axis**2 for axis in grid[-2:]))
    keys = _ring(radius, min(shape[-2:]), step)
    if len(shape) == 2:
        direction = np.rint(np.arctan2(*grid) / np.pi * SECTORS).astype(np.intp)
        keys = keys * SECTORS + direction % SECTORS
        if striped:
            y, x = (abs(axis) * size / (2 * np.pi) for axis, size in zip(grid, shape, strict=True))
            keys[(np.minimum(y, x) < AXIS_WIDTH + 0.5) & (np.maximum(y, x) > AXIS_START)] = -1
    elif len(shape) == 3:
        keys = keys + (keys.max() + 1) * _ring(abs(grid[0]), shape[0], step)
    keys = keys.ravel() + 1
    keys[0] = 0
    sizes = np.bincount(keys)
    used = np.flatnonzero(sizes[1:]) + 1
    labels = np.zeros(len(sizes), np.intp)
    labels[used] = np.arange(len(used)) + 1

    def mean(values: Floats) -> Floats:
        spread = np.broadcast_to(values, np.broadcast_shapes(*(axis.shape for axis in grid)))
        return np.asarray(np.bincount(keys, spread.ravel())[used] / sizes[used])

    if len(shape) == 1:
        middles = [mean(radius)]
    elif len(shape) == 2:
        doubled = 2 * np.arctan2(*grid)
        angle = np.arctan2(mean(np.sin(doubled)), mean(np.cos(doubled))) / 2
        middles = [mean(radius) * np.sin(angle), mean(radius) * np.cos(angle)]
    else:
        # One direction stands for the ring: the one that keeps the corners inside the spectrum.
        lateral = mean(radius)
        angle = np.maximum(np.pi / 8, np.arccos(np.pi / np.maximum(lateral, np.pi)))
        middles = [mean(abs(grid[0])), lateral * np.sin(angle), lateral * np.cos(angle)]
    return labels[keys], np.array(middles), sizes[used].astype(np.float64)
