"""A restoration as a linear expansion of thresholds (LET), with the weights that minimise SURE.

With ``A`` a weakly regularised inverse of the blur ``H``, the weights make each element ``f_k``
uncorrelated with the error of their sum ``f``, as far as the data show it::

    f_k @ A(y - H f)  -  noise covariance of f_k and A y  =  ridge

The covariance is Stein's divergence term. It is measured by adding a little simulated noise, the
probe, to the data, and so holds for any element, border, mask and noise model.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import linalg

from napari_surelet.arrays import Floats, Mask, Pixels, Shape
from napari_surelet.restore import fourier
from napari_surelet.restore.blocks import Block, blocks
from napari_surelet.restore.frame import Frame, Setup, Window

# Strength of the risk's inverse, as a multiple of the noise-to-signal ratio.
BETA = 0.02
# The ridge, in units of the Wiener filter's noise variance, over the number of pixels fitted.
RIDGE = 200.0
# Share of each element's own energy added to the ridge: the precision of a float32 Gram matrix.
ROUNDING = 1e-6
# Each solve takes the last one's word for the detail that the blur removed, where the paper's
# single solve takes zero. Later solves change little.
SOLVES = 3
# Size of the probe in noise deviations, and the least that float32 resolves beside a given peak.
STEP, RESOLUTION = 0.03, 1e-5

T = TypeVar("T")


class Runner(Protocol):
    """Runs jobs, perhaps at the same time, and returns their results in order."""

    def __call__(self, jobs: Iterable[Callable[[], T]], /) -> list[T]: ...


class Method(Protocol):
    """The elements of a restoration method. `MultiWiener` documents the members."""

    setup: Setup
    reach: int
    size: int

    @property
    def halo(self) -> Shape: ...
    @property
    def free(self) -> list[int]: ...
    @property
    def fallback(self) -> Floats: ...
    @property
    def start(self) -> Floats: ...
    @property
    def penalty(self) -> Floats: ...
    def prepare(self, frame: Frame) -> Any: ...
    def elements(self, sources: Any, block: Block) -> Pixels: ...
    def combine(self, sources: Any, block: Block, weights: Floats) -> Pixels: ...


@dataclass(frozen=True)
class Fit:
    """The weights, and the estimated mean squared error within the blur's pass band."""

    weights: Floats
    mse: float


def restore(window: Window, method: Method, weights: Floats) -> Pixels:
    """The restored core of a window."""
    frame = Frame.around(window, method.setup.blur)
    sources, restored = method.prepare(frame), np.empty_like(frame.pixels)
    for block in blocks(frame.core, method.reach):
        restored[block.region] = block.trimmed(method.combine(sources, block, weights))
    return restored[frame.core]


def fit(windows: Sequence[Window], method: Method, run: Runner) -> Fit:
    """One set of weights for the cores of all `windows`."""
    count = len(windows)
    first: list[Any] = run(
        [partial(Frame.around, window, method.setup.blur) for window in windows]
        + [partial(_probe, window, method.setup, seed) for seed, window in enumerate(windows)]
    )
    cells = [
        Cell(frame, probe, _observed(window), method)
        for frame, probe, window in zip(first[:count], first[count:], windows, strict=True)
    ]
    second = run([cell.expand for cell in cells] + [cell.perturb for cell in cells])
    pixels = sum(cell.pixels for cell in cells)
    gram = np.sum(second[:count], axis=0)
    divergence = np.sum([cell.divergence() for cell in cells], axis=0)

    reference = method.setup.blur.reference
    amplified = float(
        np.sum(abs(reference.response()) ** 2 * fourier.multiplicity(reference.shape))
    )
    ridge = RIDGE * amplified * method.penalty + np.diag(ROUNDING * gram.diagonal())
    free, weights = method.free, method.start
    solver = linalg.lu_factor((gram + ridge)[np.ix_(free, free)])
    for _ in range(SOLVES):
        seen = np.sum(run([partial(cell.correlations, weights) for cell in cells]), axis=0)
        pull = seen - divergence[:, 0] - ridge @ (weights - method.fallback)
        weights[free] += linalg.lu_solve(solver, pull[free])
    excess = sum(run([partial(cell.excess, weights) for cell in cells]))
    return Fit(weights, float(excess + 2 * weights @ divergence[:, 1]) / pixels)


