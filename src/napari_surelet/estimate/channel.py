"""What a sample of one channel shows: its bad pixels, its noise, its PSF and its scene."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.arrays import Pixels
from napari_surelet.errors import Message
from napari_surelet.estimate.blind import BlindEstimate, find_psf
from napari_surelet.estimate.mosaic import mosaic_doubts
from napari_surelet.estimate.preparation import defects_of, prepare, without
from napari_surelet.estimate.spectrum import ScenePrior, fit_prior, measure_spectrum
from napari_surelet.estimate.spectrum.colour import quiet_power
from napari_surelet.noise import Defects, Flag, Noise, Normalization, fit_noise, hot
from napari_surelet.options import Options
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import UnknownPSF
from napari_surelet.tiling import RawTile, Sample

# The least noise that is assumed, as a share of the image's deviation. Float32 resolves no less.
LEAST_NOISE = 1e-4
# A sharp scene inflates the noise that the finest detail shows. The spectrum's floor is taken
# when it is below this share of that. With photon noise they also weigh bright parts differently.
OVERRULED, OVERRULED_WITH_GAIN = 0.9, 0.5
# Correlated noise has at most this many times the power that it would have if white.
MOST_CORRELATION = 4.0
# A Gaussian PSF passes a fifth of the frequency that is this over its FWHM. The noise there is what
# a restoration amplifies.
BAND_EDGE = 4.2
# The deviation of the error in rounding to whole numbers.
ROUNDING = 12**-0.5
# The spectrum leaves out saturated objects. Where they hold this many times the power of the rest,
# the filters are made for them, clipped as they are.
HIDDEN = 30.0
# A scene this skewed is light on a dark background.
SKEWED = 1.5
# From this lateral FWHM in pixels on, the spectrum's window leaks enough to matter.
WIDE = 8.0

FLAT = Message("The image is flat, so it is returned unchanged.", "flat")
CORRELATED = Message(
    "The noise is correlated between pixels, as after resampling, denoising or compression. "
    "It is taken to be as strong as it is at the finest detail that the image holds.",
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
    """The scene's spectrum in those units. None if the image is flat."""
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


def estimate(
    sample: Sample, psf: PSF | UnknownPSF, noise: Noise | None, options: Options
) -> SampleEstimate:
    """Estimate whichever of `psf` and `noise` is not given."""
    raw_tiles = [patch.raw for patch in sample.patches]
    prepared = prepare(raw_tiles, defects_of(raw_tiles, options["saturation"]))
    units, defects, transfer = prepared.units, prepared.defects, prepared.transfer
    stated = units.working_noise(noise) if noise else _typical_noise(raw_tiles, units)
    model = stated or fit_noise(transfer)
    patches = prepared.repaired(psf, model, options["hot_pixels"])
    estimated = ("psf",) * isinstance(psf, UnknownPSF) + ("noise",) * (stated is None)

    mean, deviation, skew = _moments(patches)
    variance = max(float(model.variance(mean)), (LEAST_NOISE * deviation) ** 2)
    spectrum = measure_spectrum(patches)
    if isinstance(psf, UnknownPSF):
        found = find_psf(patches, spectrum, psf, variance if stated else None)
    else:
        found = BlindEstimate(psf, variance, True, tuple(getattr(psf, "notes", ())))
    if not deviation:
        noise = noise or Noise(0)
        return SampleEstimate(
            found.psf, noise, units, defects, None, None, 1.0, estimated, False, False, (FLAT,)
        )

    notes, kernel, wide = found.notes, found.psf.kernel(), max(found.psf.fwhm[-2:]) >= WIDE
    prior = fit_prior(spectrum, kernel, variance if stated else None, wide)
    overruled = OVERRULED_WITH_GAIN if model.gain else OVERRULED
    if not prior.white or prior.variance < overruled * variance or not transfer.variances.any():
        passband = prior.passband_variance
        if not prior.white and model.sigma:
            at_edge = quiet_power(patches, BAND_EDGE / min(found.psf.fwhm))
            darkest_limit = min(at_edge, MOST_CORRELATION * _quiet_variance(patches))
            passband = min(passband, max(darkest_limit / model.sigma**2, 1) * variance)
        variance = max(passband, (LEAST_NOISE * deviation) ** 2)
        notes += () if prior.white or not found.reliable else (CORRELATED,)
    model = _scaled(model, mean, variance)
    if clipped := _with_saturated(raw_tiles, patches, defects, units):
        seen = fit_prior(measure_spectrum(clipped), kernel, variance, wide)
        if seen.amplitude > HIDDEN * prior.amplitude:
            prior = replace(prior, amplitude=seen.amplitude, exponent=seen.exponent)
    if not stated and _is_whole(raw_tiles[0].values):
        model = replace(model, sigma=max(model.sigma, ROUNDING / units.scale))
        variance = max(float(model.variance(mean)), variance)
    darkest = min(float(transfer.levels[0]) - mean, 0.0) / math.sqrt(variance)
    mosaic = mosaic_doubts(patches, math.sqrt(variance), options, notes)
    return SampleEstimate(
        psf=found.psf,
        noise=units.original_noise(model),
        units=Normalization(units.level + mean * units.scale, math.sqrt(variance) * units.scale),
        defects=defects,
        prior=replace(prior, amplitude=prior.amplitude / variance),
        darkest=darkest if model.gain > 0 or skew > SKEWED else None,
        fine_noise=transfer.excess_over(model),
        estimated=estimated,
        sparse=skew > SKEWED,
        reliable=found.reliable and not mosaic,
        notes=notes + mosaic,
    )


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


