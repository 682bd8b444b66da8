"""All that the figures show of one channel, measured on a bounded sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from napari_surelet.errors import invalid
from napari_surelet.estimate.inspection.sample import inspect
from napari_surelet.estimate.ranges import defects_of
from napari_surelet.estimate.spectrum import Bins, Spectrum, measure_spectrum
from napari_surelet.estimate.spectrum.criteria import SpectrumFit
from napari_surelet.evidence.criterion import BlurSureCurve, departure, trace
from napari_surelet.evidence.field import FieldMap
from napari_surelet.evidence.gain import Gain, gain_of
from napari_surelet.evidence.subject import as_restored, colour_filter_of, subject_of
from napari_surelet.inputs.region import resolve_region
from napari_surelet.noise import Noise, Normalization
from napari_surelet.noise.transfer import PhotonTransfer, measure_transfer
from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.numerics.progress import Progress, resolve_progress
from napari_surelet.options import Options
from napari_surelet.pipeline import PSFEstimate
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import VaryingPSF, at_centre
from napari_surelet.recipe import Channel, Result
from napari_surelet.recipe.channel import ChannelFindings, recipe_of
from napari_surelet.tiling import draw_sample
from napari_surelet.tiling.sampling import SamplePatch

STAGE = "Examining"
# Rings of the radial spectrum, evenly spaced in the logarithm of the frequency.
RINGS = 48


@dataclass(frozen=True, eq=False)
class RadialSpectrum:
    """Power, in the image's units squared, averaged over rings of frequency in cycles per pixel.

    `after` is None without a restoration, and `model` and `floor` where there is no signal to fit.
    """

    frequencies: Floats
    before: Floats
    after: Floats | None
    model: Floats | None
    floor: Floats | None


@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """What `examine` found for one channel. `PLOTS` draws it.

    Attributes
    ----------
    space
        The spatial axes, in the order of the PSF's.
    psf, noise, reliable, notes
        As in the result.
    """

    space: str
    psf: PSF
    noise: Noise
    reliable: bool
    notes: tuple[str, ...]
    _kernel: Floats
    _criterion: BlurSureCurve | None
    _radial: RadialSpectrum | None
    _transfer: PhotonTransfer
    _before: NDArray[Any]
    _after: NDArray[Any] | None
    _mapped: bool
    """Whether a variance map stood in for the noise model."""
    _departure: str = ""
    """Why the PSF is away from the criterion's minimum, if it is."""
    _field: FieldMap | None = None
    _gain: Gain | None = None
    _dehazed: bool = False

    def __repr__(self) -> str:
        return f"Evidence(psf={self.psf!r}, noise={self.noise!r}, reliable={self.reliable})"


