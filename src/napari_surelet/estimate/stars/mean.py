"""The PSF that a plane's stars show: a fitted profile, and the mean of what it leaves of them.

The profile carries the faint wings, which no cut-out can tell from its background, and is exact at
any place between pixels. The remainder carries coma, rings and jumps in tracking, as in DAOPHOT
(Stetson 1987). It is kept where two halves of the stars agree on it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_surelet.estimate.stars.cutouts import Average, average, centred, cut_out, offsets
from napari_surelet.estimate.stars.finding import SIGMA_PER_MAD, PointSource
from napari_surelet.estimate.stars.profile import Profile, fitted
from napari_surelet.numerics.arrays import Floats, Indices, Pixels
from napari_surelet.numerics.progress import checkpoint
from napari_surelet.psf.anisotropic import Ellipse
from napari_surelet.psf.interpolation import between_pixels
from napari_surelet.psf.jinc import Jinc
from napari_surelet.psf.measured import Measured, centre
from napari_surelet.psf.model import PSF, normalised

# A dozen stars fix a profile to a percent or two. With under six, a remainder may be neighbours.
PROFILE_STARS, REMAINDER_STARS = 12, 6
# In FWHMs: the core, where the background begins, and the end of the kernel.
CORE, BACKGROUND, KERNEL = 1.0, 3.0, 10.0
# By number of dimensions, how far a cut-out reaches in FWHMs.
CUT_OUT = {2: 5.0, 3: 4.0}
# In FWHMs, the standard deviations of the Gaussians that split the remainder into scales.
SCALES = (0.15, 0.3, 0.6)
# The remainder counts from this many times the power of the difference between the halves.
SIGNIFICANT = 4.0
# The profile alone serves if the remainder is less than this share of it, in norm and in light.
NEGLIGIBLE = 0.02


@dataclass(frozen=True)
class StarImage:
    """The common image of some sources."""

    psf: PSF
    count: int
    misfit: float
    """The share by which a usual one's core differs from it, beyond the noise."""
    size: float
    """The logarithm of the mean FWHM of the fitted profile."""