def _observed(window: Window) -> Mask:
    observed = np.zeros(window.placement.shape, bool)
    observed[window.placement.core] = ~np.isnan(window.pixels[window.placement.core_in_window])
    return observed


def _probe(window: Window, setup: Setup, seed: int) -> Pixels:
    """Noise as strong as the window's, with the same pixels missing and filled in."""
    signs = np.random.default_rng(seed).integers(0, 2, window.pixels.shape, np.int8) * 2 - 1
    variance = setup.noise.variance(window.pixels) if window.variance is None else window.variance
    noise = np.where(np.isnan(window.pixels), window.pixels, signs * np.sqrt(variance))
    return window.placement.complete(noise, setup.blur.on(window.placement.shape))


class Cell:
    """The sums over the observed pixels of one frame's core that the risk is made of."""

    def __init__(self, frame: Frame, probe: Pixels, observed: Mask, method: Method) -> None:
        self.frame, self.probe, self.observed, self.method = frame, probe, observed, method
        self.pixels = int(observed.sum())
        self.blocks = list(blocks(frame.core, method.reach))
        self.step = max(STEP, RESOLUTION * float(abs(frame.pixels).max()))
        inverse = frame.filters.response(BETA)
        self.band = (inverse * frame.filters.otf).real
        self.target = fourier.filtered(frame.pixels, inverse)
        self.echo = fourier.filtered(probe, inverse)
        self.echoes = np.stack([self.echo, fourier.filtered(self.echo, self.band)]) * observed

    def expand(self) -> Floats:
        """Keep the elements, and return their Gram matrix."""
        sources = self.method.prepare(self.frame)
        self.outside = self.frame.filters.wiener(fourier.forward(self.frame.pixels))
        self.rows, gram = [], np.zeros((self.method.size,) * 2)
        self.before = np.zeros((self.method.size, 2))
        for block in self.blocks:
            rows = self._rows(sources, block)
            self.rows.append(rows)
            self.before += self._against_echoes(rows, block)
            observed = self.observed[block.region].ravel()
            seen = rows if observed.all() else rows[:, observed]
            gram += seen @ seen.T
        return gram

    def perturb(self) -> Floats:
        """Correlate the elements of the data plus the probe with the probe's echoes."""
        pixels = self.frame.pixels + np.float32(self.step) * self.probe
        sources = self.method.prepare(dataclasses.replace(self.frame, pixels=pixels))
        parts = [self._against_echoes(self._rows(sources, block), block) for block in self.blocks]
        self.after: Floats = np.sum(parts, axis=0, dtype=np.float64)
        return self.after

    def divergence(self) -> Floats:
        """The noise covariance of each element with ``A y``, and with ``A H A y``."""
        return np.asarray((self.after - self.before) / self.step)

    def correlations(self, weights: Floats) -> Floats:
        """``f_k @ A(y - H f)`` for each element."""
        residual = self._residual(weights)
        parts = [
            rows @ residual[block.region].ravel()
            for rows, block in zip(self.rows, self.blocks, strict=True)
        ]
        return np.asarray(np.sum(parts, axis=0, dtype=np.float64))

    def excess(self, weights: Floats) -> float:
        """The energy of ``A(y - H f)`` beyond that of the noise alone."""
        energies = self._residual(weights) ** 2 - self.echoes[0] ** 2
        return float(energies.sum(dtype=np.float64))

    def _residual(self, weights: Floats) -> Pixels:
        estimate = self.outside.copy()
        for rows, block in zip(self.rows, self.blocks, strict=True):
            part = estimate[block.region]
            part[...] = (weights.astype(np.float32) @ rows).reshape(part.shape)
        residual: Pixels = (self.target - fourier.filtered(estimate, self.band)) * self.observed
        return residual

    def _rows(self, sources: Any, block: Block) -> Pixels:
        return block.trimmed(self.method.elements(sources, block)).reshape(self.method.size, -1)

    def _against_echoes(self, rows: Pixels, block: Block) -> Pixels:
        return np.stack([rows @ echo[block.region].ravel() for echo in self.echoes], axis=1)
