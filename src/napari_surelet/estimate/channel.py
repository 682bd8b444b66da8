"""What a sample of one channel shows: its bad pixels, its noise, its PSF and its scene."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import Message
from napari_surelet.estimate import doubts
from napari_surelet.estimate.blind import PSFFinding, find_psf
from napari_surelet.estimate.candidates import Source
from napari_surelet.estimate.field.choice import for_whole_field, over_field
from napari_surelet.estimate.inspection.sample import Inspection, inspect
from napari_surelet.estimate.lighting import Lighting
from napari_surelet.estimate.mosaic import mosaic_doubts
from napari_surelet.estimate.noises import SampleNoise
from napari_surelet.estimate.patches import FieldView
from napari_surelet.estimate.ranges import check_stated_noise, defects_of
from napari_surelet.estimate.spectrum import ScenePrior, Spectrum, fit_prior, measure_spectrum
from napari_surelet.estimate.stars.locus import blur_left
from napari_surelet.imaging.blur import Blur
from napari_surelet.noise import Defects, Flag, Noise, Normalization
from napari_surelet.numerics.arrays import Mask, Pixels, Shape
from napari_surelet.options import Options
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import NARROWEST, UnknownPSF
from napari_surelet.tiling import RawTile
from napari_surelet.tiling.colour_filter import colour_filter

# The least noise assumed, as a share of the image's standard deviation. Float32 resolves no less.
LEAST_NOISE = 1e-4
# The standard deviation of the error in rounding to whole numbers.
ROUNDING = 12**-0.5
# The spectrum leaves out saturated objects. Where they hold this many times the power of the rest,
# the filters are made for them, clipped as they are.
HIDDEN = 30.0
# A scene this skewed is light on a dark background.
SKEWED = 1.5
# From this lateral FWHM in pixels on, the spectrum's window leaks enough to matter.
WIDE = 8.0
# With fewer planes no axial width can be seen, nor with fewer than so many of those widths.
FEWEST_PLANES, FEWEST_WIDTHS = 5, 2.0
# In planes. A narrower PSF leaves over nine tenths of a point's light in one plane.
LEAST_AXIAL = 0.9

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
    blur_left: Callable[[], tuple[float, ...]] = tuple
    """Measures the FWHM by which a plane's stars are wider than the PSF, in quadrature."""
    source: Source = Source.GIVEN
    planes_apart: str = ""
    """Why a stack's planes show no axial blur to undo, if so."""