@dataclass(frozen=True, eq=False)
class Remainders:
    """What their profiles leave of some sources, centred and over their peaks."""

    images: Floats
    noises: Floats
    base: Floats
    """One of the profiles."""
    radius: Floats
    """Of each pixel, in FWHMs."""

    @classmethod
    def of(
        cls, sources: Iterable[PointSource], profiles: Sequence[Profile], fwhm: ArrayLike
    ) -> Self:
        """For sources of up to these widths."""
        widths = np.maximum(fwhm, 2)
        grid = offsets(np.ceil(CUT_OUT[len(widths)] * widths).astype(int))
        radius = np.linalg.norm(grid.T / widths, axis=-1).T
        pairs = zip(sources, profiles, strict=True)
        rows = (_remainder(it, own, grid, radius) for it, own in pairs)
        images, noises = (np.array(it, "f") for it in zip(*rows, strict=True))
        return cls(images, noises, profiles[0](grid), radius)

    @property
    def reach(self) -> Indices:
        return np.asarray(np.array(self.radius.shape) // 2)

    def averaged(self, fwhm: Sequence[float]) -> Average:
        """Their mean is kept where it stands out from its noise, and fades at its edge."""
        checkpoint()
        found = average(self.images, self.noises, self.radius <= CORE, self.base)
        rest = _significant(np.nan_to_num([found.mean, found.error]), fwhm)
        return found._replace(mean=rest * np.clip(CUT_OUT[rest.ndim] - self.radius, 0, 1))

    def without_false_wings(self, profile: Floats, mean: Floats) -> Floats:
        """A `profile` with no more of its wings than the `mean` leaves standing.

        Stars with a sharp edge have none. Their sky was then set too low, by the wings' level.
        """
        level = self.base[self.radius >= BACKGROUND].mean()
        zone = (self.radius > BACKGROUND - 1) & (self.radius < BACKGROUND)
        surplus = np.median(-mean[zone] / np.maximum(self.base[zone] - level, 1e-9)).clip(0, 1)
        return np.asarray(profile - surplus * np.minimum(profile, level))


def star_image(sources: Sequence[PointSource]) -> StarImage:
    """From alike sources in a plane, the clearest first."""
    model, profile = fitted([it.star for it in sources[:PROFILE_STARS]])
    fwhm = [max(model.fwhm)] * 2
    rests = Remainders.of(sources, [profile] * len(sources), fwhm)
    found = rests.averaged(fwhm)
    count, misfit = int(found.kept.sum()), float(np.median(found.misfits[:PROFILE_STARS]))
    widths = (model.major, model.minor) if isinstance(model, Ellipse) else model.fwhm
    size, rest, base = float(np.log(widths).mean()), found.mean, rests.base
    shares = np.linalg.norm(rest) / np.linalg.norm(base), abs(rest.sum()) / base.sum()
    if count < REMAINDER_STARS or max(shares) < NEGLIGIBLE:
        return StarImage(model, count, misfit, size)
    reach = np.maximum(min(len(model.kernel()) // 2, math.ceil(KERNEL * fwhm[0])), rests.reach)
    whole = profile(offsets(reach))
    # The far rings of a jinc are due to the aperture's edge, whatever its near ones are like.
    whole = whole if isinstance(model, Jinc) else rests.without_false_wings(whole, rest)
    whole += np.pad(rest, (reach - rests.reach)[:, None])
    return StarImage(Measured.from_kernel(as_kernel(whole)), count, misfit, size)


def as_kernel(light: Floats) -> Pixels:
    """Centred as a `Measured` is, but without the ripples that its shift leaves on steep flanks."""
    reach = np.array(light.shape) // 2
    places = (offsets(reach).T + centre(light) - reach).T
    return normalised(between_pixels(light)(places).clip(0)).astype(np.float32)


def _remainder(
    source: PointSource, profile: Profile, grid: Floats, radius: Floats
) -> tuple[Floats, float]:
    """A star less its profile and a curved sky, centred, and its noise; both over its peak."""
    star = source.star
    values, shape = cut_out(source.patch, star.position, grid), profile((grid.T - star.offset).T)
    known = np.isfinite(values)
    *z, y, x = grid / len(radius)
    terms = np.array([np.ones_like(y), y, x, y * x, y**2 - x**2, *z])
    # The core gives the brightness and the outskirts the background, without their neighbours.
    core, outskirts = known & (radius <= CORE), known & (radius >= BACKGROUND)
    clear = outskirts = outskirts if outskirts.sum() > len(terms) + 1 else known & ~core
    for _ in range(3):
        rest, peak = np.where(known, values, 0), 0.0
        sky = terms[:, clear]
        inverse = np.linalg.pinv(sky @ sky.T, hermitian=True)
        for _ in range(2):
            rest -= np.tensordot(inverse @ (sky @ rest[clear]), terms, 1)
            more = float(rest[core] @ shape[core] / (shape[core] @ shape[core]))
            rest, peak = rest - more * shape, peak + more
        noise = SIGMA_PER_MAD * float(np.median(abs(rest[outskirts])))
        clear = outskirts & (abs(rest) <= 3 * noise)
    return centred(np.where(known, rest, np.nan), star.offset) / peak, noise / abs(peak)


def _significant(pair: Floats, fwhm: Sequence[float]) -> Floats:
    """The first image, shrunk at each scale and place by the power of the second, its noise."""
    total, axes = np.zeros_like(pair[0]), tuple(range(1, pair.ndim))
    for scale in (*SCALES, 2 * SCALES[-1]):
        sigmas = np.multiply(scale, fwhm)
        coarse = ndimage.gaussian_filter(pair, sigmas, axes=axes) * (scale in SCALES)
        band, pair = pair - coarse, coarse
        power, noise = ndimage.gaussian_filter(band**2, sigmas + 0.5, axes=axes)
        # A neighbour shows in one half at one place. Noise is known better from further around.
        noise = np.maximum(noise, ndimage.gaussian_filter(noise, 3 * sigmas))
        total += band[0] * np.maximum(1 - SIGNIFICANT * noise / (power + 1e-30), 0)
    return np.asarray(total)
