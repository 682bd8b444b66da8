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

from napari_surelet.arrays import Floats, Pixels, Region, Shape
from napari_surelet.restore import fourier
from napari_surelet.restore.blocks import Block, blocks
from napari_surelet.restore.filters import Blur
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
# A pixel of which an override has this share or more says little about the weights.
OVERRIDDEN = 0.02
# Detail beyond the band is trusted in full while noise makes up no more than 1 - 1 / this of it.
TRUST = 2.0
# Size of the probe in noise deviations, and the least that float32 resolves beside a given peak.
STEP, RESOLUTION = 0.03, 1e-5

T = TypeVar("T")


class Runner(Protocol):
    """Runs jobs, perhaps at the same time, and returns their results in order."""

    def __call__(self, jobs: Iterable[Callable[[], T]], /) -> list[T]: ...


@dataclass(frozen=True)
class Override:
    """An image that replaces the expansion, by a share from 0 to 1 at each pixel."""

    share: Pixels
    image: Pixels

    def onto(self, restored: Pixels, region: Region) -> None:
        """Blend a region into `restored`, which has the frame's shape."""
        restored[region] += self.share[region] * (self.image[region] - restored[region])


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
    def override(self, sources: Any) -> Override | None: ...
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
    if override := method.override(sources):
        override.onto(restored, frame.core)
    return restored[frame.core]


def fit(
    windows: Sequence[Window], method: Method, amplification: float, white: bool, run: Runner
) -> Fit:
    """One set of weights for the cores of all `windows`.

    `amplification` bounds that of the noise in the risk's inverse. Where the bound holds the
    inverse back, finer detail is taken from the method's `start` and not from the data. Unless the
    noise is `white` the risk would mislead, and the weights are not fitted.
    """
    blur = method.setup.blur
    weak = Blur(blur.psf, BETA * blur.strength)
    bounded = weak.limited(amplification)
    beta = bounded.strength / blur.strength
    cells = [Cell(window, method, beta, seed) for seed, window in enumerate(windows)]
    for stage in Cell.STAGES:
        run(partial(step, cell) for cell in cells for step in stage)
    divergence = np.sum([(cell.after - cell.before) / cell.step for cell in cells], axis=0)
    weights = _first_guess(cells, method, run)
    if white:
        solves = SOLVES if bounded is weak else 1
        weights = _solved(cells, method, weights, divergence[:, 0], solves, run)
    pixels = max(sum(int(cell.observed.sum()) for cell in cells), 1)
    excess = sum(run([partial(cell.excess, weights) for cell in cells]))
    return Fit(weights, float(excess + 2 * weights @ divergence[:, 1]) / pixels)


def _first_guess(cells: Sequence["Cell"], method: Method, run: Runner) -> Floats:
    """The method's `start`, as far as its detail beyond the risk's band is more than noise."""
    start, fallback = method.start, method.fallback
    if np.array_equal(start, fallback):
        return start
    total, noise = np.sum(run([cell.unseen_energy for cell in cells]), axis=0)
    trust = float(np.clip(TRUST * (1 - noise / max(total, 1e-30)), 0, 1))
    return fallback + trust * (start - fallback)


def _solved(
    cells: Sequence["Cell"],
    method: Method,
    weights: Floats,
    divergence: Floats,
    solves: int,
    run: Runner,
) -> Floats:
    gram = np.sum([cell.gram for cell in cells], axis=0)
    ridge = RIDGE * method.setup.blur.amplification**2 * method.penalty
    ridge += np.diag(ROUNDING * gram.diagonal())
    free, weights = method.free, weights.copy()
    solver = linalg.lu_factor((gram + ridge)[np.ix_(free, free)])
    for _ in range(solves):
        seen = np.sum(run([partial(cell.correlations, weights) for cell in cells]), axis=0)
        pull = seen - divergence - ridge @ (weights - method.fallback)
        weights[free] += linalg.lu_solve(solver, pull[free])
    return weights


def _put(pixels: Pixels, block: Block, row: Pixels) -> None:
    part = pixels[block.region]
    part[...] = row.reshape(part.shape)


