"""Two criteria by which a PSF explains a spectrum: Whittle likelihood and blur-SURE.

Both model the power as |H|**2 * scene + noise. The likelihood weighs every frequency alike, so it
finds the scene's spectrum, the PSF's shape and the floor. Blur-SURE weighs the band where the
signal fades into the noise, and sets the width.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from napari_surelet.estimate.spectrum import Bins, Spectrum, fitting
from napari_surelet.estimate.spectrum.fitting import LOWEST_FLOOR, solve, whittle_residuals
from napari_surelet.numerics.arrays import Floats, Mask
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import Parametrization

# The scene is a power law that may bend at these knots, in rad/px times the PSF's FWHM. Below the
# first figure the blur hardly shows, and the spectrum is left out.
LOWEST, KNOTS = 0.4, 0.65 * 1.55 ** np.arange(7)
# Its exponent is 0 for points, 1 for lines, 3 for edges and up to 6 for a galaxy. In a stack no
# specimen is smoother than bodies with a surface, which have 4 by Porod's law.
STEEPEST, USUAL_EXPONENT, EXPONENT_LEEWAY = {1: 7.0, 2: 7.0, 3: 4.0}, 1.5, 5.0
# How far the exponent usually rises and falls at a knot. Larger objects make it fall.
RISE, FALL = 0.45, 0.6
# The most that one term of the scene's anisotropy (its grain) may add to its log power.
MAX_GRAIN = 3.0
# The widths in pixels from which a first fit may start, and in a stack the axial over the lateral.
FIRST_WIDTHS = tuple(1.2 * 1.45**step for step in range(10))
FIRST_ELONGATIONS = (0.5, 1.0, 2.0, 4.0)
# Leakage fills the lateral frequencies below this share of the axial one, up to so many rad/px.
CONE_SLOPE, CONE_RADIUS = 0.3, 0.45
# How far the logarithms of the noise's level and of its spectrum are from what was found before.
FLOOR_LEEWAY, COLOUR_LEEWAY = 0.15, 0.05
# The same for the power to which that spectrum is raised, and for what a camera's pattern adds.
COLOUR_POWER, FIXED_PATTERN = 0.25, 0.7
# The step by which a number is changed to take a derivative.
STEP = 1e-6

# Where each part of the model is among its numbers. The scene's grain and then the PSF follow.
FLOOR, NOISE, AMPLITUDE, EXPONENTS = 0, slice(0, 8), 8, slice(9, 10 + len(KNOTS))


class SpectrumModel:
    """The spectra that one family of PSFs can produce, at the bins of a measured spectrum.

    Powers are divided by the noise's colour, and then by `unit`, the lowest of them, so that the
    noise is white and intensity units play no part.
    """

    def __init__(
        self, spectrum: Spectrum, family: Parametrization, width: float, hazy: bool = False
    ) -> None:
        """For PSFs of about this lateral `width`, which are `hazy` if they have a missing cone."""
        self.spectrum, self.family, bins = spectrum, family, spectrum.bins
        self.bins = bins.where(_telling(bins, width, hazy))
        whitened = self.bins.power / self.bins.colour
        self.unit = fitting.lowest_power(whitened, self.bins.counts, -self.bins.radius)
        self.power = whitened / self.unit
        self.weights = fitting.tempered_weights(self.bins.counts, self.power, 1)
        squared_otf = family.transfer(self.bins.frequencies)
        # Many steps of a fit change only the scene or the noise, and skip the costly OTF.
        self._transfer = lru_cache(1)(lambda it: squared_otf(np.array(it)) / self.bins.colour)
        self.terms, self.noise_terms = _scene_terms(self.bins, width), _noise_terms(self.bins)
        self.scene = slice(AMPLITUDE, AMPLITUDE + len(self.terms))
        self.shape = slice(self.scene.stop, None)
        self.sizes = slice(self.scene.stop, self.scene.stop + family.sizes)
        (lower, upper), top = family.bounds(spectrum.shape), np.log(self.power.max()) + 1
        grain, each = np.full(self.scene.stop - EXPONENTS.stop, MAX_GRAIN), np.ones(len(KNOTS) + 1)
        waves = np.full(NOISE.stop - 1, 4 * COLOUR_LEEWAY)
        self.lower = np.r_[np.log(LOWEST_FLOOR), -waves, -20, 0 * each, -grain, lower]
        self.upper = np.r_[top, waves, top + 15, STEEPEST[len(spectrum.shape)] * each, grain, upper]

    def transfer(self, shape: Floats) -> Floats:
        """The squared OTF in each bin, for the PSF's numbers."""
        return self._transfer(tuple(shape))

    def signal(self, numbers: Floats) -> Floats:
        """The power of the blurred scene in each bin."""
        return np.exp(numbers[self.scene] @ self.terms) * self.transfer(numbers[self.shape])

    def noise(self, numbers: Floats) -> Floats:
        """The power of the noise in each bin."""
        return np.exp(numbers[NOISE] @ self.noise_terms)

    def whittle(self, numbers: Floats) -> Floats:
        """Residuals of the likelihood, of variance 1 if the model holds."""
        expected = self.signal(numbers) + self.noise(numbers)
        return whittle_residuals(self.power, expected, self.weights)

    def whittle_slopes(self, numbers: Floats) -> Floats:
        """The derivatives of those residuals, a row for each number."""
        shape, noise = numbers[self.shape], self.noise(numbers)
        scene, transfer = np.exp(numbers[self.scene] @ self.terms), self.transfer(shape)
        changes = [self.transfer(shape + step) - transfer for step in STEP * np.eye(len(shape))]
        rows = np.vstack(
            [noise * self.noise_terms, scene * transfer * self.terms, scene / STEP * changes]
        )
        return rows * fitting.whittle_slopes(self.power, scene * transfer + noise, self.weights)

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
    """A model's fit to a spectrum, with what was expected of its numbers beforehand."""

    model: SpectrumModel
    numbers: Floats
    expected: Floats
    leeway: Floats
    """The standard deviation of each number about the expected one."""

    @cached_property
    def psf(self) -> PSF:
        """The PSF."""
        return self.model.family.build(self.numbers[self.model.shape])

    @cached_property
    def scatter(self) -> float:
        """The mean squared residual, or 1 if the model fits as well as it can."""
        return max(float(np.mean(self.model.whittle(self.numbers) ** 2)), 1.0)

    @property
    def cost(self) -> float:
        """Twice the negative logarithm of the posterior probability, up to a constant."""
        return fitting.cost(self.residuals(self.numbers))

    @property
    def sizes(self) -> Floats:
        """The logarithms of the PSF's widths, up to a constant."""
        return self.numbers[self.model.sizes]

    @cached_property
    def errors(self) -> Floats:
        """The standard error of each of the PSF's numbers, with the scene's spectrum unknown."""
        slopes = self.model.whittle_slopes(self.numbers) / self.scatter**0.5
        rows = np.hstack([slopes, self._priors(None).T])
        return np.asarray(np.sqrt(abs(np.diag(np.linalg.inv(rows @ rows.T))))[self.model.shape])

    @property
    def signal(self) -> Floats:
        """The fitted power of the blurred scene in each bin, in the spectrum's units."""
        return self.model.unit * self.model.bins.colour * self.model.signal(self.numbers)

    @property
    def noise(self) -> Floats:
        """The fitted power of the noise in each bin, in the spectrum's units."""
        return self.model.unit * self.model.bins.colour * self.model.noise(self.numbers)

    @property
    def variance(self) -> float:
        """The noise variance of a pixel."""
        return self.model.unit * float(np.exp(self.numbers[FLOOR]))

    @property
    def blur_sure(self) -> float:
        """The estimated mean squared error of the blurred scene (Xue and Blu 2015, eq. 10)."""
        bins, band = self.model.bins, self.signal / (self.signal + self.noise)
        risks = (1 - band) ** 2 * bins.power + (2 * band - 1) * self.noise
        return float(np.average(risks / bins.colour, weights=bins.counts))

    def harm(self, errors: Floats) -> float:
        """The share by which these errors of the sizes raise that of a Wiener filter's result.

        That is taken at half the PSF's width, where its OTF is about the fourth root of the PSF's.
        """
        model, shape = self.model, self.numbers[self.model.shape]
        passed = np.maximum(model.transfer(shape) * model.bins.colour, 1e-12)
        band = self.signal / (self.signal + self.noise)
        scene = model.bins.counts * np.exp(self.numbers[model.scene] @ model.terms) * passed**0.25
        narrower = model.transfer(shape - np.pad(errors, (0, len(shape) - len(errors))))
        misfits = np.minimum(1 - np.sqrt(passed / (narrower * model.bins.colour + 1e-12)), 1)
        return float(scene @ (band * misfits) ** 2 / (scene @ (1 - band) + 1e-30))

    def residuals(self, numbers: Floats) -> Floats:
        """Those of the likelihood, and of each number and each bend against what is expected."""
        priors = self._priors(numbers) @ (numbers - self.expected)
        return np.concatenate([self.model.whittle(numbers), priors])

    def slopes(self, numbers: Floats) -> Floats:
        """Their derivatives, a row for each number."""
        return np.hstack([self.model.whittle_slopes(numbers), self._priors(numbers).T])

    def changed(self, where: int | slice, values: float | Floats) -> "SpectrumFit":
        """The same with some numbers replaced."""
        numbers = self.numbers.copy()
        numbers[where] = values
        return replace(self, numbers=numbers)

    def _priors(self, numbers: Floats | None) -> Floats:
        """Rows that measure the numbers and the bends. With None, all bends count as rises."""
        bends = np.diff(np.eye(len(self.expected))[EXPONENTS], axis=0)
        usual = RISE if numbers is None else np.where(bends @ numbers > 0, RISE, FALL)[:, None]
        return np.vstack([np.diag(1 / self.leeway), bends / usual])


