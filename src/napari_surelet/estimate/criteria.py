"""Two criteria by which a PSF explains a spectrum: Whittle likelihood and blur-SURE.

Both model the power as |H|**2 * scene + noise. The likelihood weighs every frequency alike, so it
tells shapes of PSF apart and finds the floor. Blur-SURE weighs the band where the signal fades
into the noise, so it depends less on the scene following a power law.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_surelet.estimate.spectrum import Spectrum, fitting
from napari_surelet.estimate.spectrum.fitting import LOWEST_FLOOR, solve, whittle_residuals
from napari_surelet.estimate.spectrum.periodogram import FAINTEST_NOISE
from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import Parametrization

# Sharp photographs reach this exponent. With more allowed, a steep scene is taken for the blur.
MAX_EXPONENT = 2.5
# Edges have the first of these. Round objects fall faster at first, before their spectrum rings.
EDGE_EXPONENTS = (3.0, 3.6)
# The knees from which a scene of objects is chosen, in rad/px times the PSF's width.
KNEES = (0.8, 1.3, 2.0)
# The most that one term of the scene's anisotropy (its grain) may add to its log power.
MAX_GRAIN = 3.0
# The widths in pixels from which a first fit may start, and in a stack the axial over the lateral.
FIRST_WIDTHS = tuple(1.2 * 1.45**step for step in range(10))
FIRST_ELONGATIONS = (0.5, 1.0, 2.0, 4.0)
# How far blur-SURE is expected to move the exponent from the likelihood's; measured on photographs.
EXPONENT_LEEWAY = 0.2

# The range of the haze's exponent. An exponential disc has 6.
HAZE_EXPONENTS = (3.0, 7.0)
# Log powers from which a fit starts without haze, and between which it looks for any.
NO_HAZE, FAINTEST_HAZE = -200.0, -30.0
# The step by which a number is changed to take a derivative.
STEP = 1e-6

# Where each part of the model is among its numbers. The scene's grain and then the PSF follow.
FLOOR, HAZE, AMPLITUDE, EXPONENT = 0, slice(1, 5), 5, 6


class SpectrumModel:
    """The spectra that one family of PSFs can produce, at the bins of a measured spectrum.

    Powers are divided by the noise's colour, and then by `unit`, the lowest of them, so that the
    noise is white and intensity units play no part.
    """

    def __init__(
        self, spectrum: Spectrum, parametrization: Parametrization, knee: float = 0
    ) -> None:
        """With a `knee` in rad/px the scene is one of objects: flat below it, and steep above."""
        self.spectrum, self.parametrization, self.knee = spectrum, parametrization, knee
        self.bins = spectrum.bins.where(spectrum.bins.colour >= FAINTEST_NOISE)
        whitened = self.bins.power / self.bins.colour
        self.unit = fitting.lowest_power(whitened, self.bins.counts, -self.bins.radius)
        self.power = whitened / self.unit
        self.weights = fitting.tempered_weights(self.bins.counts, self.power, 1)
        squared_otf = parametrization.transfer(self.bins.frequencies)
        self.transfer = _remembering(lambda numbers: squared_otf(numbers) / self.bins.colour)
        self.terms = _scene_terms(
            self.bins.frequencies / self.bins.radius, np.hypot(self.bins.radius, knee)
        )
        self.haze_terms = np.vstack([self.terms, np.zeros((2, len(self.power)))])[:4]
        self.scene = slice(AMPLITUDE, AMPLITUDE + len(self.terms))
        self.shape = slice(self.scene.stop, None)
        self.sizes = slice(self.scene.stop, self.scene.stop + parametrization.sizes)
        lower, upper = parametrization.bounds(spectrum.shape)
        grain, top = np.full(len(self.terms) - 2, MAX_GRAIN), np.log(self.power.max()) + 1
        haze_low = FAINTEST_HAZE, HAZE_EXPONENTS[0], -MAX_GRAIN, -MAX_GRAIN
        haze_high = top, HAZE_EXPONENTS[1], MAX_GRAIN, MAX_GRAIN
        flattest, steepest = EDGE_EXPONENTS if knee else (0, MAX_EXPONENT)
        self.lower = np.r_[np.log(LOWEST_FLOOR), haze_low, -20, flattest, -grain, lower]
        self.upper = np.r_[top, haze_high, top + 10, steepest, grain, upper]

    def parts(self, numbers: Floats) -> tuple[Floats, Floats]:
        """The power of the scene's detail and of its haze in each bin, before the blur."""
        return np.exp(numbers[self.scene] @ self.terms), np.exp(numbers[HAZE] @ self.haze_terms)

    def signal(self, numbers: Floats) -> Floats:
        """The power of the blurred scene in each bin."""
        detail, haze = self.parts(numbers)
        return (detail + haze) * self.transfer(numbers[self.shape])

    def noise(self, numbers: Floats) -> Floats:
        """The power of the noise in each bin."""
        return np.full_like(self.power, np.exp(numbers[FLOOR]))

    def whittle(self, numbers: Floats) -> Floats:
        """Residuals of the likelihood, of variance 1 if the model holds."""
        expected = self.signal(numbers) + self.noise(numbers)
        return whittle_residuals(self.power, expected, self.weights)

    def whittle_slopes(self, numbers: Floats) -> Floats:
        """The derivatives of those residuals, a row for each number."""
        shape, noise = numbers[self.shape], self.noise(numbers)
        (detail, haze), transfer = self.parts(numbers), self.transfer(shape)
        changes = [self.transfer(shape + step) - transfer for step in STEP * np.eye(len(shape))]
        rows = [
            noise,
            haze * transfer * self.haze_terms,
            detail * transfer * self.terms,
            (detail + haze) / STEP * changes,
        ]
        expected = (detail + haze) * transfer + noise
        return np.vstack(rows) * fitting.whittle_slopes(self.power, expected, self.weights)

    def sure(self, numbers: Floats) -> Floats:
        """Residuals whose squares sum to blur-SURE, up to a factor and a constant.

        With the band indicator U = signal / (signal + noise), Xue and Blu's eq. 10 is the mean of
        (1 - U)**2 P + (2 U - 1) noise, which is P (1 - U - noise / P)**2 + noise - noise**2 / P.
        """
        noise = self.noise(numbers)
        rejected = noise / (self.signal(numbers) + noise)
        return np.asarray(np.sqrt(self.bins.counts * self.power) * (rejected - noise / self.power))


