"""How many iterations to take: as many as lower Stein's unbiased estimate of the risk.

The iterations run on the data, and on the data plus a little simulated noise, the probe. With ``A``
a regularised inverse of the blur, ``r`` the residual, ``p`` the probe and ``d`` the prediction's
response to it, the risk is ``|A r|**2 - |A p|**2 + 2 A p @ A d``.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Pixels, everywhere
from napari_surelet.restore.error_spectrum import ErrorSpectrum, ring_sums
from napari_surelet.restore.method import Runner
from napari_surelet.restore.papers.risk import RESOLUTION, unit_noise
from napari_surelet.restore.stack.iterations import ROUND, Iterations
from napari_surelet.restore.stack.window import StackWindow
from napari_surelet.restore.tile import ForwardModel

# The search ends when so many rounds have not lowered the risk.
PATIENCE = 2
# Beyond so many iterations noise grows in a missing cone, where the risk does not see it. There the
# risk must fall by so many times its deviation.
USUAL, CLEAR = 45, 1.5
# The size of the probe, in deviations of the noise.
PROBE = 0.1
# The residual is filtered with this many zeros around it, in widths of the PSF.
MARGIN = 2.0


class Stop(NamedTuple):
    """The share of the network's change, the result's error, and that result."""

    share: float
    errors: ErrorSpectrum
    finished: Iterations


def best_stop(
    window: StackWindow,
    model: ForwardModel,
    floor: float,
    finish: Callable[[Iterations], Iterations],
    beta: float,
    most: int,
    run: Runner,
) -> Stop:
    """The stop of least risk, within `most` iterations. `beta` sets the inverse's strength."""
    risk = _Risk(window, model, beta)
    moved = replace(window, pixels=window.pixels + risk.step * risk.probe)
    states = run(partial(Iterations, each, model, floor) for each in (window, moved))

    def advanced(state: Iterations) -> Pixels:
        state.advance()
        return state.prediction()

    def finished(state: Iterations) -> tuple[Iterations, Pixels]:
        done = finish(state)
        return done, done.prediction()

    best, before, least = states, list[Pixels](), math.inf
    while states[0].count < min(most, best[0].count + PATIENCE * ROUND):
        states = list(map(copy.copy, states))
        predictions = run(partial(advanced, state) for state in states)
        mse, std = risk(*predictions)
        clear = CLEAR * std if model.blur.hazy and states[0].count > USUAL else 0
        if mse < least - clear or not before:
            best, before, least = states, predictions, mse
    (done, plain), (_, perturbed) = run(partial(finished, state) for state in best)

    def mixed(share: float) -> list[Pixels]:
        pairs = zip(before, (plain, perturbed), strict=True)
        return [old + np.float32(share) * (new - old) for old, new in pairs]

    # The risk does not see the missing cone, where most of the network's change lies.
    share = 1.0
    if not model.blur.hazy:
        risks = [least, risk(*mixed(0.5))[0], risk(*mixed(1))[0]]
        bend, slope, _ = np.polyfit([0, 0.5, 1], risks, 2)
        share = float(np.clip(-slope / (2 * bend), 0, 1)) if bend > 0 else 1.0
    done.light = best[0].light + np.float32(share) * (done.light - best[0].light)
    return Stop(share, risk.errors(*mixed(share)), done)


class _Risk:
    def __init__(self, window: StackWindow, model: ForwardModel, beta: float) -> None:
        self.pixels, self.known = window.pixels, np.isfinite(window.pixels)
        sides = zip(self.pixels.shape, model.blur.psf.fwhm, strict=True)
        shape = tuple(fft.next_fast_len(n + math.ceil(MARGIN * width), True) for n, width in sides)
        filters = model.blur.on(shape)
        self.shape, self.view = shape, everywhere(self.pixels.shape)
        self.blur, self.inverse = model.blur, filters.response(beta)
        self.weight = abs(self.inverse) ** 2
        variance = model.noise.variance(self.pixels) if window.variance is None else window.variance
        self.variance = np.where(self.known, variance, 0).astype(np.float32)
        self.probe = unit_noise(filters, 0)[self.view] * np.sqrt(self.variance)
        self.echo = self._weighted(self.probe)
        peak = np.abs(self.pixels[self.known]).max(initial=0)
        self.step = np.float32(max(PROBE, RESOLUTION * peak))

    def __call__(self, plain: Pixels, perturbed: Pixels) -> tuple[float, float]:
        """The mean squared error and its deviation, from the predictions of the two runs."""
        residual = np.where(self.known, self.pixels - plain, np.float32(0))
        pull, count = self._weighted(residual), max(int(self.known.sum()), 1)
        response = (perturbed - plain) / self.step
        risk = _dot(residual, pull) + _dot(2 * response - self.probe, self.echo)
        # Pesquet, Benazza-Benyahia and Chaux 2009, eq. 35, without the term of the response.
        first, third = (_dot(self.variance * it, it) for it in (pull, self.echo))
        return risk / count, math.sqrt(max(4 * first - 2 * third, first)) / count

    def errors(self, plain: Pixels, perturbed: Pixels) -> ErrorSpectrum:
        """The same by frequency."""
        images = self.pixels - plain, self.probe, (perturbed - plain) / self.step
        spectra = [fft.rfftn(np.where(self.known, it, np.float32(0)), self.shape) for it in images]
        seen, count = [self.inverse * it for it in spectra], int(self.known.sum())
        sums = ring_sums(self.blur, self.shape, self.inverse, spectra[1], seen)
        return ErrorSpectrum.of(sums, (count * self(plain, perturbed)[1]) ** 2, count)

    def _weighted(self, image: Pixels) -> Pixels:
        spectrum = fft.rfftn(image, self.shape) * self.weight
        return fourier.inverse(spectrum, self.shape)[self.view] * self.known


def _dot(first: Pixels, second: Pixels) -> float:
    return float(np.einsum("zyx,zyx->zy", first, second).sum(dtype=np.float64))