def _typical_noise(raw_tiles: Sequence[RawTile], units: Normalization) -> Noise | None:
    """The noise of a typical pixel of the variance map, if there is one, in working units."""
    maps = [c.variance[~c.mask] for c in raw_tiles if c.variance is not None and c.mask is not None]
    if not maps:
        return None
    variances = np.concatenate(maps).astype(np.float64)
    # Maps mark bad pixels with huge variances, which must not set the mean.
    variances = np.minimum(variances, 1e3 * np.median(variances))
    return Noise(math.sqrt(variances.mean()) / units.scale)


def _moments(patches: Sequence[Pixels]) -> tuple[float, float, float]:
    """Mean, standard deviation and skewness."""
    values = np.concatenate([patch.ravel() for patch in patches])
    if np.isnan(values.sum()):
        values = values[~np.isnan(values)]
    mean = float(values.mean(dtype=np.float64))
    values -= np.float32(mean)
    if not (peak := abs(values).max()):
        return mean, 0.0, 0.0
    values /= peak
    squares = values * values
    power = float(squares.mean())
    return mean, float(peak) * math.sqrt(power), float((squares * values).mean()) / power**1.5


def _quiet_variance(patches: Sequence[Pixels]) -> float:
    """The variance along short runs of pixels, in the emptier parts of the image."""
    line = np.concatenate([patch.ravel() for patch in patches])
    variances = line[: len(line) // 16 * 16].reshape(-1, 16).var(axis=1)
    variances = variances[variances > 0]
    return float(np.percentile(variances, 25)) if variances.size else 0.0


def _is_whole(values: NDArray[Any]) -> bool:
    some = values.flat[:: values.size // 500 + 1].astype(np.float64)
    return bool(np.array_equal(some, some.round(), equal_nan=True))


def _scaled(noise: Noise, level: float, variance: float) -> Noise:
    """`noise`, made stronger or weaker so that it has `variance` at `level`."""
    now = float(noise.variance(level))
    if not noise.gain or not now:
        return Noise(math.sqrt(variance))
    return Noise(noise.sigma * math.sqrt(variance / now), noise.gain * variance / now, noise.offset)
