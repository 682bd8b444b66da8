"""The noise of a sample: as the image shows it, or as it was stated, by a model or by a map."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_surelet.errors import Message, message
from napari_surelet.estimate import maps
from napari_surelet.estimate.inspection.sample import Inspection
from napari_surelet.estimate.trial import Trial
from napari_surelet.noise import Noise, Normalization, colour
from napari_surelet.noise.transfer import excess_over_map
from napari_surelet.numerics.arrays import Pixels

# The image's noise may differ from the stated one's standard deviation by this ratio.
OTHER_NOISE = 1.5
OVERSTATED, UNDERSTATED = "noise-overstated", "noise-understated"


@dataclass(frozen=True, eq=False)
class SampleNoise:
    """In the sample's working units."""

    sample: Inspection
    mean: float
    """The level of the sample."""
    least: float
    """The least standard deviation that is assumed."""
    given: Noise | None

    @property
    def stated(self) -> bool:
        """Whether it was given, as a model or as a map."""
        return bool(self.given or self.sample.whole.maps)

    @cached_property
    def seen(self) -> Noise:
        """What the image shows."""
        noise = self.sample.look.noise
        return replace(noise, sigma=max(noise.sigma, self.least))

    @property
    def seen_variance(self) -> float:
        """That of a mean pixel."""
        return max(float(self.seen.variance(self.mean)), self.least**2)

    @cached_property
    def over_stated(self) -> float:
        """The variance that the image shows at a typical pixel, over the one stated there."""
        patches = self.sample.patches
        known = ~np.isnan(patches.pixels[0])
        if not self.stated or not known.any():
            return 1.0
        level = np.median(patches.pixels[0][known])
        seen = float(self.seen.variance(level))
        if self.given:
            # Only the fine part of the noise is seen for certain.
            seen *= _fine_share(self.seen.spectrum) / _fine_share(self.given.spectrum)
            return seen / max(float(self.given.variance(level)), self.least**2)
        ratio = seen / float(np.median(patches.maps[0][known]))
        if self.seen.spectrum:
            return ratio
        # The finest detail follows an uneven map, but a sharp scene adds to it.
        return min(excess_over_map(patches.pixels[0], patches.maps[0]) or 1, max(ratio, 1))

    @property
    def map_scale(self) -> float:
        """A pixel's variance over a map's. Resampling lowers the one, and seldom the other."""
        if not self.sample.whole.maps:
            return 1.0
        coarsest = colour.on_grid(self.seen.spectrum, (1,) * len(self.sample.whole.shape)).item()
        return min(max(self.over_stated, 1 / coarsest), 1.0)

    @cached_property
    def model(self) -> Noise:
        """The best that is known."""
        whole = self.sample.whole
        if self.given or not whole.maps:
            return self.given or self.seen
        variance = self.map_scale * maps.typical_variance(whole.pixels, whole.maps)
        return Noise(math.sqrt(variance), spectrum=self.seen.spectrum)

    @property
    def variance(self) -> float:
        """That of the model at the mean level."""
        return float(self.model.variance(self.mean)) or self.least**2

    @property
    def doubts(self) -> tuple[Message, ...]:
        """A stated noise that is too strong erases faint objects, and a weak one leaves specks."""
        ratio = math.sqrt(self.over_stated / self.map_scale)
        if 1 / OTHER_NOISE < ratio < OTHER_NOISE:
            return ()
        code, fault = OVERSTATED, "overstated or correlated"
        if ratio > 1:
            code, fault = UNDERSTATED, "understated"
        text = "The finest detail is {ratio:.2g} times the stated noise, which is {fault}; "
        return (message(code, text + 'check it, or use {noise="auto"}.', ratio=ratio, fault=fault),)

    def trial(self, fwhm: tuple[float, ...], stack: Pixels | None = None) -> Trial:
        """Of PSFs of about these widths on a stack, by default the sample's strongest patch."""
        units = Normalization(self.mean, math.sqrt(self.seen_variance))
        pixels = units.working(self.sample.patches.pixels[0] if stack is None else stack)
        zero = units.working_level(self.sample.units.working_level(0))
        return Trial(pixels, units.working_noise(self.seen), zero, fwhm)


def _fine_share(spectrum: colour.Table) -> float:
    """The mean power at over half of Nyquist along Y and X."""
    shape = (8, 8, 8)[-max(np.ndim(spectrum), 2) :]
    power = np.broadcast_to(colour.on_grid(spectrum, shape), (*shape[:-1], 5))
    return float(power[..., 2:7, 2:].mean())
