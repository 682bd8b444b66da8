"""The PSF that a plane's stars show: a fitted profile, and the mean of what it leaves of them.

The profile carries the faint wings, which no cut-out can tell from its background, and is exact at
any place between pixels. The remainder carries coma, rings and jumps in tracking, as in DAOPHOT
(Stetson 1987). It is kept where two halves of the stars agree on it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_surelet.estimate.stars.cutouts import average, centred, cut_out, offsets
from napari_surelet.estimate.stars.finding import SIGMA_PER_MAD, Star
from napari_surelet.estimate.stars.profile import Profile, fitted
from napari_surelet.numerics.arrays import Floats, Pixels
from napari_surelet.psf.anisotropic import Ellipse
from napari_surelet.psf.interpolation import between_pixels
from napari_surelet.psf.measured import Measured, centre
from napari_surelet.psf.model import PSF, normalised

# A dozen stars fix a profile to a percent or two. With under six, a remainder may be neighbours.
PROFILE_STARS, REMAINDER_STARS = 12, 6
# In FWHMs: the core, where the background begins, the end of a cut-out, and that of the kernel.
CORE, BACKGROUND, CUT_OUT, KERNEL = 1.0, 3.0, 5.0, 10.0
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


def star_image(stars: Sequence[tuple[Star, Pixels]]) -> StarImage:
    """From alike sources, the clearest first, each with the image that it lies in."""
    model, profile = fitted([star for star, _ in stars[:PROFILE_STARS]])
    fwhm = max(model.fwhm)
    reach = math.ceil(CUT_OUT * fwhm)
    grid = offsets([reach] * 2)
    radius, base = np.hypot(*grid) / max(fwhm, 2), profile(grid)
    pairs = [remainder(*each, profile, grid, radius) for each in stars]
    rests, noises = map(np.array, zip(*pairs, strict=True))

    found = average(rests, noises, radius <= CORE, base)
    count, misfit = int(found.kept.sum()), float(np.median(found.misfits[:PROFILE_STARS]))
    rest = significant(np.nan_to_num([found.mean, found.error]), (fwhm, fwhm))
    rest *= np.clip(CUT_OUT - radius, 0, 1) * (count >= REMAINDER_STARS)

    widths = (model.major, model.minor) if isinstance(model, Ellipse) else model.fwhm
    size = float(np.log(widths).mean())
    shares = np.linalg.norm(rest) / np.linalg.norm(base), abs(rest.sum()) / base.sum()
    if max(shares) < NEGLIGIBLE:
        return StarImage(model, count, misfit, size)
    margin = max(min(len(model.kernel()) // 2, math.ceil(KERNEL * fwhm)) - reach, 0)
    whole = profile(offsets([reach + margin] * 2)) + np.pad(rest, margin)
    return StarImage(Measured.from_kernel(as_kernel(whole)), count, misfit, size)


def as_kernel(light: Floats) -> Pixels:
    """Centred as a `Measured` is, but without the ripples that its shift leaves on steep flanks."""
    reach = np.array(light.shape) // 2
    places = (offsets(reach).T + centre(light) - reach).T
    return normalised(between_pixels(light)(places).clip(0)).astype(np.float32)


def remainder(
    star: Star, image: Pixels, profile: Profile, grid: Floats, radius: Floats
) -> tuple[Floats, float]:
    """A star less its profile and a curved sky, centred, and its noise; both over its peak."""
    values, shape = cut_out(image, star.position, grid), profile((grid.T - star.offset).T)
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


def significant(pair: Floats, fwhm: Sequence[float]) -> Floats:
    """The first image, shrunk at each scale and place by the power of the second, its noise."""
    total, axes = np.zeros_like(pair[0]), tuple(range(1, pair.ndim))
    for scale in (*SCALES, 2 * SCALES[-1]):
        sigmas = np.multiply(scale, fwhm)
        coarse = ndimage.gaussian_filter(pair, sigmas, axes=axes) * (scale in SCALES)
        band, pair = pair - coarse, coarse
        power = ndimage.gaussian_filter(band[0] ** 2, sigmas + 0.5) + 1e-30
        noise = ndimage.gaussian_filter(band[1] ** 2, 3 * sigmas + 1)
        total += band[0] * np.maximum(1 - SIGNIFICANT * noise / power, 0)
    return np.asarray(total)
