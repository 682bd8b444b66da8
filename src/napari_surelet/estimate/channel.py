"""What a sample of one channel shows: its bad pixels, its noise, its PSF and its scene."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import Message, codes
from napari_surelet.estimate import choice, maps
from napari_surelet.estimate.blind import BlindEstimate
from napari_surelet.estimate.doubts import NARROWEST_RESOLVED
from napari_surelet.estimate.field.choice import for_whole_field, over_field
from napari_surelet.estimate.field.survey import FieldView
from napari_surelet.estimate.lighting import Lighting
from napari_surelet.estimate.mosaic import mosaic_doubts
from napari_surelet.estimate.noises import SampleNoise, scaled
from napari_surelet.estimate.preparation import check_stated_noise, defects_of, prepare, without
from napari_surelet.estimate.spectrum import ScenePrior, Spectrum, fit_prior, measure_spectrum
from napari_surelet.estimate.spectrum.correlation import correlated_noise
from napari_surelet.estimate.stacks import stack_psf
from napari_surelet.estimate.stellar_locus import blur_left
from napari_surelet.noise import Defects, Flag, Noise, Normalization, hot
from napari_surelet.numerics.arrays import Pixels
from napari_surelet.numerics.threads import side_by_side
from napari_surelet.options import Options
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import UnknownPSF
from napari_surelet.tiling import RawTile
from napari_surelet.tiling.colour_filter import colour_filter

# The least noise assumed, as a share of the image's standard deviation. Float32 resolves no less.
LEAST_NOISE = 1e-4
# A sharp scene inflates the noise that the finest detail shows. The spectrum's floor is taken
# when it is below this share of that. With photon noise they also weigh bright parts differently.
OVERRULED, OVERRULED_WITH_GAIN = 0.9, 0.5
# The standard deviation of the error in rounding to whole numbers.
ROUNDING = 12**-0.5
# The spectrum leaves out saturated objects. Where they hold this many times the power of the rest,
# the filters are made for them, clipped as they are.
HIDDEN = 30.0
# A scene this skewed is light on a dark background.
SKEWED = 1.5
# From this lateral FWHM in pixels on, the spectrum's window leaks enough to matter.
WIDE = 8.0
# In pixels, the least FWHM of a frame that was resampled.
RESAMPLED = 1.55

FLAT = Message("The image is flat, so it is returned unchanged.", "flat")
CORRELATED = Message(
    "The noise is correlated between pixels, as after resampling or along the lines of a scan. "
    "Its spectrum was measured and allowed for.",
    "correlated-noise",
)


@dataclass(frozen=True)
class SampleEstimate:
    """What is known of one channel before any weights are fitted."""

    psf: PSF
    noise: Noise
    """In the image's units."""
    units: Normalization
    """In which the mean noise variance is 1."""
    defects: Defects
    prior: ScenePrior | None
    """The scene's spectrum in those units. None if the image is to pass unchanged."""
    darkest: float | None
    """The darkest level in those units, if the scene is light on a darker background."""
    fine_noise: float
    """The variance of the finest detail, as a multiple of what `noise` predicts."""
    estimated: tuple[str, ...]
    """Which of "psf" and "noise" were not given."""
    sparse: bool
    """Whether most of the scene is dark, and a little of it bright."""
    reliable: bool
    notes: tuple[str, ...]
    cautious: bool = False
    """Whether the restoration must hold back. A PSF that was given is used in full all the same."""
    map_scale: float = 1.0
    """A pixel's variance over what the variance map states."""
    lighting: Lighting | None = None
    """Of a stack's planes."""
    blur_left: tuple[float, ...] = ()
    """The FWHM by which a plane's stars are wider than the PSF, in quadrature."""


