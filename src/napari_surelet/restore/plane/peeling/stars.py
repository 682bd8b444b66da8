"""A core fitted with the PSF, and whether it is a star."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from napari_surelet.imaging.blur import Blur
from napari_surelet.numerics.arrays import (
    Floats,
    Mask,
    Pixels,
    Region,
    Shape,
    extent,
    grown,
    shifted_region,
    within,
)
from napari_surelet.numerics.fourier import FWHM_PER_SIGMA
from napari_surelet.numerics.progress import checkpoint
from napari_surelet.psf.varying import local_to
from napari_surelet.restore.model import ImageModel, least_variance
from napari_surelet.restore.plane.peeling.cores import BRIGHT, LESSER, Core
from napari_surelet.restore.tile import NormalizedTile

# Detail around a star hides the network's errors, so its interquartile range counts as noise. Until
# all stars are subtracted it may hold their wings, and only this share of it counts.
CLUTTER = 0.1
# A saturated star must exceed such detail by this share of `BRIGHT`. Small bodies reach half that.
CLIPPED = 0.3
# In standard deviations of the noise, the glare above which fainter peaks are peeled too.
GLARING = 5.0
# In widths of the PSF: how far beyond its core a star is fitted, and the ring that is its sky.
FITTED, SKY = 1.5, (3.0, 4.0)
# In pixels, how far the charge of a saturated pixel spills.
SPILL = 1.5
# In widths of the PSF, the largest FWHM of the Gaussian by which a source may exceed a point.
LARGEST = 0.7
# The most steps of a fit, and in pixels or square pixels the change at which it has settled.
STEPS, DELTA = 8, 0.01
# Real stars differ from their model by up to these shares: in their cores, and on the flanks of
# saturated ones. The surroundings of other saturated spots differ by over 0.9.
MOST_MISFIT, ON_FLANKS = 0.15, 0.8
# At the edge of a saturated core, a star's model has at least this share of the saturation level,
# and the data fall at most so many times as steeply as the model. A saturated body fails both.
AT_EDGE, STEEPEST = 0.4, 1.2
# In widths of the PSF. Around a core of less radius, spilt charge hides how steep the flanks are.
SHALLOW = 0.75
# A core that has bled is wider than its model, but holds its flux to within these factors.
BLED = (0.5, 2.0)
# Beside a long trail of charge a pixel has less than this share of it, which no blur allows.
SHEER = 0.01
# In widths of the PSF, the radius of the largest such core: a Moffat 1,000 times too bright.
DEEPEST = 3.0
# A kernel's cube root is interpolated, which is far smoother on the flanks.
ROOT = 3


@dataclass(frozen=True)
class BrightStar:
    """A compact source in a tile's window."""

    blur: Blur
    place: Floats
    size: Floats
    """The variance of the source itself along each axis, in square pixels."""
    flux: float = 1.0

    def region(self, shape: Shape) -> Region:
        """The part of a window that its light reaches."""
        nearest = np.round(self.place).astype(int).clip(0, np.subtract(shape, 1)).tolist()
        reach = tuple(size // 2 + 1 for size in _spline(self.blur).shape)
        return grown(tuple(slice(at, at + 1) for at in nearest), reach, shape)

    def image(self, region: Region) -> Floats:
        """As the PSF shows it."""
        spline, lines = _spline(self.blur), list(map(_taps, self.size))
        sides = zip(region, (len(taps) // 2 for taps in lines), strict=True)
        places = np.mgrid[[slice(part.start - more, part.stop + more) for part, more in sides]]
        places = places + (np.array(spline.shape) // 2 - self.place)[:, None, None]
        image = ndimage.map_coordinates(spline, places, prefilter=False).clip(0) ** ROOT
        for axis in np.flatnonzero(self.size):
            image = sliding_window_view(image, len(lines[axis]), int(axis)) @ lines[axis]
        return np.asarray(self.flux * image)

    def source(self, region: Region) -> Floats:
        """As the scene holds it, where a point between pixels is shares of its neighbours."""
        lines = []
        for part, at, size in zip(region, self.place, self.size, strict=True):
            shares = np.maximum(1 - abs(np.r_[part] - at), 0)
            lines.append(ndimage.convolve1d(shares, _taps(max(size - at % 1 * (1 - at % 1), 0))))
        return np.asarray(self.flux * reduce(np.multiply.outer, lines))


@dataclass(frozen=True)
class BrightPeak:
    """A peak or a saturated core, on a box of the window around it."""

    blur: Blur
    box: Region
    light: Floats
    """Above the sky. It is NaN where the pixels are missing."""
    taken: Floats
    """The light of other stars that is no longer in it, but for the errors of their fits."""
    distance: Floats
    """From the core, in pixels."""
    sky: float
    peak: float
    noise: float
    least: float
    """The peak that a star needs here."""
    saturated: bool

    @classmethod
    def of(cls, core: Core, rest: Pixels, tile: NormalizedTile, model: ImageModel) -> Self | None:
        """Cut from what other stars have left of the tile. None if its sky is unknown."""
        checkpoint()
        own, saturated = core.region, core.full is not None
        place = np.add(tile.padding.corner, [part.start for part in own])
        blur = Blur(local_to(model.blur.psf, place))
        fwhm = max(blur.widths)
        box = grown(own, (reach := math.ceil(SKY[1] * fwhm),) * 2, rest.shape)
        light, beyond = rest[box].astype(float), np.ones(extent(box), bool)
        beyond[within(own, box)] = ~core.pixels
        distance = ndimage.distance_transform_edt(beyond)
        ring = light[(distance > SKY[0] * fwhm) & np.isfinite(light)]
        # Beyond a stated border lies an image of the star, whose light the fit does not know.
        stated = any(tile.padding.wraps) or tile.padding.mirrored
        if not ring.size or (stated and min(np.subtract(extent(box), extent(own))) < 2 * reach):
            return None
        low, sky, high = np.percentile(ring, [25, 50, 75])
        variance = model.noise.variance(sky) if tile.variance is None else tile.variance[box].min()
        noise = math.sqrt(max(variance, least_variance(model.noise)))
        peak = (light[~beyond].max() if core.full is None else core.full) - sky
        needed = BRIGHT * max(noise, CLUTTER * (high - low))
        taken = abs(tile.pixels[box] - light)
        return cls(blur, box, light - sky, taken, distance, sky, peak, noise, needed, saturated)

    @cached_property
    def depth(self) -> Floats:
        """How far each pixel lies within the core."""
        return np.asarray(ndimage.distance_transform_edt(np.pad(self.distance == 0, 1))[1:-1, 1:-1])

    @cached_property
    def beyond(self) -> Floats:
        """In widths of the PSF, the distance from the core and any charge that it has spilt."""
        return np.asarray((self.distance - SPILL * self.saturated) / max(self.blur.widths))

    @property
    def spoilt(self) -> Mask:
        """A saturated core, and the pixels that it may have spilt into."""
        return np.asarray(self.beyond < 0)

    @property
    def around(self) -> Mask:
        """The pixels that show its sky."""
        return np.asarray(self.distance > SKY[0] * max(self.blur.widths))

    @property
    def middle(self) -> Floats:
        """Of the core. A trail of bled charge is thinner, and hardly counts."""
        corner = np.array([part.start for part in self.box], float)
        return np.asarray(corner + ndimage.center_of_mass(self.depth**4))

    def fit(self, glare: Pixels) -> tuple[BrightStar, float] | None:
        """The best star and its misfit, if it is bright or in the `glare` of brighter ones."""
        lesser = self.saturated or glare[self.box].max() > GLARING * self.noise
        fwhm = max(self.blur.widths)
        used = ~self.spoilt & (self.beyond <= FITTED) & np.isfinite(self.light)
        if not self.peak >= self.least * (LESSER if lesser else 1) or used.sum() < fwhm**2 + 4:
            return None
        return None if self.depth.max() > DEEPEST * fwhm else self._fitted(self.middle, used, fwhm)

    def star(self, glare: Pixels) -> BrightStar | None:
        """Its fit, if it is a star."""
        if not (fit := self.fit(glare)):
            return None
        (star, misfit), depth, fwhm = fit, self.depth, max(self.blur.widths)
        if not self.saturated:
            # A fit that ends at its bound would shrink a larger body to that size.
            return star if misfit < MOST_MISFIT and star.size.min() < self._largest else None
        image = star.image(self.box)
        radius = np.hypot(*np.mgrid[self.box] - self.middle[:, None, None])
        edge = np.median(image[abs(radius - depth.max() + 0.5) < 0.75]) / self.peak
        # Spilt charge only adds to the pixels next to the core.
        spilt = (self.distance > 0) & self.spoilt & np.isfinite(self.light)
        too_bright = image[spilt].sum() > (1 + MOST_MISFIT) * self.light[spilt].sum()
        bled = BLED[0] < star.flux / (self.peak * np.count_nonzero(depth)) < BLED[1]
        body = depth.max() > SHALLOW * fwhm and self._is_steeper(image)
        fits = (bled or edge > AT_EDGE) and not body and misfit < ON_FLANKS
        # Only a star bleeds a long trail, whose smear spoils the flanks.
        trail = (self.light[self.distance == 1] < SHEER * self.peak).any()
        return star if (fits or trail) and not too_bright and image.max() > self.least else None

    def charge_beyond(self, star: BrightStar) -> float:
        """The light that its spoilt pixels recorded beyond a star's model, as when it has bled."""
        recorded = np.where(self.distance, np.nan_to_num(self.light), self.peak)[self.spoilt]
        return max(float(recorded.sum() - star.image(self.box)[self.spoilt].sum()), 0)

    def stands_out(self, rest: Pixels) -> bool:
        """Whether its recorded peak is bright among the detail that all the stars leave."""
        ring = np.nan_to_num(rest[self.box], nan=self.sky)[self.around]
        detail = np.ptp(np.percentile(ring, [25, 75])) - 2 * self.noise
        share = CLIPPED if self.saturated else 1 if self.peak >= self.least else LESSER
        return bool(self.peak > share * BRIGHT * detail)

    @property
    def _largest(self) -> float:
        """The bound on a star's `size`."""
        return float(LARGEST * max(self.blur.widths) / FWHM_PER_SIGMA) ** 2

    def _fitted(self, start: Floats, used: Mask, fwhm: float) -> tuple[BrightStar, float]:
        """With its misfit. A whole star is judged by its core, and flanks by their ratios."""
        (inner,) = ndimage.find_objects(used.astype(np.int8))
        region, light = shifted_region(inner, [it.start for it in self.box]), self.light[used]
        level = abs(light) + self.taken[used]
        weights = 1 / (level + 10 * self.noise + 0.2 * self.peak * (not self.saturated))
        wanted, known = light * weights, used[inner]
        star = BrightStar(self.blur, start, np.zeros(2))

        def shape(move: Floats) -> Floats:
            moved = replace(star, place=star.place + move[:2], size=star.size + move[2:])
            return np.asarray(moved.image(region)[known] * weights)

        # Gauss-Newton steps, since `least_squares` makes a field of bright stars 1.6 times as slow.
        for _ in range(STEPS):
            own = shape(np.zeros(4))
            flux = float(own @ wanted / (own @ own + 1e-300))
            found, left = replace(star, flux=flux), wanted - flux * own
            moves = DELTA * np.eye(4)[: 2 if self.saturated else 4]
            slopes = np.array([own, *((shape(it) - own) * flux / DELTA for it in moves)])
            step = np.resize([*np.linalg.lstsq(slopes.T, left)[0][1:], 0, 0], 4)
            place = star.place + step[:2].clip(-fwhm / 4, fwhm / 4)
            size = np.clip(star.size + step[2:], 0, self._largest)
            if max(*abs(place - star.place), *abs(size - star.size)) < DELTA:
                break
            star = replace(star, place=place, size=size)
        return found, float(np.linalg.norm(left) / np.linalg.norm(wanted))

    def _is_steeper(self, image: Floats) -> bool:
        """Whether the model, scaled to the nearest flank, is too bright on the next one."""
        beyond, known = self.beyond, ~self.spoilt & np.isfinite(self.light)
        rings = known & (beyond < 0.5), known & (beyond > 1) & (beyond < FITTED)
        if not all(ring.any() for ring in rings):
            return False
        model = image - np.median(image[self.around])
        (near, own_near), (far, own_far) = (
            (self.light[it].mean(), model[it].mean()) for it in rings
        )
        return bool(near * own_far > STEEPEST * (far + self.noise) * own_near)


@lru_cache(maxsize=8)
def _spline(blur: Blur) -> Floats:
    return np.asarray(
        ndimage.spline_filter(blur.psf.kernel().clip(0) ** (1 / ROOT), mode="constant")
    )


@lru_cache(maxsize=16)
def _taps(variance: float) -> Floats:
    """The discrete Gaussian, whose variance is exact however small (Lindeberg 1990)."""
    reach = math.ceil(5 * math.sqrt(variance)) + bool(variance)
    taps = special.ive(np.arange(-reach, reach + 1), variance)
    return np.asarray(taps / taps.sum())