def estimate(
    view: FieldView, wanted: PSF | UnknownPSF, noise: Noise | None, options: Options
) -> SampleEstimate:
    """Estimate whichever of the PSF and the noise is not given."""
    psf, (tiles, corners) = for_whole_field(wanted, options), view.sampled
    defects = defects_of(tiles, options["saturation"])
    check_stated_noise(tiles, defects, noise)
    seen = inspect(tiles, corners, defects, options, blind=isinstance(psf, UnknownPSF))
    defects, units, patches = seen.defects, seen.units, seen.patches.pixels
    mean, spread, skew = _moments(seen.whole.pixels)
    least = max(LEAST_NOISE * spread, _is_whole(tiles[0].values) * ROUNDING / units.scale)
    known = SampleNoise(seen, mean, least, units.working_noise(noise) if noise else None)
    unknown = {"psf": isinstance(psf, UnknownPSF), "noise": not known.stated}
    estimated = tuple(name for name in unknown if unknown[name])
    if not spread:
        if isinstance(psf, UnknownPSF):
            psf = (*psf.optics, Gaussian([NARROWEST] * len(view.extent)))[0]
        return SampleEstimate(
            psf,
            noise or Noise(0),
            units,
            defects,
            None,
            None,
            1.0,
            estimated,
            False,
            False,
            (FLAT,),
        )

    spectrum = measure_spectrum(patches, known.seen.spectrum)
    if isinstance(psf, UnknownPSF):
        found = find_psf(seen, known, spectrum, psf)
    else:
        too_wide = doubts.of_given(psf, seen.guess, spacing=colour_filter(options).spacing)
        found = PSFFinding(psf, Source.GIVEN, too_wide, getattr(psf, "notes", ()))
    if (clearer := seen.under(found.psf)) is not seen:
        seen, known = clearer, replace(known, sample=clearer)
    model, variance = known.model, known.variance
    prior = _prior(found.psf, replace(spectrum, noise=model.spectrum), variance, tiles, seen)
    darkest = min(seen.look.darkest - mean, 0.0) / math.sqrt(variance)
    planes_apart = _planes_apart(found, view.extent)
    found = over_field(found, wanted, known, view, options)
    mosaic = mosaic_doubts(patches, math.sqrt(variance), options)
    reasons = (*mosaic, *known.doubts, *found.doubts)
    return SampleEstimate(
        psf=found.psf,
        noise=units.original_noise(model),
        units=Normalization(units.level + mean * units.scale, math.sqrt(variance) * units.scale),
        defects=defects,
        prior=replace(prior, amplitude=prior.amplitude / variance),
        darkest=darkest if model.gain > 0 or skew > SKEWED else None,
        fine_noise=seen.look.finest.excess_over(model),
        estimated=estimated,
        sparse=skew > SKEWED,
        reliable=not reasons,
        notes=(*reasons, *found.remarks, *_remarks(defects, known)),
        cautious=bool(mosaic or ("psf" in estimated and found.doubts)),
        map_scale=known.map_scale,
        lighting=seen.lighting,
        blur_left=tuple if found.source is Source.STARS else partial(blur_left, patches, found.psf),
        source=found.source,
        planes_apart=planes_apart,
    )


def _remarks(defects: Defects, known: SampleNoise) -> list[Message]:
    text = f"The odd and even lines of the scan lay {abs(defects.line_shift):.2g} px apart"
    aligned = [Message(f"{text}, and were aligned.", "lines-aligned")] * bool(defects.line_shift)
    return aligned + [CORRELATED] * bool(known.model.spectrum and not known.given)


def _planes_apart(found: PSFFinding, extent: Shape) -> str:
    if len(extent) < 3:
        return ""
    axial = float(np.exp(found.size.value[0])) if found.size else found.psf.fwhm[0]
    if extent[0] < max(FEWEST_PLANES, FEWEST_WIDTHS * axial):
        return "too few to show the axial blur"
    measured = found.size or found.source is Source.OPTICS
    apart = measured and axial < LEAST_AXIAL and not Blur(found.psf).hazy
    return "too far apart to share light" if apart else ""


def _prior(
    psf: PSF, spectrum: Spectrum, variance: float, tiles: Sequence[RawTile], seen: Inspection
) -> ScenePrior:
    """That of the good pixels, or with the saturated objects put back if those hold far more."""
    kernel, wide, level = psf.kernel(), max(psf.fwhm[-2:]) >= WIDE, seen.defects.saturation
    prior = fit_prior(spectrum, kernel, variance, wide)
    if level is None or not any((raw.values >= np.float64(level)).any() for raw in tiles):
        return prior
    flags = (seen.defects.flags(raw.values, raw.mask) for raw in tiles)
    top = np.float32(seen.units.working_level(level))
    pairs = zip(flags, spectrum.patches, strict=True)
    # A lone pixel at that level is a hot one.
    cores = ((_with_a_neighbour(it == Flag.SATURATED), patch) for it, patch in pairs)
    clipped = [np.where(core, top, patch) for core, patch in cores]
    whole = fit_prior(measure_spectrum(clipped, spectrum.noise), kernel, variance, wide)
    return whole if whole.amplitude > HIDDEN * prior.amplitude else prior


def _with_a_neighbour(marked: Mask) -> Mask:
    return marked & (np.roll(marked, 1, -1) | np.roll(marked, -1, -1))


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