def estimate(
    view: FieldView,
    wanted: PSF | UnknownPSF,
    noise: Noise | None,
    options: Options,
    certain: bool = False,
) -> SampleEstimate:
    """Estimate whichever of the PSF and the noise is not given.

    A PSF that is `certain` helps to tell correlated noise from the scene.
    """
    psf, raw_tiles = for_whole_field(wanted, options), [it.raw for it in view.sample.patches]
    defects = defects_of(raw_tiles, options["saturation"])
    check_stated_noise(raw_tiles, defects, noise)
    units = (prepared := prepare(raw_tiles, defects)).units
    given = units.working_noise(noise) if noise else None
    rough = given or prepared.transfer.noise
    whole = prepared.repaired(psf, rough, options["hot_pixels"])
    lighting = Lighting.of(whole, prepared, rough)
    whole = lighting.steady if lighting else whole
    patches = maps.without_noisy(whole, prepared.maps) if prepared.maps else whole
    mean, spread, skew = _moments(whole)
    known = SampleNoise(prepared, patches, mean, (LEAST_NOISE * spread) ** 2, given)
    unknown = {"psf": isinstance(psf, UnknownPSF), "noise": not known.stated}
    estimated = tuple(name for name in unknown if unknown[name])
    prior_of: Callable[..., ScenePrior] = cache(_prior)
    found, known, spectrum = _psf_and_spectrum(psf, known, options, prior_of, certain)
    if not spread:
        noise = noise or Noise(0)
        return SampleEstimate(
            found.psf, noise, units, defects, None, None, 1.0, estimated, False, False, (FLAT,)
        )

    prior_for = partial(prior_of, found.psf)
    prior = prior_for(spectrum, known.stated_variance)
    model = _settled(known, prior.variance, whole, _is_whole(raw_tiles[0].values))
    unresolved = not found.reliable and max(found.psf.fwhm) < NARROWEST_RESOLVED
    if unresolved and not known.stated:
        # No frequency is left to the noise, so only what the quietest level shows is surely noise.
        model = Noise(math.sqrt(min(model.variance(mean), prepared.transfer.least)))
    variance = max(float(model.variance(mean)), known.least)
    if (known.quiet or unresolved) and not known.stated:
        prior = prior_for(spectrum, variance)
    if clipped := _with_saturated(raw_tiles, patches, defects, units):
        seen = prior_for(measure_spectrum(clipped, model.spectrum), variance)
        if seen.amplitude > HIDDEN * prior.amplitude:
            prior = replace(prior, amplitude=seen.amplitude, exponent=seen.exponent)
    prior = replace(prior, amplitude=prior.amplitude / variance)
    darkest = min(float(prepared.transfer.levels[0]) - mean, 0.0) / math.sqrt(variance)
    found = over_field(found, wanted, known, view, options)
    mosaic = mosaic_doubts(patches, math.sqrt(variance), options, found.notes)
    doubts = (*mosaic, *known.doubts(lambda: prior_for(spectrum, None).variance))
    left = () if choice.FROM_STARS in codes(found.notes) else blur_left(patches, found.psf)
    return SampleEstimate(
        psf=found.psf,
        noise=units.original_noise(model),
        units=Normalization(units.level + mean * units.scale, math.sqrt(variance) * units.scale),
        defects=defects,
        prior=None if choice.AGAINST_OPTICS in codes(found.notes) else prior,
        darkest=darkest if model.gain > 0 or skew > SKEWED else None,
        fine_noise=prepared.transfer.excess_over(model),
        estimated=estimated,
        sparse=skew > SKEWED,
        reliable=found.reliable and not doubts,
        notes=(*doubts, *found.notes, *([CORRELATED] if known.quiet else [])),
        cautious=bool(mosaic) or ("psf" in estimated and not found.reliable),
        map_scale=known.map_scale,
        lighting=lighting,
        blur_left=left,
    )


def _prior(psf: PSF, spectrum: Spectrum, variance: float | None) -> ScenePrior:
    return fit_prior(spectrum, psf.kernel(), variance, max(psf.fwhm[-2:]) >= WIDE)