def started(
    model: SpectrumModel, shape: Floats, leeway: Floats | float, variance: float
) -> SpectrumFit:
    """A PSF that is expected within a `leeway`, under the straight power law that suits it.

    The noise's `variance` counts only where the signal hides the spectrum's floor.
    """
    numbers, noise = np.zeros(len(model.lower)), np.clip(variance / model.unit, LOWEST_FLOOR, 1)
    numbers[FLOOR], numbers[EXPONENTS], numbers[model.shape] = np.log(noise), USUAL_EXPONENT, shape
    expected = np.clip(numbers, model.lower, model.upper)
    numbers, leeways = expected.copy(), model.upper - model.lower + 1e-6
    leeways[NOISE], leeways[EXPONENTS] = COLOUR_LEEWAY, EXPONENT_LEEWAY
    leeways[FLOOR], leeways[model.shape] = FLOOR_LEEWAY, leeway
    excess = np.maximum(model.power - noise, 1e-3 * model.power)
    weights = (model.weights * (excess * model.weights > 3 * noise) * excess / model.power) ** 2
    weights = (weights + 1e-12) / np.sum(weights + 1e-12)
    scene = np.log(excess / np.maximum(model.transfer(numbers[model.shape]), 1e-12))
    line = model.terms[1 : 2 + len(KNOTS)].sum(axis=0)
    slope = line - weights @ line
    exponent = np.clip((weights * slope) @ scene / max(weights @ slope**2, 1e-12), 0, 3)
    numbers[AMPLITUDE], numbers[EXPONENTS] = weights @ (scene - exponent * line), exponent
    return SpectrumFit(model, np.clip(numbers, model.lower, model.upper), expected, leeways)


