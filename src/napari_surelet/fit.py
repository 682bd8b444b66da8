"""From what a sample shows to the constants and weights that restore the channel."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_surelet.estimate import Estimate
from napari_surelet.recipe import Channel, Risk
from napari_surelet.recipe.treatment import Treatment
from napari_surelet.restore import let
from napari_surelet.restore.filters import Blur, fading
from napari_surelet.tiling import Sample, Source, run, tile_at

# Wavelet levels by number of dimensions, and one more where the signal fades below this frequency,
# in radians per pixel, so that the noise which the filters pass still falls in the subbands.
LEVELS, LOW_FADING = {1: 4, 2: 3, 3: 2}, 0.45
# A doubtful PSF may amplify no frequency by more than this.
CAUTIOUS_GAIN = 3.0


@dataclass(frozen=True)
class Options:
    """The user's choices that shape a recipe."""

    method: str
    boundary: str
    nonnegative: bool
    hot_pixels: bool


def fit(
    source: Source, sample: Sample, found: Estimate, options: Options, check: Callable[[], object]
) -> Channel:
    """The recipe of the channel that `sample` was drawn from. `check` may cancel."""
    treatment = _unweighted(found, options)
    if found.prior is None:
        return Channel(treatment, found.fine_noise, Risk(0.0), found.reliable, found.notes)
    cells, method = sample.for_fitting(), treatment.expansion
    extent = source.layout.extent
    tiles = [tile_at(cell.region, extent, method.halo, options.boundary) for cell in cells]
    cutouts = source.read([(c.position, t.runs) for c, t in zip(cells, tiles, strict=True)])
    windows = [treatment.window(c, t.placement)[0] for c, t in zip(cutouts, tiles, strict=True)]
    fitted = let.fit(windows, method, partial(run, report=lambda _: check()))
    treatment = replace(treatment, weights=tuple(fitted.weights.tolist()))
    risk = Risk(fitted.mse * found.units.scale**2)
    return Channel(treatment, found.fine_noise, risk, found.reliable, found.notes)


def _unweighted(found: Estimate, options: Options) -> Treatment:
    frequency, strength = np.pi, 1.0
    if found.prior is not None:
        frequency, strength = fading(found.psf, found.prior.amplitude, found.prior.exponent)
    if not found.reliable:
        while abs(Blur(found.psf, strength).reference.response()).max() > CAUTIOUS_GAIN:
            strength *= 2
    return Treatment(
        method=options.method,
        psf=found.psf,
        noise=found.noise,
        units=found.units,
        defects=found.defects,
        hot_pixels=options.hot_pixels,
        nonnegative=options.nonnegative,
        strength=strength,
        levels=LEVELS[len(found.psf.fwhm)] + (frequency < LOW_FADING),
        positive=found.positive,
    )