def _psf_and_spectrum(
    psf: PSF | UnknownPSF,
    noise: SampleNoise,
    options: Options,
    prior_of: Callable[..., object],
    certain: bool,
) -> tuple[BlindEstimate, SampleNoise, Spectrum]:
    """The noise's spectrum and the PSF, each of which helps to find the other."""
    patches, table = noise.patches, noise.model.spectrum
    white = cache(partial(measure_spectrum, patches, table))
    kernel = psf.kernel() if certain and isinstance(psf, PSF) else None
    correlated = cache(lambda: None if noise.given else correlated_noise(patches, kernel))

    def under(quiet: Noise | None) -> tuple[SampleNoise, Spectrum]:
        if quiet is None:
            return noise, white()
        return replace(noise, quiet=quiet), replace(white(), noise=quiet.spectrum)

    @cache
    def found_under(quiet: Noise | None) -> BlindEstimate:
        known = replace(noise, quiet=quiet) if quiet else noise
        if isinstance(psf, UnknownPSF):
            stated, spectrum = known.stated_variance, under(quiet)[1]
            if len(spectrum.shape) == 3:
                return stack_psf(spectrum, psf, stated, known.allowed, known.trial)
            return choice.chosen_psf(spectrum, psf, stated, known.allowed)
        widths = [colour_filter(options).spacing * width for width in psf.fwhm]
        doubts = choice.too_wide(widths, known.allowed(psf))
        return BlindEstimate(psf, known.variance, not doubts, (*doubts, *getattr(psf, "notes", ())))

    if isinstance(psf, UnknownPSF):
        side_by_side([correlated, white])
    else:
        # Noise is mostly white, so what follows from that is worked out meanwhile.
        judge, stated = partial(found_under, None), noise.stated_variance
        jobs: list[Callable[[], object]] = [
            judge,
            correlated,
            lambda: prior_of(psf, white(), stated),
        ]
        side_by_side(jobs)
    found = found_under(quiet := correlated())
    if not noise.given and choice.FROM_STARS in codes(found.notes):
        quiet = correlated_noise(patches, found.psf.kernel())
    elif quiet and (_is_sharp(found.psf) or not correlated_noise(patches, found.psf.kernel())):
        # What passed for noise is the scene's texture, or the side lobes or the tail of this PSF.
        found = found_under(quiet := None)
    return found, *under(quiet)


def _is_sharp(psf: PSF) -> bool:
    """Whether it is narrower than any resampling, which correlates noise, would leave it."""
    return bool(np.prod(np.divide(psf.fwhm, RESAMPLED)) < 1)


def _settled(known: SampleNoise, floor: float, whole: Sequence[Pixels], rounded: bool) -> Noise:
    """The noise, once the spectrum's `floor` is known. `whole` has the noisy pixels too."""
    sample, model, variance = known.sample, known.model, known.variance
    if sample.maps:
        variance = known.map_scale * maps.typical_variance(whole, sample.maps)
    if known.stated:
        return scaled(model, known.mean, variance)
    overruled = OVERRULED_WITH_GAIN if model.gain else OVERRULED
    if floor < overruled * variance or not sample.transfer.variances.any():
        variance = max(floor, known.least)
    model = known.anchored(scaled(model, known.mean, variance))
    return replace(model, sigma=max(model.sigma, rounded * ROUNDING / sample.units.scale))


def _with_saturated(
    raw_tiles: Sequence[RawTile], patches: Sequence[Pixels], defects: Defects, units: Normalization
) -> list[Pixels]:
    """The patches with their saturated objects put back, or none if they have no such object."""
    level = defects.saturation
    if level is None or not any((raw.values >= np.float64(level)).any() for raw in raw_tiles):
        return []
    filled = []
    for raw, patch in zip(raw_tiles, patches, strict=True):
        saturated = defects.flags(raw.values, raw.mask) == Flag.SATURATED
        patch = np.where(saturated, np.float32(units.working_level(level)), patch)
        filled.append(without(patch, hot.suspects(patch)))
    return filled


def _moments(patches: Sequence[Pixels]) -> tuple[float, float, float]:
    """Mean, standard deviation and skewness."""
    values = np.concatenate([patch.ravel() for patch in patches])
    if np.isnan(values.sum()):
        values = values[~np.isnan(values)]
    mean = float(values.mean(dtype=np.float64))
    values -= np.float32(mean)
    if not (peak := max(values.max(), -values.min())):
        return mean, 0.0, 0.0
    values /= peak
    squares = values * values
    power = float(squares.mean())
    return mean, float(peak) * math.sqrt(power), float(squares @ values) / values.size / power**1.5


def _is_whole(values: NDArray[Any]) -> bool:
    some = values.flat[:: values.size // 500 + 1].astype(np.float64)
    return bool(np.array_equal(some, some.round(), equal_nan=True))