def first_widths(spectrum: Spectrum, family: Parametrization, variance: float) -> tuple[float, ...]:
    """The likeliest of a coarse range of FWHMs, for a spectrum of which nothing else is known."""
    ndim, model = len(spectrum.shape), SpectrumModel(spectrum, family, FIRST_WIDTHS[-1])
    pairs = itertools.product(FIRST_WIDTHS, FIRST_ELONGATIONS if ndim == 3 else (1.0,))
    widths = ((it * more, *[it] * (ndim - 1)) for it, more in pairs)
    return min(widths, key=lambda it: started(model, family.start(it), 1.0, variance).cost)


def max_likelihood(start: SpectrumFit, held: slice = slice(0)) -> SpectrumFit:
    """The most probable numbers that are nearest to `start`, of which some may be `held`."""
    model = start.model
    free = np.delete(np.arange(len(start.numbers)), held).tolist()

    def slopes(numbers: Floats) -> Floats:
        return start.slopes(numbers)[free]

    ends = model.lower, model.upper, free, slopes, fitting.LIKELIHOOD_TOLERANCE
    return replace(start, numbers=solve(start.residuals, start.numbers, *ends))


def least_blur_sure(start: SpectrumFit, hold_psf: bool = False) -> SpectrumFit:
    """The minimum of blur-SURE over the widths and the filter's strength (eq. 12), near `start`.

    The scene's spectrum takes the place of the paper's 1 / frequency**2. With `hold_psf`, the
    result's `blur_sure` is one point of the criterion's curve over the widths.
    """
    model, scale = start.model, np.exp(-start.numbers[FLOOR] / 2)
    free = [AMPLITUDE, *(() if hold_psf else range(model.sizes.start, model.sizes.stop))]
    ends = model.lower, model.upper, free, None, fitting.LIKELIHOOD_TOLERANCE
    return replace(start, numbers=solve(lambda it: scale * model.sure(it), start.numbers, *ends))