def examine(
    image: Any,
    result: Result | PSFEstimate,
    *,
    channel: int = 0,
    axes: str | None = None,
    mask: Any = None,
    variance: Any = None,
    progress: Progress | None = None,
) -> Evidence:
    """Measure how well a result's PSF and noise explain one channel of its image.

    It reads the same bounded sample as the estimate, and restores only that much of a lazy result.

    Parameters
    ----------
    image
        What was restored, or estimated from.
    result
        From `deconvolve`, `Recipe.apply` or `estimate_psf`.
    channel
        An index into ``result.channels``.
    axes, mask, variance, progress
        As for `deconvolve`. By default the result's own.

    References
    ----------
    Xue and Blu (2015), doi:10.1109/TIP.2014.2380174

    Examples
    --------
    >>> from napari_surelet import deconvolve, evidence, samples
    >>> image = samples.filaments().observed
    >>> evidence.examine(image, deconvolve(image)).reliable
    True
    """
    source, options = subject_of(image, result, axes=axes, mask=mask, variance=variance)
    extent = colour_filter_of(result).planes(source).layout.extent
    source, result = as_restored(resolve_region(options["region"], source), cast(Any, result))
    layout, report = source.layout, partial(resolve_progress(progress), STAGE)
    if not isinstance(channel, Integral) or not 0 <= channel < layout.channels:
        raise invalid("channel", channel, f"0 to {layout.channels - 1}")
    found = result.channels[channel]
    patches = draw_sample(source, channel, partial(report, 0, 3)).patches
    raw_tiles = [patch.raw for patch in patches]
    units, transfer, spectrum, noise = measured(patches, found, options)
    report(1, 3)
    criterion, fit = trace(spectrum, at_centre(found.psf), layout.space, noise) or (None, None)
    restored, gain = [], None
    if isinstance(result, Result):
        for patch in patches:
            report(2, 3)
            restored.append(layout.spatial(result.part(source.index(patch.position, patch.region))))
        gain = gain_of(source, result, patches)
    report(3, 3)
    # What the estimate did not see must not count in the restoration's spectrum either.
    seen = zip(restored, raw_tiles, strict=False)
    after = [units.working(pixels, raw.mask) for pixels, raw in seen]
    levels = units.level + units.scale * transfer.levels
    return Evidence(
        layout.space,
        found.psf,
        found.noise,
        found.reliable,
        found.notes,
        found.psf.kernel(),
        criterion,
        _radial(spectrum, fit, after, units),
        replace(transfer, levels=levels, variances=units.scale**2 * transfer.variances),
        np.array(raw_tiles[0].values, np.float64),
        np.array(restored[0], np.float64) if restored else None,
        raw_tiles[0].variance is not None,
        departure(criterion, found) if criterion else "",
        FieldMap.of(found.psf, extent) if isinstance(found.psf, VaryingPSF) else None,
        gain,
        isinstance(result, Result) and result.haze is not None,
    )


def measured(
    patches: Sequence[SamplePatch], found: ChannelFindings, options: Options
) -> tuple[Normalization, PhotonTransfer, Spectrum, float]:
    """Working units, and in them the good pixels' transfer curve, spectrum and mean variance."""
    tiles = [patch.raw for patch in patches]
    if isinstance(found, Channel):
        defects, options = (
            recipe_of(found).defects,
            {**recipe_of(found).options, "saturation": None},
        )
    else:
        defects = defects_of(tiles, options["saturation"])
    corners = np.array([[part.start for part in it.region] for it in patches])
    seen = inspect(tiles, corners, replace(defects, line_shift=0), options, blind=False)
    noise, pixels = seen.units.working_noise(found.noise), seen.whole.pixels
    level = np.nanmean(np.concatenate([patch.ravel() for patch in pixels]))
    return (
        seen.units,
        measure_transfer(pixels, noise.spectrum),
        measure_spectrum(pixels, noise.spectrum),
        float(noise.variance(level)),
    )


def _radial(
    spectrum: Spectrum, fit: SpectrumFit | None, restored: Sequence[Pixels], units: Normalization
) -> RadialSpectrum | None:
    if not spectrum.bins.power.any():
        return None
    edges = np.geomspace(spectrum.bins.radius.min(), spectrum.bins.radius.max(), RINGS)[1:-1]

    def mean(power: Floats, bins: Bins) -> Floats:
        weights = np.where(np.digitize(bins.radius, edges) == used[:, None], bins.counts, 0)
        totals = weights.sum(axis=1)
        return np.asarray(weights @ power / np.where(totals, totals, np.nan))

    used = np.unique(np.digitize(spectrum.bins.radius, edges))
    bins, scale, after = spectrum.bins, units.scale**2, None
    if restored:
        later = measure_spectrum(restored).bins
        after = scale * mean(later.power, later)
    return RadialSpectrum(
        frequencies=mean(bins.radius, bins) / (2 * np.pi),
        before=scale * mean(bins.power, bins),
        after=after,
        model=scale * mean(fit.signal + fit.noise, fit.model.bins) if fit else None,
        floor=scale * mean(fit.noise, fit.model.bins) if fit else None,
    )
