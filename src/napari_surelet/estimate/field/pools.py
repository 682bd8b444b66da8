"""Blur-SURE, with all its checks, on pools of an image's parts that are about equally soft."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from napari_surelet.estimate import choice
from napari_surelet.estimate.blind import BlindEstimate
from napari_surelet.estimate.criteria import SpectrumFit
from napari_surelet.estimate.field.softness import LOWEST
from napari_surelet.estimate.field.surface import Support, Surface, lattice
from napari_surelet.estimate.field.survey import FieldView, Survey
from napari_surelet.estimate.spectrum import measure_spectrum
from napari_surelet.numerics.arrays import Floats
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametric import changed
from napari_surelet.psf.parametrization import UnknownPSF
from napari_surelet.psf.varying import on_grid

# From the sharpest parts to the softest.
POOLS = 3
# A scene's own changes make its parts differ by up to this share of the width.
CLEAR_SOFTENING = Support(0.2)
# As shares of the width: the most by which a pool may depart from the trend of all, and by which
# the trend is followed beyond the outer pools.
MOST_DEPARTURE, MOST_BEYOND = 0.1, 0.25
# The width of the rings in which two scenes are compared, as a logarithm.
RING = 0.25


@dataclass(frozen=True, eq=False)
class Pools:
    """The pools' widths as a straight line over the parts' softness."""

    whole: SpectrumFit
    found: list[BlindEstimate]
    softness: Surface
    direction: Floats
    """In which the softness changes most, if it has two numbers."""
    line: Floats
    """For each of the whole image's `sizes`, the slope and the intercept of its change."""
    changes: Floats
    """What each pool has there."""
    spread: float
    """The largest change between the parts."""

    @classmethod
    def of(
        cls, survey: Survey, softness: Surface, request: UnknownPSF, whole: SpectrumFit
    ) -> Self | None:
        """None if a pool's estimate is doubtful, or the pools follow no line."""
        shown = softness(survey.places)
        direction = np.linalg.svd(shown - shown.mean(axis=0))[2][0]
        direction *= np.sign(direction.sum())
        values = shown @ direction
        ranks = np.searchsorted(np.quantile(values, np.linspace(0, 1, POOLS + 1)[1:-1]), values)
        pools = [np.flatnonzero(ranks == rank).tolist() for rank in np.unique(ranks)]
        own = replace(request, name="pool", candidates=(whole.model.parametrization,))
        found = list(map(partial(_estimated, own, whole), map(survey.some, pools)))
        if len(found) < 2 or not all(it.reliable and it.fit for it in found):
            return None
        ratios = np.log([np.divide(it.psf.fwhm, whole.psf.fwhm) for it in found])
        changes = ratios[:, :2] if len(whole.sizes) == 2 else ratios[:, -2:].mean(1, keepdims=True)
        middles = np.array([values[pool].mean() for pool in pools])
        line = np.polyfit(middles, changes, 1)
        if abs(changes - np.vander(middles, 2) @ line).max() > MOST_DEPARTURE or line[0].max() <= 0:
            return None
        return cls(whole, found, softness, direction, line, changes, line[0].max() * np.ptp(values))

    @property
    def convincing(self) -> bool:
        """Whether the PSF changes much, and in a way that the scene does not explain.

        Larger objects widen a stack's spectrum along all axes, and aberration mostly along Z.
        """
        sharp, soft = self.found[0].fit, self.found[-1].fit
        assert sharp
        assert soft
        widening = self.changes[-1] - self.changes[0]
        elongated = widening[0] - widening[-1] > CLEAR_SOFTENING.change
        optical = elongated or _scene_change(sharp, soft) < widening.max()
        return bool(self.spread > CLEAR_SOFTENING.change and optical)

    def estimate(self, single: PSF, view: FieldView) -> BlindEstimate:
        """With the members of the family as its nodes, and any aberration of the `single` PSF."""
        whole, nodes = self.whole, self.softness.nodes(view.region)
        changes = np.vander(self.softness(lattice(nodes)) @ self.direction, 2) @ self.line
        ends = self.changes.min(axis=0) - MOST_BEYOND, self.changes.max(axis=0) + MOST_BEYOND
        sizes = np.minimum(whole.sizes + changes.clip(*ends), whole.model.upper[whole.model.sizes])
        psfs = [whole.resized(it).psf for it in sizes]
        if type(single) is type(psfs[0]) and (spherical := getattr(single, "spherical", 0)):
            psfs = [changed(it, spherical=spherical) for it in psfs]
        psf = on_grid(nodes, psfs, view.extent)
        return replace(self.found[len(self.found) // 2], psf=psf)


def _estimated(request: UnknownPSF, whole: SpectrumFit, pool: Survey) -> BlindEstimate:
    spectrum = measure_spectrum(pool.patches, whole.model.spectrum.noise)
    stated = pool.known.variance if pool.known.stated else None
    return choice.chosen_psf(spectrum, request, stated, pool.known.allowed)


def _scene_change(sharp: SpectrumFit, soft: SpectrumFit) -> float:
    """How unlike in shape two scenes' spectra are, as the standard deviation of their log ratio.

    Brightness does not count, nor do the frequencies that the softer pool's noise hides.
    """
    radius = soft.model.bins.radius
    seen = (soft.signal > soft.noise) & (radius * np.mean(soft.psf.fwhm) > LOWEST)
    rings = np.unique(np.rint(np.log(radius[seen]) / RING))

    def scene(fit: SpectrumFit) -> Floats:
        model, bins = fit.model, fit.model.bins
        passed = model.transfer(fit.numbers[model.shape]) * bins.colour
        members = np.rint(np.log(bins.radius) / RING) == rings[:, None]
        weights = members * bins.counts * passed / (fit.signal + fit.noise) ** 2
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(np.log(weights @ (bins.power - fit.noise) / (weights @ passed)))

    ratios = scene(sharp) - scene(soft)
    ratios = ratios[np.isfinite(ratios)]
    return float(ratios.std()) if len(ratios) > 2 else math.inf