class Cell:
    """The sums over the observed pixels of one window's core that the risk is made of.

    The steps of each of `STAGES` may run at the same time.
    """

    def __init__(self, window: Window, method: Method, beta: float, seed: int) -> None:
        self.window, self.method, self.seed = window, method, seed
        self.blocks = list(blocks(window.placement.core, method.reach))
        self.filters = method.setup.blur.on(window.placement.shape)
        self.inverse = self.filters.response(beta)
        self.band = (self.inverse * self.filters.otf).real

    def complete(self) -> None:
        """Fill in the data, and invert them."""
        self.frame = Frame.around(self.window, self.method.setup.blur)
        self.target = fourier.filtered(self.frame.pixels, self.inverse)
        self.step = max(STEP, RESOLUTION * float(abs(self.frame.pixels).max()))

    def simulate(self) -> None:
        """Draw noise as strong as the window's, with the same pixels missing and filled in."""
        pixels, variance = self.window.pixels, self.window.variance
        signs = np.random.default_rng(self.seed).integers(0, 2, pixels.shape, np.int8) * 2 - 1
        variance = self.method.setup.noise.variance(pixels) if variance is None else variance
        noise = np.where(np.isnan(pixels), pixels, signs * np.sqrt(variance))
        self.probe = self.window.placement.complete(noise, self.filters)
        spectrum = fourier.forward(self.probe) * self.inverse
        echoes = [spectrum.copy(), spectrum * self.band]
        self.echoes = np.stack([fourier.inverse(echo, self.probe.shape) for echo in echoes])

    def prepare(self) -> None:
        """Run the method on the data, and leave out the pixels that its weights do not decide."""
        placement = self.window.placement
        self.sources = self.method.prepare(self.frame)
        self.override = self.method.override(self.sources)
        self.observed = np.zeros(placement.shape, bool)
        self.observed[placement.core] = ~np.isnan(self.window.pixels[placement.core_in_window])
        if self.override:
            self.observed &= self.override.share < OVERRIDDEN
        self.echoes *= self.observed

    def perturb(self) -> None:
        """Run the method on the data plus a little of the probe."""
        pixels = self.frame.pixels + np.float32(self.step) * self.probe
        self.perturbed = self.method.prepare(dataclasses.replace(self.frame, pixels=pixels))

    def expand(self) -> None:
        """Keep the elements, their Gram matrix, and their correlations with the echoes."""
        self.rows, self.gram = [], np.zeros((self.method.size,) * 2)
        self.before = np.zeros((self.method.size, 2))
        for block in self.blocks:
            rows = self._rows(self.sources, block)
            self.rows.append(rows)
            self.before += self._against_echoes(rows, block)
            observed = self.observed[block.region].ravel()
            seen = rows if observed.all() else rows[:, observed]
            self.gram += seen @ seen.T

    def expand_perturbed(self) -> None:
        """Keep the same correlations after the probe. They change by the divergence."""
        self.outside = self.filters.wiener(fourier.forward(self.frame.pixels))
        if self.override:
            self.override.onto(self.outside, (slice(None),) * self.outside.ndim)
        self.after = np.zeros((self.method.size, 2))
        self.moved, start = np.zeros_like(self.outside), self.method.start.astype(np.float32)
        for block in self.blocks:
            rows = self._rows(self.perturbed, block)
            self.after += self._against_echoes(rows, block)
            _put(self.moved, block, start @ rows)

    STAGES = ((complete, simulate), (prepare, perturb), (expand, expand_perturbed))

    def unseen_energy(self) -> tuple[float, float]:
        """Beyond the risk's band: the energy of the method's `start`, and of the noise in it."""
        start = self._expanded(self.method.start)
        change = np.zeros_like(start)
        core = self.frame.core
        change[core] = (self.moved[core] - start[core]) / np.float32(self.step)
        total, noise = (fourier.filtered(x, 1 - self.band)[self.observed] for x in (start, change))
        return float(total @ total), float(noise @ noise)

    def correlations(self, weights: Floats) -> Floats:
        """``f_k @ A(y - H f)`` for each element."""
        residual = self._residual(weights)
        parts = [
            rows @ residual[block.region].ravel()
            for rows, block in zip(self.rows, self.blocks, strict=True)
        ]
        return np.array(parts, np.float64).sum(axis=0, out=np.empty(self.method.size))

    def excess(self, weights: Floats) -> float:
        """The energy of ``A(y - H f)`` beyond that of the noise alone."""
        energies = self._residual(weights) ** 2 - self.echoes[0] ** 2
        return float(energies.sum(dtype=np.float64))

    def _expanded(self, weights: Floats) -> Pixels:
        estimate = self.outside.copy()
        for rows, block in zip(self.rows, self.blocks, strict=True):
            _put(estimate, block, weights.astype(np.float32) @ rows)
        return estimate

    def _residual(self, weights: Floats) -> Pixels:
        estimate = self._expanded(weights)
        if self.override:
            self.override.onto(estimate, self.frame.core)
        residual: Pixels = (self.target - fourier.filtered(estimate, self.band)) * self.observed
        return residual

    def _rows(self, sources: Any, block: Block) -> Pixels:
        return block.trimmed(self.method.elements(sources, block)).reshape(self.method.size, -1)

    def _against_echoes(self, rows: Pixels, block: Block) -> Pixels:
        return np.stack([rows @ echo[block.region].ravel() for echo in self.echoes], axis=1)
