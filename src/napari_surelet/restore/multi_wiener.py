"""Multi-Wiener SURE-LET (Xue, Luisier and Blu 2013): the elements of the default method."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from napari_surelet.arrays import Floats, Pixels, Shape
from napari_surelet.restore import boxes, fourier, haar, lucy
from napari_surelet.restore.blocks import Block
from napari_surelet.restore.frame import Frame, Setup
from napari_surelet.restore.let import Override

# Strengths of the three Wiener filters, as multiples of the noise-to-signal ratio. The first is
# the one that the weights fall back on. A spread of 5 gains 0.04 dB over the paper's 10.
STRENGTHS = (1.25, 0.25, 6.0)
# The positive iterations that are elements, for diffuse light and for peaks, and the one that
# stands alone around bright points.
STOPS, POINT_STOP = (6, 12), 24
# Differences between the weights of one level's orientations cost this many times the ridge.
ORIENTATION_PENALTY = 10.0
# A ring dips below the darkest light by this many deviations of its noise, and by this multiple
# of the mean light. Only points on a dark sky ring so deeply; edges and filaments do not.
RING_DEVIATIONS, RING_DEPTH = 5.0, 3.0
# Half the distance, in pixels, over which the iterate gives way to the expansion again.
FADE = 3
# Thresholds never assume less noise variance than this, or than half of the background's.
LEAST_VARIANCE = 1e-3


@dataclass(frozen=True)
class Sources:
    """The images of one frame that the elements are made from."""

    wieners: list[Pixels]
    iterates: list[Pixels]
    later: Iterator[Pixels]
    variance: Pixels | None


class MultiWiener:
    """Thresholded Haar subbands of three Wiener filters, and the detail of positive iterates.

    The elements are, for each filter, two for each subband and then its low-pass image; then one
    for each iterate. The later filters' low-pass images have the first one's taken off, and that
    one has the fixed weight 1, so flux is kept whatever the other weights are.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.reach = haar.reach(setup.levels)
        self._bands = 2**setup.blur.ndim - 1
        self._each = 2 * self._bands * setup.levels + 1
        self._lowpasses = self._each * np.arange(1, len(STRENGTHS) + 1) - 1
        self._first_iterate = len(STRENGTHS) * self._each
        self.size = self._first_iterate + (len(STOPS) if setup.positive else 0)

    @property
    def halo(self) -> Shape:
        """How far the result at a pixel depends on the data."""
        halo = np.array(self.setup.blur.halo)
        if self.setup.positive:
            halo = np.maximum(halo, 2 * np.array(lucy.background_reach(self.setup.blur.psf)))
        return tuple(int(each) + self.reach for each in halo)

    @property
    def free(self) -> list[int]:
        """The elements whose weights are fitted."""
        return [k for k in range(self.size) if k != self._lowpasses[0]]

    @property
    def fallback(self) -> Floats:
        """Weights that need no fit: the first filter, with the lower threshold."""
        return np.where(np.arange(self.size) < self._each, 1.0, 0.0)

    @property
    def start(self) -> Floats:
        """Weights that guess best at the detail which the blur removed."""
        weights = self.fallback
        if self.setup.positive:
            weights[: self._each - 1], weights[-1] = 0, 1
        return weights

    @property
    def penalty(self) -> Floats:
        """The ridge, as a quadratic form in the departure of the weights from `fallback`."""
        # The paper's ridge acts on the weights of theta1 and theta2; ours are for other elements.
        pair = np.array([[2.0, -1.0], [-1.0, 1.0]])
        spread = np.eye(self._bands) - 1 / self._bands
        level = np.kron(np.eye(self._bands) + ORIENTATION_PENALTY * spread, pair)
        one_filter = [level] * self.setup.levels + [np.eye(1)]
        rest = np.eye(self.size - self._first_iterate)
        penalty: Floats = linalg.block_diag(*one_filter * len(STRENGTHS), rest)
        return penalty

    @cached_property
    def gains(self) -> Pixels:
        """Variance that unit white noise has in each filter, level and subband (eq. 16)."""
        filters = self.setup.blur.reference
        omegas = [omega.ravel() for omega in fourier.frequencies(filters.shape)]
        power = np.stack([abs(filters.response(strength)) ** 2 for strength in STRENGTHS])
        power *= fourier.multiplicity(filters.shape)
        gains, passed = [], [np.ones_like(omega) for omega in omegas]
        for level in range(self.setup.levels):
            bands = power
            for axis, omega in enumerate(omegas):
                low = passed[axis] * np.cos(2.0 ** (level - 1) * omega) ** 2
                bands = np.tensordot(bands, np.stack([low, passed[axis] - low]), (1, 1))
                passed[axis] = low
            gains.append(bands.reshape(len(STRENGTHS), -1, order="F")[:, 1:])
        return np.ascontiguousarray(np.maximum(np.stack(gains, axis=1), 1e-12), np.float32)

    def prepare(self, frame: Frame) -> Sources:
        """Do the work that needs the whole frame."""
        spectrum, noise = fourier.forward(frame.pixels), self.setup.noise
        wieners = [frame.filters.wiener(spectrum, strength) for strength in STRENGTHS]
        variance = None
        if frame.variance is not None:
            variance = fourier.filtered(frame.variance, frame.filters.envelope)
        elif noise.gain:
            spectrum *= frame.filters.envelope
            variance = noise.variance(fourier.inverse(spectrum, frame.pixels.shape))
        if variance is not None:
            np.maximum(variance, max(noise.sigma**2 / 2, LEAST_VARIANCE), out=variance)
        later = lucy.iterates(frame, self.setup, (*STOPS, POINT_STOP))
        iterates = [next(later) for _ in STOPS] if self.setup.positive else []
        return Sources(wieners, iterates, later, variance)

    def override(self, sources: Sources) -> Override | None:
        """Around a point so bright that the filters ring, a late iterate stands alone."""
        darkest = self.setup.darkest
        if darkest is None:
            return None
        noise = self.setup.blur.amplification * float(self.setup.noise.variance(darkest)) ** 0.5
        deep = max(RING_DEVIATIONS * noise, RING_DEPTH * -darkest, LEAST_VARIANCE)
        if sources.wieners[0].min() >= darkest - deep:
            return None
        depth = (darkest - sources.wieners[0]) / np.float32(deep)
        ndim = depth.ndim
        near = boxes.running(np.maximum, np.clip(2 * depth - 2, 0, 1), (self.reach + FADE,) * ndim)
        # The iterations keep flux only once they have converged; the filter always does.
        late = next(sources.later)
        late += boxes.mean(sources.wieners[0] - late, (self.reach,) * ndim, passes=3)
        return Override(boxes.mean(near, (FADE,) * ndim), late)

    def elements(self, sources: Sources, block: Block) -> Pixels:
        """Every element on the block and its margin, one flat row each."""
        strides, precision = block.strides, self._precision(sources, block)
        rows = np.zeros((self.size, precision.shape[1]), np.float32)
        for m, image in enumerate(sources.wieners):
            own = rows[m * self._each : (m + 1) * self._each]
            haar.elements(block.cut(image), strides, precision, self.gains[m], own)
        rows[self._lowpasses[1:]] -= rows[self._lowpasses[0]]
        for row, image in zip(rows[self._first_iterate :], sources.iterates, strict=True):
            haar.details(block.cut(image), strides, self.setup.levels, row)
        return rows

    def combine(self, sources: Sources, block: Block, weights: Floats) -> Pixels:
        """``weights @ elements(sources, block)``, without making the elements apart."""
        strides, precision = block.strides, self._precision(sources, block)
        plain = weights.astype(np.float32)
        plain[self._lowpasses[0]] -= plain[self._lowpasses[1:]].sum()
        total, part = np.zeros((2, precision.shape[1]), np.float32)
        for m, image in enumerate(sources.wieners):
            own = plain[m * self._each : (m + 1) * self._each]
            haar.combine(block.cut(image), strides, precision, self.gains[m], own, part)
            total += part
        if sources.iterates:
            cuts = np.stack([block.cut(image) for image in sources.iterates])
            mixed = plain[self._first_iterate :] @ cuts
            haar.details(mixed, strides, self.setup.levels, part)
            total += part
        return total

    def _precision(self, sources: Sources, block: Block) -> Pixels:
        precision = np.ones((self.setup.levels, np.prod(block.shape)), np.float32)
        if sources.variance is not None:
            haar.precisions(block.cut(sources.variance), block.strides, precision)
        return precision