@dataclass(frozen=True, eq=False)
class SpectrumFit:
    """A model's fit to a spectrum. With `stated_noise`, the floor is not fitted."""

    model: SpectrumModel
    numbers: Floats
    stated_noise: bool = False

    @cached_property
    def psf(self) -> PSF:
        """The PSF."""
        return self.model.parametrization.build(self.numbers[self.model.shape])

    @cached_property
    def residuals(self) -> Floats:
        """The residuals of the likelihood."""
        return self.model.whittle(self.numbers)

    @property
    def misfit(self) -> float:
        """The logarithm of the summed squared residuals."""
        return float(np.log1p(fitting.cost(self.residuals)))

    @property
    def sizes(self) -> Floats:
        """The logarithms of the PSF's widths, up to a constant."""
        return self.numbers[self.model.sizes]

    @property
    def signal(self) -> Floats:
        """The fitted power of the blurred scene in each bin, in the spectrum's units."""
        return self.model.unit * self.model.bins.colour * self.model.signal(self.numbers)

    @property
    def noise(self) -> Floats:
        """The fitted power of the noise in each bin, in the spectrum's units."""
        return self.variance * self.model.bins.colour

    @property
    def variance(self) -> float:
        """The noise variance of a pixel."""
        return self.model.unit * float(np.exp(self.numbers[FLOOR]))

    @property
    def hazy(self) -> bool:
        """Whether the scene has a smooth part besides its detail."""
        return bool(self.numbers[HAZE.start] > NO_HAZE)

    @property
    def haze_may_be_edges(self) -> bool:
        """Whether that part falls as slowly as the spectrum of sharp edges does."""
        return bool(self.numbers[HAZE][1] < EDGE_EXPONENTS[1])

    @property
    def blur_sure(self) -> float:
        """The estimated mean squared error of the blurred scene (Xue and Blu 2015, eq. 10)."""
        bins, band = self.model.bins, self.signal / (self.signal + self.noise)
        risks = (1 - band) ** 2 * bins.power + (2 * band - 1) * self.noise
        return float(np.average(risks / bins.colour, weights=bins.counts))

    @property
    def free(self) -> list[int]:
        """The indices of the numbers that the likelihood fits."""
        first = HAZE.start if self.hazy else AMPLITUDE
        others = list(range(first, len(self.numbers)))
        return others if self.stated_noise else [FLOOR, *others]

    def resized(self, sizes: Floats) -> "SpectrumFit":
        """The same with other logarithms of the widths, or the least that its family has."""
        return self.changed(self.model.sizes, np.maximum(sizes, self.model.lower[self.model.sizes]))

    def changed(self, where: int | slice, values: float | Floats) -> "SpectrumFit":
        """The same with some numbers replaced."""
        numbers = self.numbers.copy()
        numbers[where] = values
        return replace(self, numbers=numbers)


