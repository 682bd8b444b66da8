"""The change of the PSF that an image shows: in its stars, or else to the network, part by part.

The sample that is at hand says cheaply whether there may be any. Only then is the field surveyed.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, compress

import numpy as np

from napari_surelet.estimate import doubts, spectral
from napari_surelet.estimate.blind import ALLOWANCE, PSFFinding
from napari_surelet.estimate.candidates import Measurements, Source
from napari_surelet.estimate.field.points import CLEAR_CHANGE, from_points, shapes_of
from napari_surelet.estimate.field.surface import Support, Surface, best_surface, lattice, size
from napari_surelet.estimate.inspection import planes, stacks, windows
from napari_surelet.estimate.inspection.guess import SHARED, Guess, Measure
from napari_surelet.estimate.inspection.sample import Inspection
from napari_surelet.estimate.patches import FieldView
from napari_surelet.estimate.spectral import SpectralEstimate
from napari_surelet.estimate.stars.candidate import (
    common_image,
    distinct,
    from_stars,
    sources_in,
)
from napari_surelet.estimate.stars.finding import PointSource
from napari_surelet.estimate.stars.mean import PROFILE_STARS
from napari_surelet.imaging.blur import Blur
from napari_surelet.numerics.threads import side_by_side
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import on_grid

# A change that was asked for need only be measurable, and predict no worse than one PSF does.
ANY_CHANGE = Support(0.02, 0.0)
# A scene's own changes make its parts differ by up to this share of the width.
# By number of dimensions. A stack has few parts, so less of a lead is asked of it.
CLEAR_SOFTENING = {2: Support(0.2), 3: Support(0.2, 2.0)}
# By number of dimensions: the patches in which sources are sought, and the most along each axis.
STAR_PATCH = {2: (384, 384), 3: (48, 192, 192)}
STAR_PATCHES = {2: (6, 6), 3: (4, 3, 3)}
# The sources that a survey looks for.
SOURCES = 200
# The share of them that is narrower than the one whose like give the image of a point.
SHARP = 0.1
# By number of dimensions: the least and the largest part for the network, and their most by axis.
LEAST_PART, LARGEST_PART = {2: (64, 64), 3: (24, 32, 32)}, {2: (128, 128), 3: (24, 64, 64)}
PARTS = {2: (7, 7), 3: (7, 3, 3)}
# A stack with so many planes is always surveyed.
DEEP = 48
# Parts differ by this share of the width beyond their errors, and say nothing from the second on.
SCATTER, MOST_SCATTER = 0.02, 0.1


@dataclass(frozen=True)
class FieldSearch:
    """`found` is the one PSF for all. If `asked`, any change is taken that the image supports."""

    found: PSFFinding
    seen: Inspection
    view: FieldView
    asked: bool

    def estimate(self) -> PSFFinding | None:
        """With a `VaryingPSF`, or None if the image shows no change."""
        found = self.found
        if found.family is None or self.seen.guess is None:
            return None
        if local := self._from_stars(found.family):
            return local
        if found.source is not Source.SPECTRUM or Blur(found.psf).hazy or not found.family.guessed:
            return None
        return self._from_parts(found.family, self.seen.guess)

    def _from_stars(self, family: SpectralEstimate) -> PSFFinding | None:
        few = self.found.stars.sources if self.found.stars else []
        if not few or not (self.asked or shapes_of(few, CLEAR_CHANGE.hint)):
            return None
        sources = self._sources(np.median([it.star.fwhm for it in few], axis=0).tolist())
        if (shapes := shapes_of(sources, ANY_CHANGE if self.asked else CLEAR_CHANGE)) is None:
            return None
        usual, view = self._usual(sources, shapes, family), self.view
        psf = usual and from_points(usual, sources, shapes, view.region, view.extent)
        if psf is None:
            return None
        note = from_stars(int(shapes.members.sum()))
        return PSFFinding(psf, Source.STARS, doubts.of_image(self.seen), (note,))

    def _sources(self, fwhm: list[float]) -> list[PointSource]:
        ndim = len(fwhm)
        survey = self.seen.cleaned(*self.view.surveyed(STAR_PATCH[ndim], STAR_PATCHES[ndim]))
        # Patches that overlap share their sources.
        fields = math.prod(self.view.source.layout.extent) / math.prod(survey.shape)
        most = math.ceil(SOURCES / min(len(survey.pixels), fields))
        jobs = (partial(sources_in, survey, at, fwhm, most) for at in range(len(survey.pixels)))
        return distinct(chain.from_iterable(side_by_side(jobs)))

    def _usual(
        self, sources: list[PointSource], shapes: Surface, family: SpectralEstimate
    ) -> PSF | None:
        """The image of the sources where they are sharp, provided that they are points."""
        members = list(compress(sources, shapes.members))
        sharp = np.argsort([it.star.fwhm.max() for it in members])[int(SHARP * len(members))]
        fitted = shapes(np.array([it.place for it in members]))
        alike = [members[at] for at in np.argsort(size(fitted - fitted[sharp]))[:PROFILE_STARS]]
        stars = common_image(alike, float(shapes.members.mean()), family)
        assert self.found.size
        points = stars and Measurements(self.found.size).are_points(stars, self.found.psf)[0] > 0.5
        return stars.psf if stars and points else None

    def _from_parts(self, family: SpectralEstimate, guess: Guess) -> PSFFinding | None:
        ndim = len(self.view.extent)
        name, kind = spectral.nearest(family.name, ndim), stacks if ndim == 3 else planes
        # The sample shows too few depths for a hint.
        deep = ndim == 3 and self.view.source.layout.extent[0] >= DEEP
        if not (self.asked or deep or _softness(guess, name, CLEAR_SOFTENING[ndim].hint)):
            return None
        sides = np.floor_divide(self.view.source.layout.extent, PARTS[ndim]) * 3 // 2
        sides = np.clip(sides, LEAST_PART[ndim], LARGEST_PART[ndim]) // 8 * 8
        sides[-2:] *= guess.step
        survey = self.seen.cleaned(*self.view.surveyed(tuple(sides.tolist()), PARTS[ndim]))
        shown = windows.detailed(windows.binned(survey, guess.step), len(survey.pixels))
        if not (said := kind.INSPECTOR(shown)):
            return None
        parts = Guess.of(kind.FAMILIES, said, guess.step)
        wanted = ANY_CHANGE if self.asked else CLEAR_SOFTENING[ndim]
        if not (surface := _softness(parts, name, wanted)):
            return None
        sizes, errors = parts.by_window(name)
        error = Measure.pooled(sizes - surface(parts.said["place"]), errors).error
        if doubts.is_uncertain(error):
            return None
        nodes = surface.nodes(self.view.region)
        psfs = [family.at(it - ALLOWANCE * error) for it in surface(lattice(nodes))]
        return replace(
            self.found,
            psf=on_grid(nodes, psfs, self.view.extent),
            doubts=doubts.of_image(self.seen),
        )


def _softness(parts: Guess, family: str, wanted: Support) -> Surface | None:
    """The sizes over the field, if they show what is `wanted`."""
    sizes, errors = parts.by_window(family)
    scatter = np.hypot(errors.min(axis=1) * math.sqrt(1 - SHARED), SCATTER)
    clear = scatter < MOST_SCATTER
    return best_surface(parts.said["place"][clear], sizes[clear], scatter[clear], wanted)
