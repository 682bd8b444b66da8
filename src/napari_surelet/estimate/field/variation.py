"""The change of the PSF that an image shows: in its stars, or else in its parts' spectra.

The sample that is at hand says cheaply whether there may be any. Only then is the field surveyed.
"""

import math
from dataclasses import dataclass
from itertools import compress

import numpy as np

from napari_surelet.errors import codes
from napari_surelet.estimate import choice
from napari_surelet.estimate.blind import BlindEstimate
from napari_surelet.estimate.criteria import SpectrumFit
from napari_surelet.estimate.field.points import CLEAR_CHANGE, PointSource, from_points, shapes_of
from napari_surelet.estimate.field.pools import CLEAR_SOFTENING, Pools
from napari_surelet.estimate.field.softness import softness_of
from napari_surelet.estimate.field.surface import Support, Surface, size
from napari_surelet.estimate.field.survey import FieldView, Survey, part_shape, surveyed
from napari_surelet.estimate.noises import SampleNoise
from napari_surelet.estimate.starfit import common_image
from napari_surelet.estimate.starimage import PROFILE_STARS
from napari_surelet.estimate.stars import find_stars
from napari_surelet.imaging.blur import Blur
from napari_surelet.numerics.arrays import Shape
from napari_surelet.psf.model import PSF
from napari_surelet.psf.parametrization import UnknownPSF

# A change that was asked for need only be measurable, and predict no worse than one PSF does.
ANY_CHANGE = Support(0.02, 0.0)
# By number of dimensions: the patches in which sources are sought, and the most along each axis.
STAR_PATCH = {2: (384, 384), 3: (48, 192, 192)}
STAR_PATCHES = {2: (6, 6), 3: (4, 3, 3)}
# The sources that a survey looks for.
SOURCES = 140
# The share of them that is narrower than the one whose like give the image of a point.
SHARP = 0.1
# By number of dimensions: the largest part whose spectrum is measured, and the most on each axis.
LARGEST_PART, PARTS = {2: (192, 192), 3: (32, 64, 64)}, {2: (7, 7), 3: (7, 3, 3)}
# The parts of the sample that give the hint.
HINT_PARTS = 32


@dataclass(frozen=True)
class FieldSearch:
    """`found` is the one PSF for all. If `asked`, any change is taken that the image supports."""

    found: BlindEstimate
    request: UnknownPSF
    known: SampleNoise
    view: FieldView
    hot_pixels: bool
    asked: bool

    def estimate(self) -> BlindEstimate | None:
        """With a `VaryingPSF`, or None if the image shows no change."""
        found, at_hand = self.found, Survey.of_sample(self.view, self.known)
        if found.fit is None or not found.likelihood_fwhm or len(self.view.extent) < 2:
            return None
        if self.request.name == "auto" and (local := self._from_stars(at_hand)):
            return local
        if choice.FROM_STARS in codes(found.notes) or Blur(found.psf).hazy:
            return None
        return self._from_spectra(at_hand, found.fit)

    def _from_stars(self, at_hand: Survey) -> BlindEstimate | None:
        corners = dict(zip(map(id, at_hand.patches), at_hand.corners, strict=True))
        few = [
            PointSource.of(star, patch, corners[id(patch)]) for star, patch in self.found.sources
        ]
        if not few or not (self.asked or shapes_of(few, CLEAR_CHANGE.hint)):
            return None
        sources = self._sources(np.median([it.star.fwhm for it in few], axis=0).tolist())
        if (shapes := shapes_of(sources, ANY_CHANGE if self.asked else CLEAR_CHANGE)) is None:
            return None
        usual, view = self._usual(sources, shapes), self.view
        psf = usual and from_points(usual, sources, shapes, view.region, view.extent)
        return choice.from_stars(self.found, psf, int(shapes.members.sum())) if psf else None

    def _sources(self, fwhm: list[float]) -> list[PointSource]:
        survey = self._surveyed(STAR_PATCH[len(fwhm)], STAR_PATCHES[len(fwhm)])
        most = math.ceil(SOURCES / len(survey.patches))
        return [
            PointSource.of(star, patch, corner)
            for patch, corner in zip(survey.patches, survey.corners, strict=True)
            for star in find_stars(patch, fwhm, most=most, neighbour_share=1)
        ]

    def _usual(self, sources: list[PointSource], shapes: Surface) -> PSF | None:
        """The image of the sources where they are sharp, provided that they are points."""
        if choice.FROM_STARS in codes(self.found.notes):
            return self.found.psf
        members = list(compress(sources, shapes.members))
        sharp = np.argsort([it.star.fwhm.max() for it in members])[int(SHARP * len(members))]
        fitted = shapes(np.array([it.place for it in members]))
        alike = np.argsort(size(fitted - fitted[sharp]))[:PROFILE_STARS]
        own = [(members[at].star, members[at].patch) for at in alike]
        stars = common_image(own, float(shapes.members.mean()), self.found.likelihood_fwhm)
        sound = stars and stars.points and min(self.known.allowed(stars.psf)) == 1
        return stars.psf if stars and sound else None

    def _from_spectra(self, at_hand: Survey, whole: SpectrumFit) -> BlindEstimate | None:
        ndim, least = len(self.view.extent), part_shape(whole.psf)
        few = at_hand.cut(least, HINT_PARTS)
        if not (self.asked or softness_of(few.patches, few.places, whole, CLEAR_SOFTENING.hint)[0]):
            return None
        sides = np.floor_divide(self.view.source.layout.extent, PARTS[ndim])
        sides = np.maximum(np.minimum(sides, LARGEST_PART[ndim]), least)
        survey = self._surveyed(tuple(sides.tolist()), PARTS[ndim])
        wanted = ANY_CHANGE if self.asked else CLEAR_SOFTENING
        softness, shown = softness_of(survey.patches, survey.places, whole, wanted)
        if softness is None:
            return None
        pools = Pools.of(survey.some(shown), softness, self.request, whole)
        if pools is None or not (self.asked or pools.convincing):
            return None
        return pools.estimate(self.found.psf, self.view)

    def _surveyed(self, shape: Shape, most: Shape) -> Survey:
        return surveyed(self.view, self.known, shape, most, self.request, self.hot_pixels)