def first_guess(model: SpectrumModel) -> SpectrumFit:
    """The best of a coarse range of widths, each with the power law that suits it."""
    ndim = len(model.spectrum.shape)
    widths = itertools.product(FIRST_WIDTHS, FIRST_ELONGATIONS if ndim == 3 else (1.0,))
    starts = (model.parametrization.start((it * more, *[it] * (ndim - 1))) for it, more in widths)
    return min((_with_power_law(model, it, 0) for it in starts), key=lambda guess: guess.misfit)


def carried_over(fit: SpectrumFit, parametrization: Parametrization) -> SpectrumFit:
    """A start in another family, with the scene, noise and widths of `fit`."""
    model = SpectrumModel(fit.model.spectrum, parametrization)
    numbers = np.append(fit.numbers[: model.scene.stop], parametrization.start(fit.psf.fwhm))
    numbers[model.shape] = np.clip(numbers, model.lower, model.upper)[model.shape]
    return replace(fit, model=model, numbers=numbers)


def at_zeros(smooth: SpectrumFit, family: Parametrization, required: bool) -> SpectrumFit | None:
    """A start in a family with `guesses`, if one is `required` or beats any smooth PSF's start."""
    assert family.guesses
    model = SpectrumModel(smooth.model.spectrum, family)
    shapes = [*family.guesses(model.spectrum.cepstrum), family.start(smooth.psf.fwhm)]
    guesses = (_with_power_law(model, shape, smooth.numbers[FLOOR]) for shape in shapes)
    best = replace(min(guesses, key=lambda it: it.misfit), stated_noise=smooth.stated_noise)
    return best if required or best.misfit < first_guess(smooth.model).misfit else None


def _with_power_law(model: SpectrumModel, shape: Floats, floor: float) -> SpectrumFit:
    """A PSF, with the scene that a straight line through the logarithms of the power gives."""
    numbers, noise = np.zeros(len(model.lower)), np.exp(floor)
    numbers[FLOOR], numbers[model.shape] = floor, shape
    numbers = np.clip(numbers, model.lower, model.upper)
    excess = np.maximum(model.power - noise, 1e-3 * model.power)
    weights = (model.weights * (excess * model.weights > 3 * noise) * excess / model.power) ** 2
    weights = (weights + 1e-12) / np.sum(weights + 1e-12)
    scene = np.log(excess / np.maximum(model.transfer(numbers[model.shape]), 1e-12))
    slope = model.terms[1] - weights @ model.terms[1]
    exponent = (weights * slope) @ scene / max(weights @ slope**2, 1e-12)
    numbers[EXPONENT] = np.clip(exponent, model.lower[EXPONENT], model.upper[EXPONENT])
    numbers[AMPLITUDE] = weights @ (scene - numbers[EXPONENT] * model.terms[1])
    numbers = np.clip(numbers, model.lower, model.upper)
    numbers[HAZE.start] = NO_HAZE
    return SpectrumFit(model, numbers)


def with_resolved_objects(fit: SpectrumFit) -> SpectrumFit:
    """The likeliest fit in which the scene is made of objects of one size."""
    spectrum, family = fit.model.spectrum, fit.model.parametrization
    shape = fit.numbers[fit.model.shape]
    models = (SpectrumModel(spectrum, family, it / np.mean(fit.psf.fwhm)) for it in KNEES)
    starts = (_with_power_law(model, shape, fit.numbers[FLOOR]) for model in models)
    fits = (max_likelihood(replace(it, stated_noise=fit.stated_noise)) for it in starts)
    return min(fits, key=lambda it: it.misfit)


