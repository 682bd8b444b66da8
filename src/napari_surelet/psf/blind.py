"""The PSF of an image, from its spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_surelet.arrays import Floats, Pixels
from napari_surelet.psf.model import PSF
from napari_surelet.psf.search import NARROWEST, Request
from napari_surelet.spectrum import Spectrum
from napari_surelet.spectrum.fitting import deviance, solve


@dataclass(frozen=True)
class Finding:
    """An estimated PSF, the mean noise variance that the fit used, and how far to trust it."""

    psf: PSF
    variance: float
    reliable: bool
    notes: tuple[str, ...]


def find_psf(
    patches: Sequence[Pixels], spectrum: Spectrum, request: Request, variance: float | None = None
) -> Finding:
    """Fit the first family of the request by Whittle likelihood."""
    bins, search, ndim = spectrum.bins, request.searches[0], len(spectrum.shape)
    if not bins.power.any():
        psf = search.build(search.start((NARROWEST,) * ndim))
        return Finding(psf, variance or 0.0, False, ("The image is flat.",))
    floor = variance or float(np.median(bins.power[bins.radius >= 0.7 * bins.radius.max()]))
    transfer, (lower, upper) = search.transfer(bins.frequencies), search.bounds(spectrum.shape)

    def residuals(numbers: Floats) -> Floats:
        signal = np.exp(numbers[0]) * bins.radius ** -numbers[1] * transfer(numbers[2:])
        return np.asarray(np.sqrt(bins.counts) * deviance(bins.power, floor * (1 + signal)))

    start = np.r_[4, 1.5, search.start((3.0,) * ndim)]
    found = solve(residuals, start, np.r_[-15, 0, lower], np.r_[30, 2.4, upper])
    return Finding(search.build(found[2:]), floor, False, ("The fit has not been checked.",))
