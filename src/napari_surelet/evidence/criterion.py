"""Blur-SURE over the widths of a PSF, whether that was estimated or given."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from napari_surelet.errors import codes
from napari_surelet.estimate import doubts, spectral
from napari_surelet.estimate.spectrum import Spectrum
from napari_surelet.estimate.spectrum.criteria import (
    SpectrumFit,
    SpectrumModel,
    first_widths,
    least_blur_sure,
    max_likelihood,
    started,
)
from napari_surelet.estimate.spectrum.periodogram import squared_otf
from napari_surelet.imaging.blur import Blur
from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf import gaussian
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import Parametrization
from napari_surelet.psf.stretchable import by_widths
from napari_surelet.psf.varying import VaryingPSF
from napari_surelet.psf.widefield import Widefield
from napari_surelet.recipe.channel import ChannelFindings

# Points along each axis, for one width and for two.
POINTS = {1: 25, 2: 11}
# The widths reach this factor beyond both the PSF's and the best.
MARGIN = 1.5
# A minimum is firm while the error of each size is below this.
FIRM = 0.2
# A plane's PSF gets a map over two widths if they differ by more than this factor.
ELONGATED = 1.03
# An OTF is tabulated this many times more finely than its kernel needs, up to these sides.
FINENESS, LONGEST_SIDE = 8, {1: 8192, 2: 1024, 3: 160}
# A PSF is away from the minimum if a width differs by this factor.
AWAY = 1.04
# The reason for that, by the code of a note. The first that applies counts.
DEPARTURES = {
    "psf-from-optics": "the stated optics set it",
    "psf-from-stars": "the point sources show it directly",
}


@dataclass(frozen=True, eq=False)
class BlurSureCurve:
    """Blur-SURE for one width or for two."""

    names: tuple[str, ...]
    """The axes that each width applies to, such as "Z" and "YX"."""
    widths: tuple[Floats, ...]
    """For each name, the FWHMs in pixels that were tried."""
    values: Floats
    """Blur-SURE over the noise variance, with an axis for each name."""
    best: tuple[float, ...]
    """The widths at the minimum."""
    chosen: tuple[float, ...]
    firm: bool
    """Whether the spectrum pins the minimum down."""


def trace(
    spectrum: Spectrum, psf: PSF, space: str, variance: float
) -> tuple[BlurSureCurve, SpectrumFit] | None:
    """The criterion around `psf`, and the spectrum as `psf` explains it. None without signal."""
    if not spectrum.bins.power.any():
        return None
    groups = _axis_groups(psf.fwhm)
    firsts = [group[0] for group in groups]
    parametrization = _same_shape(psf, groups, spectrum)
    starts = (psf.fwhm, first_widths(spectrum, parametrization, variance))
    model = SpectrumModel(spectrum, parametrization, min(it[-1] for it in starts), Blur(psf).hazy)
    fits = (started(model, parametrization.start(it), 1.0, variance) for it in starts)
    whittle = min(map(max_likelihood, fits), key=lambda fit: fit.cost)
    if doubts.lack_of_signal(whittle):
        return None

    def at(sizes: Floats) -> SpectrumFit:
        return least_blur_sure(whittle.changed(model.sizes, sizes), hold_psf=True)

    def widths(sizes: Floats) -> Floats:
        """The FWHMs that the fit's log widths stand for, allowing for the window's smear."""
        if not isinstance(psf, Gaussian) or len(space) == 2:
            return np.exp(sizes)
        return np.exp(spectral.unsmeared(sizes, spectrum))

    stated = np.array(psf.fwhm)[firsts]
    chosen, best = np.log(stated), least_blur_sure(whittle).sizes
    # Invert `widths` by a damped fixed-point iteration.
    for _ in range(4):
        chosen += np.log(stated / widths(chosen)) / 1.2
    lows = np.minimum(chosen, best) - math.log(MARGIN)
    highs = np.maximum(chosen, best) + math.log(MARGIN)
    highs = np.minimum(highs, np.maximum(model.upper[model.sizes], chosen))
    grid = np.linspace(lows, highs, POINTS[parametrization.sizes])
    points = np.array(list(itertools.product(*grid.T)))
    values = np.array([at(point).blur_sure for point in points])
    if values.min() < at(best).blur_sure:
        best = points[values.argmin()]
    criterion = BlurSureCurve(
        names=tuple("".join(space[axis] for axis in group) for group in groups),
        widths=tuple(np.array([widths(sizes) for sizes in grid]).T),
        values=values.reshape((len(grid),) * parametrization.sizes) / whittle.variance,
        best=tuple(widths(best).tolist()),
        chosen=tuple(stated.tolist()),
        firm=bool(whittle.errors.max() <= FIRM),
    )
    return criterion, max_likelihood(whittle.changed(model.sizes, chosen), model.shape)


def departure(curve: BlurSureCurve, channel: ChannelFindings) -> str:
    """Why the PSF in use is away from the minimum, or nothing if it is near."""
    ratios = np.divide(curve.chosen, curve.best)
    if abs(np.log(ratios)).max() < math.log(AWAY):
        return ""
    if isinstance(channel.psf, VaryingPSF):
        return "The curve is for one PSF over the whole sample, and the mark for the centre's."
    if "psf" not in channel.estimated:
        why = "it was given, and not estimated from this image"
    elif noted := [text for code, text in DEPARTURES.items() if code in codes(channel.notes)]:
        why = noted[0]
    elif not channel.reliable and ratios.max() < AWAY:
        why = "a doubtful estimate is narrowed, as too wide a PSF does more harm"
    elif getattr(channel.psf, "na", None):
        why = "the optics tie its widths together"
    else:
        why = "the estimate also weighs the shapes in the image, and errs on the narrow side"
    return f"The PSF is away from the minimum because {why}."


def _is_round(fwhm: tuple[float, ...]) -> bool:
    return max(fwhm[-2:]) <= ELONGATED * min(fwhm[-2:])


def _axis_groups(fwhm: tuple[float, ...]) -> list[list[int]]:
    """For each width that is varied, the axes that share it."""
    if len(fwhm) == 3:
        return [[0], [1, 2]]
    return [list(range(len(fwhm)))] if _is_round(fwhm) else [[0], [1]]


def _same_shape(psf: PSF, groups: list[list[int]], spectrum: Spectrum) -> Parametrization:
    """PSFs like this one by their log widths: its family if it has one, or else it stretched."""
    ndim, count = len(psf.fwhm), len(groups)
    if _is_round(psf.fwhm) and isinstance(psf, Gaussian):
        return gaussian.parametrization(ndim)
    if _is_round(psf.fwhm) and isinstance(psf, Widefield) and not psf.depth:
        return by_widths(Widefield, ndim)
    firsts = [group[0] for group in groups]
    group_of_axis = [number for number, group in enumerate(groups) for _ in group]
    original, otf = np.log(psf.fwhm)[firsts], _tabulated(psf.kernel(), spectrum)
    lower, upper = gaussian.parametrization(ndim).bounds(spectrum.shape)

    def transfer(frequencies: Floats) -> Callable[[Floats], Floats]:
        return lambda sizes: otf(frequencies * np.exp(sizes - original)[group_of_axis, None])

    return Parametrization(
        # Only its widths are read.
        build=lambda sizes: Gaussian(np.exp(sizes[group_of_axis]).tolist()),
        transfer=transfer,
        start=lambda fwhm: np.log(np.resize(fwhm, ndim))[firsts],
        bounds=lambda shape: (np.resize(lower, count), np.resize(upper, count)),
        sizes=count,
    )


def _tabulated(kernel: Floats, spectrum: Spectrum) -> Callable[[Floats], Floats]:
    """The squared OTF at any frequencies. Past Nyquist it falls as a Gaussian's does."""
    shape = tuple(
        2 * fft.next_fast_len(min(FINENESS * max(size, 16), LONGEST_SIDE[kernel.ndim]) // 2)
        for size in kernel.shape
    )
    steps, table = 2 * np.pi / np.array(shape), squared_otf(kernel, shape)
    if kernel.ndim == 3:
        # A stack is so thin that its window spreads the axial frequencies.
        spread = math.sqrt(spectrum.smear[0]) / steps[0]
        table = ndimage.gaussian_filter1d(table, spread, axis=0, mode="wrap")
    moduli = np.sqrt(table / table.max(), dtype=np.float64)

    def interpolated(frequencies: Floats) -> Floats:
        beyond = np.maximum(abs(frequencies).max(axis=0) / np.pi, 1)
        inside = frequencies / beyond * np.where(frequencies[-1] < 0, -1, 1)
        values = ndimage.map_coordinates(moduli, inside / steps[:, None], order=1, mode="grid-wrap")
        return np.asarray(values ** (2 * beyond**2))

    return interpolated