def with_haze(fit: SpectrumFit) -> SpectrumFit:
    """A start with a steep power law (haze) at low frequencies, and a flatter one above."""
    model, numbers = fit.model, fit.numbers.copy()
    share = fit.signal / (fit.signal + fit.noise)
    edge = np.average(model.terms[1], weights=model.bins.counts * share**2 * (1 - share) + 1e-300)
    exponent, knee = numbers[EXPONENT], edge + 2
    haze = np.mean(HAZE_EXPONENTS) - 1
    numbers[HAZE] = numbers[AMPLITUDE] + (exponent - haze) * knee, haze, 0, 0
    numbers[AMPLITUDE] += exponent / 2 * edge
    numbers[EXPONENT] = exponent / 2
    return replace(fit, numbers=np.clip(numbers, model.lower, model.upper))


def max_likelihood(
    start: SpectrumFit, max_exponent: float = 0, scene_only: bool = False
) -> SpectrumFit:
    """The maximum of the Whittle likelihood nearest to `start`, perhaps with PSF and noise held."""
    model, upper = start.model, start.model.upper.copy()
    upper[EXPONENT] = max(max_exponent, upper[EXPONENT])
    free = [at for at in start.free if not scene_only or HAZE.start <= at < model.scene.stop]

    def slopes(numbers: Floats) -> Floats:
        return model.whittle_slopes(numbers)[free]

    tolerance = fitting.TOLERANCE if scene_only else fitting.LIKELIHOOD_TOLERANCE
    numbers = solve(model.whittle, start.numbers, model.lower, upper, free, slopes, tolerance)
    return replace(start, numbers=numbers)


def least_blur_sure(start: SpectrumFit, hold_psf: bool = False) -> SpectrumFit:
    """The minimum of blur-SURE over the widths and the scene's power law, nearest to `start`.

    The band that blur-SURE sees is too narrow to fix the exponent alone, so that is tied to its
    start. With `hold_psf`, as after `start.changed(start.model.sizes, ...)`, the result's
    `blur_sure` is one point of the criterion's curve over the widths.
    """
    model = start.model
    sizes = () if hold_psf else range(model.sizes.start, model.sizes.stop)
    scale = float(np.average(model.noise(start.numbers), weights=model.bins.counts)) ** -0.5

    def residuals(numbers: Floats) -> Floats:
        tie = (numbers[EXPONENT] - start.numbers[EXPONENT]) / EXPONENT_LEEWAY
        return np.append(scale * model.sure(numbers), tie)

    free = [AMPLITUDE, EXPONENT, *sizes]
    return replace(start, numbers=solve(residuals, start.numbers, model.lower, model.upper, free))


def size_errors(fit: SpectrumFit, allow_for_misfit: bool = True) -> Floats:
    """Relative standard errors of the widths, by default enlarged by any misfit of the model."""
    slopes = fit.model.whittle_slopes(fit.numbers)[fit.free]
    # The bounds act as a prior, which keeps the error of an unconstrained number finite.
    spans = (fit.model.upper - fit.model.lower)[fit.free] / 4
    scatter = max(1, float(np.mean(fit.residuals**2))) if allow_for_misfit else 1
    information = slopes @ slopes.T / scatter
    errors = np.zeros(len(fit.numbers))
    errors[fit.free] = np.diag(np.linalg.inv(information + np.diag(np.maximum(spans, 1e-6) ** -2)))
    return np.sqrt(abs(errors[fit.model.sizes]))


def _scene_terms(directions: Floats, radius: Floats) -> Floats:
    """Shapes whose mixtures describe the scene's log power: a level, a slope, and its grain.

    The grain depends on direction alone, while a PSF's elongation grows with frequency.
    """
    grain = []
    if len(directions) == 2:
        turn = (directions[1] + 1j * directions[0]) ** 2
        grain = [turn.real, turn.imag, (turn**2).real, (turn**2).imag]
    elif len(directions) == 3:
        tilt = 2 * directions[0] ** 2 - 1
        grain = [tilt, 2 * tilt**2 - 1]
    return np.array([np.ones_like(radius), -np.log(radius), *grain])


def _remembering(transfer: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    """Skip the costly OTF on the many steps of a fit that change only the scene or the noise."""
    last: dict[bytes, Floats] = {}

    def remembered(numbers: Floats) -> Floats:
        key = numbers.tobytes()
        if key not in last:
            last.clear()
            last[key] = transfer(numbers)
        return last[key]

    return remembered
