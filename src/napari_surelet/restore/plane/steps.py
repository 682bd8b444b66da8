"""How large the bins may be, so that the cost follows an image's detail and not its pixels."""

from collections.abc import Sequence

import numpy as np

from napari_surelet.numerics import fourier
from napari_surelet.numerics.arrays import Floats, Shape
from napari_surelet.numerics.gaussian import smoothed
from napari_surelet.restore.method import FitContext
from napari_surelet.restore.model import ImageModel
from napari_surelet.restore.output.resolution import SAMPLED
from napari_surelet.restore.plane.binning import EDGE, Binning
from napari_surelet.restore.plane.resampling import QUARTERS
from napari_surelet.restore.tile import NormalizedTile

# The finest bins leave the PSF at least this many wide. All bins sample what it passes above this.
LEAST_WIDTH, LEAST_RESPONSE = 4.0, 0.01
# Coarser bins sample this many times the frequency at which the scene sinks into the noise.
OVERSAMPLING = 1.5
# The spectrum of edges falls by this power of frequency or more, and that of thin lines by less.
EDGES = 2.0
# Stars and spots have a `roundness` above 0.9, alone or among other things. Noise has 0.8.
POINTS = 0.87


def finest_steps(model: ImageModel) -> Shape:
    """The sides of the bins for a result that is as sharp as the data allow."""
    limits = np.minimum(np.divide(model.blur.psf.fwhm, LEAST_WIDTH), _sampling(model))
    return tuple(max(int(limit + 1e-6), 1) for limit in limits)


def coarse_steps(context: FitContext) -> tuple[float, ...]:
    """Those of the largest bins that hold the scene's detail and sample its usual resolution.

    There are none if those would be the finest, or too coarse for the resolution that is wanted.
    Nor for thin lines and points of light, which are resolved far beyond the noise's limit: their
    shape would depend on where they lie among the bins.
    """
    model, finest = context.model, finest_steps(context.model)
    limits = np.minimum(np.divide(context.usual_resolution, SAMPLED), _sampling(model))
    limits = np.minimum(limits, np.pi / (OVERSAMPLING * context.cutoff))
    sides = np.where(limits < 2, np.floor(QUARTERS * limits) / QUARTERS, np.floor(limits))
    steps = tuple(np.maximum(sides, finest).tolist())
    if steps == finest or model.blur.ndim < 2 or context.exponent < EDGES:
        return ()
    wanted = context.model.resolution
    if (np.divide(wanted, steps) < SAMPLED).any() or not Binning(steps, sharing=EDGE).holds(wanted):
        return ()
    tiles = context.tiles(model.halo, False, finest)
    return steps if roundness(tiles, model.blur.psf.fwhm) < POINTS else ()


def binning_for(model: ImageModel, finest: Shape, coarse: tuple[float, ...]) -> Binning:
    """The coarse bins if there are any and they hold the model's resolution, or else the finest."""
    binning = Binning(coarse, model.noise.spectrum, EDGE)
    if coarse and binning.holds(model.resolution):
        return binning
    return Binning(finest, model.noise.spectrum)


def roundness(tiles: Sequence[NormalizedTile], fwhm: Sequence[float]) -> float:
    """Of the strongest bright detail: 1 if it curves down alike in all directions, 0 for lines."""
    weighted = total = 0.0
    for tile in tiles:
        spaced = tuple(slice(None, None, max(round(width / 4), 1)) for width in fwhm)
        level = smoothed(tile.pixels, np.divide(fwhm, 2))[tile.padding.core_in_window][spaced]
        down, across = np.diff(level, 2, 0)[:, 1:-1], np.diff(level, 2, 1)[1:-1]
        slant = (level[2:, 2:] + level[:-2, :-2] - level[2:, :-2] - level[:-2, 2:]) / 4
        power = np.square(np.minimum(down + across, 0), dtype=float)
        determinant = np.maximum(down * across - slant**2, 0, dtype=float)
        weighted += np.nansum(16 * determinant**2 * power)
        total += np.nansum(power * power * power)
    return weighted / total if total else 1.0


def _sampling(model: ImageModel) -> Floats:
    """The largest steps that sample all that the PSF passes."""
    filters = model.reference
    passed = abs(filters.otf) > LEAST_RESPONSE
    highest = [(abs(omega) * passed).max() for omega in fourier.frequencies(filters.shape)]
    return np.asarray(np.pi / np.maximum(highest, 1e-6))
