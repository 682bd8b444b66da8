"""How many iterations to take, and how much of the network's change: what lowers SURE most."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_surelet.imaging.operators import compose, crop, filtering, transpose
from napari_surelet.numerics.arrays import Pixels, Region, Shape, everywhere
from napari_surelet.numerics.threads import side_by_side
from napari_surelet.restore.error_spectrum import ErrorSpectrum, ErrorSums
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.stack.iterations import Iterations
from napari_surelet.restore.sure import Probe, Sure, unit_noise
from napari_surelet.restore.tile import NormalizedTile

# The risk is estimated after rounds of so many iterations, until so many have not lowered it.
ROUND, PATIENCE = 3, 3
# Noise grows in a missing cone, where the risk does not see it. So beyond the usual most
# iterations, under haze the risk must fall by so many of its standard deviations.
USUAL, CLEAR = 27, 1.0
# The residual is filtered with this many zeros around it, in widths of the PSF.
MARGIN = 2.0


class Stop(NamedTuple):
    """The share of the network's change, the result's error, and that result."""

    share: float
    errors: ErrorSpectrum
    finished: Iterations


class _Run(NamedTuple):
    """The iterations on the data and on the perturbed data, and their two predictions."""

    states: tuple[Iterations, ...]
    predictions: tuple[Pixels, ...]

    def then(self, step: Callable[[Iterations], object]) -> "_Run":
        """After a step that changes copies of the states."""

        def taken(state: Iterations) -> tuple[Iterations, Pixels]:
            step(state := copy.copy(state))
            return state, state.prediction()

        return _Run(*zip(*side_by_side(partial(taken, it) for it in self.states), strict=True))


def best_stop(
    window: NormalizedTile,
    model: ImageModel,
    floor: float,
    finish: Callable[[Iterations], object],
    beta: float,
    most: int,
) -> Stop:
    """The stop of least risk, within `most` iterations. `beta` sets the inverse's strength."""
    sure = _SceneRisk(window, model, beta)
    windows = window, replace(window, pixels=sure.perturbed)
    starts = (partial(Iterations.above, it, model, floor) for it in windows)
    run = _Run(tuple(side_by_side(starts)), ())
    best, least = run, math.inf
    while (count := run.states[0].count) < min(most, best.states[0].count + PATIENCE * ROUND):
        run = run.then(partial(Iterations.advance_to, count=count + ROUND))
        risk, margin = sure.risk(*run.predictions), 0.0
        if model.blur.hazy and count >= USUAL:
            margin = CLEAR * (errors := sure.errors(*run.predictions)).total[1] * errors.pixels
        if risk < least - margin or not count:
            best, least = run, risk
    if model.blur.hazy:
        # The risk does not see a missing cone, where nearly all the network's change lies.
        return Stop(1.0, sure.errors(*best.predictions), best.states[0])
    finished = best.then(finish)

    def blended(share: float) -> list[Pixels]:
        pairs = zip(best.predictions, finished.predictions, strict=True)
        return [old + np.float32(share) * (new - old) for old, new in pairs]

    risks = [least, sure.risk(*blended(0.5)), sure.risk(*blended(1))]
    bend, slope, _ = np.polyfit([0, 0.5, 1], risks, 2)
    share = float(np.clip(-slope / (2 * bend), 0, 1)) if bend > 0 else 1.0
    state, iterate = finished.states[0], best.states[0].light
    state.set_light(iterate + np.float32(share) * (state.light - iterate))
    return Stop(share, sure.errors(*blended(share)), state)


class _SceneRisk(Sure):
    """Of a window's known voxels, under a regularised inverse of the blur."""

    def __init__(self, window: NormalizedTile, model: ImageModel, beta: float) -> None:
        sides = zip(window.pixels.shape, model.blur.psf.fwhm, strict=True)
        shape = tuple(fft.next_fast_len(n + math.ceil(MARGIN * width), True) for n, width in sides)
        self.model, self.inverse = model, model.filters(shape).response(beta)
        self.observed = crop(everywhere(window.pixels.shape), shape)
        self.known = np.isfinite(window.pixels)
        self.variance = np.where(self.known, window.noise_variance(model.noise), np.float32(0))
        noise = self.observed.forward(unit_noise(shape, model.noise.spectrum))
        probe = Probe.of(noise * np.sqrt(self.variance), window.pixels)
        inverted = compose(filtering(self.inverse), transpose(self.observed)).forward
        super().__init__(window.pixels, probe, lambda it: inverted(np.where(self.known, it, 0)))

    def errors(self, plain: Pixels, perturbed: Pixels) -> ErrorSpectrum:
        noise, variance = map(self.observed.adjoint, (self.probe.noise, self.variance))
        terms, count = self.terms(plain, perturbed), int(self.known.sum())
        return ErrorSpectrum.of(
            [ErrorSums.of(self.model, self.inverse, terms, noise, variance, count)]
        )


def most_detail(pixels: Pixels, most: Shape) -> Region:
    """The box of up to this shape in which the most voxels show detail above the noise."""
    sides = np.minimum(most, pixels.shape)
    smooth = ndimage.uniform_filter(np.nan_to_num(pixels), 3)
    detail = np.log1p((ndimage.laplace(smooth) * np.isfinite(pixels)) ** 2)
    scores = ndimage.uniform_filter(detail, np.maximum(2 * sides // 3, 1), mode="constant")
    middle = np.unravel_index(scores.argmax(), scores.shape)
    corner = np.clip(middle - sides // 2, 0, pixels.shape - sides)
    return tuple(map(slice, corner.tolist(), (corner + sides).tolist()))
