"""The noise of a sample before its PSF is known: given, mapped, or seen in its finest detail."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np

from napari_surelet.errors import Message, message
from napari_surelet.estimate import maps, veto
from napari_surelet.estimate.misfit import Plane
from napari_surelet.estimate.preparation import PreparedSample
from napari_surelet.estimate.trial import Trial
from napari_surelet.noise import Noise, Normalization, colour
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.psf.model import PSF

# The finest detail may differ from the stated noise's standard deviation by this ratio.
OTHER_NOISE = 1.5
OVERSTATED, UNDERSTATED = "noise-overstated", "noise-understated"


@dataclass(frozen=True, eq=False)
class SampleNoise:
    """In the sample's working units."""

    sample: PreparedSample
    patches: list[Pixels]
    """Without the pixels that an estimate must leave out."""
    mean: float
    least: float
    """The least variance that is assumed."""
    given: Noise | None
    quiet: Noise | None = None
    """What the quiet blocks show, if it is correlated."""

    @property
    def stated(self) -> bool:
        """Whether it was given, as a model or as a map."""
        return bool(self.given or self.sample.maps)

    @property
    def stated_variance(self) -> float | None:
        """`variance`, if the noise was given."""
        return self.variance if self.stated else None

    @cached_property
    def seen(self) -> Noise:
        """What the image shows."""
        table = self.quiet.spectrum if self.quiet else ()
        return self.anchored(replace(self.sample.transfer_of(table).noise, spectrum=table))

    @cached_property
    def over_stated(self) -> float:
        """The variance that the image shows at a typical pixel, over the one stated there."""
        if self.given:
            return self.sample.transfer_of(self.given.spectrum).excess_over(self.given)
        if not self.sample.maps:
            return 1.0
        known = ~np.isnan(self.patches[0])
        level, variance = (np.median(it[0][known]) for it in (self.patches, self.sample.maps))
        return float(self.seen.variance(level) / variance) or 1.0

    @property
    def map_scale(self) -> float:
        """A pixel's variance over a map's. Resampling lowers the one, and seldom the other."""
        if self.given:
            return 1.0
        coarsest = colour.on_grid(self.seen.spectrum, (1,) * self.patches[0].ndim).item()
        return min(max(self.over_stated, 1 / coarsest), 1.0)

    @cached_property
    def model(self) -> Noise:
        """The best that is known."""
        if self.given or not self.sample.maps:
            return self.given or self.seen
        variance = self.map_scale * maps.typical_variance(self.patches, self.sample.maps)
        return Noise(math.sqrt(variance), spectrum=self.seen.spectrum)

    @property
    def variance(self) -> float:
        """That of the model at the mean level."""
        return max(float(self.model.variance(self.mean)), self.least)

    def doubts(self, floor: Callable[[], float]) -> tuple[Message, ...]:
        """A stated noise that is too strong erases faint objects, and a weak one leaves specks.

        A sharp scene adds to the finest detail, so the spectrum's `floor` must confirm an excess.
        """
        ratio = math.sqrt(self.over_stated / self.map_scale)
        if ratio < 1 / OTHER_NOISE:
            code, fault = OVERSTATED, "overstated or correlated"
        elif ratio > OTHER_NOISE and floor() > OTHER_NOISE**2 * self.variance:
            code, fault = UNDERSTATED, "understated"
        else:
            return ()
        text = "The finest detail is {ratio:.2g} times the stated noise, which is {fault}; "
        return (message(code, text + 'check it, or use {noise="auto"}.', ratio=ratio, fault=fault),)

    def anchored(self, noise: Noise) -> Noise:
        """`noise` with the variance that the quiet blocks have at their level, and no more gain."""
        if self.quiet is None:
            return noise
        level, wanted = self.quiet.offset, self.quiet.sigma**2
        noise = scaled(noise, level, min(noise.variance(level), wanted))
        return replace(
            noise, sigma=math.sqrt(noise.sigma**2 + max(wanted - noise.variance(level), 0))
        )

    def allowed(self, psf: PSF) -> tuple[float, ...]:
        """The veto on these pixels."""
        planes, noise, _ = self._judged
        return veto.allowed(planes, psf, noise)

    def trial(self, fwhm: tuple[float, ...]) -> Trial:
        """The trial of PSFs of about these widths on the strongest patch of a stack."""
        planes, noise, zero = self._judged
        return Trial(planes[0], noise, zero, fwhm)

    @cached_property
    def _judged(self) -> tuple[list[Plane], Noise, float]:
        """In units of the noise: the patches, their noise, and the image's own zero.

        Noise that was understated must not count against a PSF.
        """
        units = Normalization(self.mean, math.sqrt(self.variance * max(self.over_stated, 1)) or 1)
        louder = np.float32(self.map_scale * max(self.over_stated, 1))
        pairs = zip_longest(
            self.patches, (units.working_variance(it) * louder for it in self.sample.maps)
        )
        planes = [Plane(units.working(patch), variance) for patch, variance in pairs]
        zero = units.working_level(self.sample.units.working_level(0))
        return planes, scaled(units.working_noise(self.model), 0, 1), zero


def scaled(noise: Noise, level: float, variance: float) -> Noise:
    """`noise`, made stronger or weaker so that it has `variance` at `level`."""
    now = float(noise.variance(level))
    if not noise.gain or not now:
        return Noise(math.sqrt(variance), spectrum=noise.spectrum)
    ratio = variance / now
    return replace(noise, sigma=noise.sigma * math.sqrt(ratio), gain=noise.gain * ratio)