def _telling(bins: Bins, width: float, hazy: bool) -> Mask:
    """The bins that say something of the PSF.

    Widefield optics pass nothing near a stack's axial axis, so the bins there hold what the window
    leaks. A fit would explain that by a PSF far too narrow in depth.
    """
    kept = bins.usable & (bins.radius * width > LOWEST)
    if hazy and len(bins.frequencies) == 3:
        axial, *lateral = bins.frequencies
        kept &= np.hypot(*lateral) >= np.minimum(CONE_SLOPE * axial, CONE_RADIUS)
    return kept if kept.sum() > bins.usable.sum() / 2 else bins.usable


def _noise_terms(bins: Bins) -> Floats:
    """A level, waves along the first and the last axis, its colour, and a fixed pattern."""
    first, last = bins.frequencies[[0, -1]]
    waves = np.cos([0 * first, first, last, 2 * first, 2 * last])
    # The window spreads what all planes of a stack share over the first two axial frequencies.
    steps = first / first[first > 0].min(initial=np.pi)
    fixed = (len(bins.frequencies) == 3) * (steps.round() == np.c_[[0, 1]])
    others = COLOUR_POWER * np.log(bins.colour), *FIXED_PATTERN * fixed
    return np.vstack([waves, np.divide(others, COLOUR_LEEWAY)])


def _scene_terms(bins: Bins, width: float) -> Floats:
    """Shapes whose mixtures describe the scene's log power: a level, the slopes, and its grain.

    The grain depends on direction alone, while a PSF's elongation grows with frequency.
    """
    directions, logs, grain = bins.frequencies / bins.radius, np.log(bins.radius * width), []
    if len(directions) == 2:
        turn = (directions[1] + 1j * directions[0]) ** 2
        grain = [turn.real, turn.imag, (turn**2).real, (turn**2).imag]
    elif len(directions) == 3:
        tilt = 2 * directions[0] ** 2 - 1
        grain = [tilt, 2 * tilt**2 - 1]
    spans = itertools.pairwise([-np.inf, *np.log(KNOTS), np.inf])
    middle = np.log(KNOTS[len(KNOTS) // 2])
    slopes = [np.clip(middle, *span) - np.clip(logs, *span) for span in spans]
    return np.array([np.ones_like(logs), *slopes, *grain])
