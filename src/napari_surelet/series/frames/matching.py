"""A frame against the reference: where it lies, its blur, its brightness and its sky."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_surelet.noise import colour
from napari_surelet.numerics.arrays import Floats, everywhere
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.series.detail import LEAST_WIDTH, NOISE_POWER, high_pass
from napari_surelet.series.frames import asterisms
from napari_surelet.series.frames.exposure import Exposure
from napari_surelet.series.frames.projection import in_planes, inverse, mapped
from napari_surelet.series.frames.pyramid import LEAST_SIDE, Pyramid
from napari_surelet.series.frames.refinement import Refinement, Registration
from napari_surelet.series.frames.seeing import Likeness, likeness
from napari_surelet.series.frames.sky import DEGREE, Sky
from napari_surelet.series.frames.thumbnails import Thumbnail

# Stars are sought on a level of up to so many bins.
STAR_BINS = 2**20
# A later guess replaces an earlier one if its significance is higher by so much. A planet's disc
# matches at every angle.
BETTER = 0.45
# A Gaussian cannot match the wings of other seeing. That biases the brightness by about this share
# of the blur, which is in square bins here.
WINGS = 0.04
# The seeing is measured on the finest level that gives the brightness to this share.
PRECISE = 0.03
# The sky is compared on bins of at least so many FWHMs.
SKY_BINS = 2.0
# A frame is blank if its detail has less than so many times the power of its noise.
BLANK = 1.5


@dataclass(frozen=True, eq=False)
class Match:
    """A frame's channel is its `scale` times the reference's, plus its `sky`, in working units."""

    transform: Floats
    """From the reference's indices to the frame's."""
    blur: float
    """The square of the frame's FWHM less that of the reference's, in pixels."""
    scales: tuple[float, ...]
    skies: tuple[Sky, ...]


class Fit(NamedTuple):
    """Where a guess led."""

    registration: Registration
    likeness: Likeness

    def beats(self, earlier: "Fit") -> bool:
        own, other = self.registration, earlier.registration
        return (-own.level, own.significance) > (-other.level, other.significance + BETTER)


class BinnedFrame:
    """What is needed of a frame to compare it with another."""

    def __init__(self, exposure: Exposure, sharpest: float) -> None:
        """On bins that suit this FWHM, in the pixels of the frame."""
        guide = exposure.channels[exposure.guides[0]]
        most = min(guide.grids[0].pixels.shape[-2:]) // LEAST_SIDE
        step = max(min(int(sharpest * guide.placement[-2, -2] / LEAST_WIDTH), most), 1)
        self.channels = [Pyramid.of(it, step) for it in exposure.channels]
        self.grey = Pyramid.sum([self.channels[at] for at in exposure.guides])
        self.units = [it.units for it in exposure.channels]
        self._shape, self._spectrum = exposure.shape, guide.noise.spectrum
        self._roots = [math.sqrt(len(it.grids)) for it in exposure.channels]

    @cached_property
    def is_blank(self) -> bool:
        """Whether it shows nothing but noise."""
        powers = (np.nan_to_num(high_pass(it.values)) ** 2 for it in self.grey.levels)
        return all(it.mean() < BLANK * self._noise(at) for at, it in enumerate(powers))

    def match(self, frame: "BinnedFrame", fwhm: float, stated: Floats | None) -> Match | None:
        """Given this one's FWHM, and any transform that the headers state. None if they differ."""
        refinement = Refinement(self.grey, frame.grey, self._level(fwhm / LEAST_WIDTH / 2))
        if (best := self._best_fit(frame, refinement, stated)) is None:
            return None
        fit, fine = best
        transform, blur = fit.transform, self._in_pixels(fine.blur, fit.level)
        pairs = zip(self.channels, frame.channels, strict=True)
        found = [self._scale(*pair, transform, blur, fit.level) for pair in pairs]
        # A channel that shows nothing is taken to be dimmed as the others are.
        equal = self._equally_bright(frame)
        known = [it / own for it, own in zip(found, equal, strict=True) if it]
        usual = np.median(known or fine.scale / equal)
        scales = [it or usual * own for it, own in zip(found, equal, strict=True)]
        return self._with_skies(frame, transform, blur, scales, self._level(SKY_BINS * fwhm))

    @property
    def identity(self) -> Match:
        """Of this frame with itself."""
        count, none = len(self.channels), Sky(np.zeros((DEGREE + 1,) * 2), 1)
        return Match(np.eye(len(self._shape) + 1), 0.0, (1.0,) * count, (none,) * count)

    def assumed(self, frame: "BinnedFrame", stated: Floats | None) -> Match | None:
        """Without a comparison: as stated or as it lies, and equally bright."""
        transform = np.eye(len(self._shape) + 1) if stated is None else stated
        scales = self._equally_bright(frame).tolist()
        return self._with_skies(frame, transform, 0.0, scales, len(self.grey.levels) - 1)

    def blur_of(self, frame: "BinnedFrame", transform: Floats) -> float | None:
        """As in a `Match`, on the finest level that shows it."""
        for index in range(len(self.grey.levels)):
            found = self._likeness(self.grey, frame.grey, transform, index)
            if found and found.error < PRECISE:
                return self._in_pixels(found.blur, index)
        return None

    def _best_fit(
        self, frame: "BinnedFrame", refinement: Refinement, stated: Floats | None
    ) -> Fit | None:
        ndim, index = len(self._shape), self.grey.first_within(STAR_BINS)
        if (in_bins := asterisms.matched(self._stars, frame._stars)) is not None:
            guess = inverse(frame.grey.to_bins(index)) @ in_planes(in_bins, ndim)
            guess = guess @ self.grey.to_bins(index)
            if fit := self._fit(refinement, guess, min(index + 1, len(self.grey.levels) - 1)):
                return fit
        best, start = None, self._thumbnail.index
        for guess in self._guesses(frame, stated):
            if (fit := self._fit(refinement, guess, start)) and (not best or fit.beats(best)):
                best = fit
        return best

    def _fit(self, refinement: Refinement, guess: Floats, start: int) -> Fit | None:
        """It ends under equal seeing, whose difference would hide that of a wrong angle."""
        if (rough := refinement.from_guess(guess, start)) is None:
            return None
        fine = self._likeness(self.grey, refinement.other, rough.transform, rough.level)
        return fine and Fit(refinement.on_level(rough, blur=fine.blur)[0], fine)

    def _guesses(self, frame: "BinnedFrame", stated: Floats | None) -> Iterator[Floats]:
        if stated is not None:
            yield stated
        for guess in self._thumbnail.guesses(Thumbnail.of(frame.grey, self._thumbnail.index)):
            yield in_planes(guess, len(self._shape))

    def _likeness(
        self, own: Pyramid, other: Pyramid, transform: Floats, index: int
    ) -> Likeness | None:
        pairs = own.pairs(other, transform, index, self.grey.patches[index])
        return likeness(pairs, self._noise(index))

    def _scale(
        self, own: Pyramid, other: Pyramid, transform: Floats, blur: float, finest: int
    ) -> float | None:
        """A mean over the levels. Fine ones have the least noise, and coarse ones least bias."""
        logs, weights = [], []
        for index in range(finest, len(own.levels)):
            if found := self._likeness(own, other, transform, index):
                bias = WINGS * abs(blur) * self.grey.to_bins(index)[-2, -2] ** 2
                logs.append(math.log(found.scale))
                weights.append((found.error**2 + bias**2 + 1e-12) ** -2)
                if bias < found.error / 2:
                    break
        return math.exp(np.average(logs, weights=weights)) if logs else None

    def _with_skies(
        self, frame: "BinnedFrame", transform: Floats, blur: float, scales: list[float], index: int
    ) -> Match | None:
        skies = []
        for own, other, scale, root in zip(
            self.channels, frame.channels, scales, self._roots, strict=True
        ):
            whole = [everywhere(own.levels[index].values.shape)]
            if not (pair := next(own.pairs(other, transform, index, whole), None)):
                return None
            excess = (pair[1].values - scale * pair[0].values) / root
            known = np.isfinite(excess)
            places = mapped(transform @ inverse(own.to_bins(index)), np.argwhere(known))
            skies.append(Sky.through(places, excess[known], max(self._shape[-2:])))
        return Match(transform, blur, tuple(map(float, scales)), tuple(skies))

    def _equally_bright(self, frame: "BinnedFrame") -> Floats:
        """The scales, in working units, at which a frame would be so."""
        return np.array([a.scale / b.scale for a, b in zip(self.units, frame.units, strict=True)])

    def _level(self, side: float) -> int:
        """The finest whose bins have at least this side in the frame's pixels, or the coarsest."""
        index = math.ceil(math.log2(side * self.grey.to_bins(0)[-2, -2]))
        return min(max(index, 0), len(self.grey.levels) - 1)

    def _in_pixels(self, variance: float, index: int) -> float:
        """The square of the FWHM that a variance in a level's bins stands for."""
        return float(variance * (FWHM_PER_SIGMA / self.grey.to_bins(index)[-2, -2]) ** 2)

    def _noise(self, index: int) -> float:
        """Its power in the detail of a level."""
        steps = self.grey.levels[index].steps
        return NOISE_POWER[len(steps)] * colour.binned(self._spectrum, steps)[1] / math.prod(steps)

    @cached_property
    def _stars(self) -> asterisms.Places:
        return asterisms.stars(self.grey.plane(self.grey.first_within(STAR_BINS)))

    @cached_property
    def _thumbnail(self) -> Thumbnail:
        return Thumbnail.of(self.grey)
