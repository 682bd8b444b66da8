"""The blur that a plane's stars keep where they are wider than the PSF, as on a plate scan."""

import math
from collections.abc import Sequence

import numpy as np

from napari_surelet.errors import Message
from napari_surelet.estimate.stars.finding import ALIKE, Star, alike, find_stars, measured
from napari_surelet.numerics.arrays import Pixels, central
from napari_surelet.psf.model import PSF
from napari_surelet.psf.varying import VaryingPSF

# Sources are sought at this multiple of the PSF's width, in stamps of the second, and so many.
SEARCHED, STAMP, SOURCES = 1.6, 3.0, 60
# They are sought in so many of the sample's patches.
PATCHES = 4
# A restoration allows for a PSF that is too narrow by up to this factor.
ALLOWED = 1.25
# Stars are so many sources of one width, which are this share of the fainter half and have next to
# none below them. Galaxies, clumps and vesicles come in all sizes.
FEWEST_STARS, LEAST_SHARE, MOST_NARROWER = 6, 0.4, 0.1
# A source's area above a quarter of its peak, over that above three quarters. It is 4.8 for a
# Gaussian and more with wings, 4 on a plate, and under 3.5 for an object with an edge.
SOFT = 3.6

WIDER = Message(
    "The stars are wider than the PSF, as on a photographic plate, and stay so. The resolution "
    "that is stated is theirs.",
    "wider-stars",
)


def blur_left(patches: Sequence[Pixels], psf: PSF) -> tuple[float, ...]:
    """As a FWHM along Y and X, to add in quadrature. It is empty if no stars show any."""
    if len(psf.fwhm) != 2 or isinstance(psf, VaryingPSF):
        return ()
    fwhm, patches = np.maximum(psf.fwhm, 2), patches[:PATCHES]
    reach, most = [math.ceil(STAMP * max(fwhm)) + 1] * 2, SOURCES // len(patches)
    guess = (SEARCHED * fwhm).tolist()
    sources = [it for patch in patches for it in find_stars(patch, guess, reach, most, 1)]
    # On a plate the bright stars swell.
    fainter = sorted(sources, key=lambda it: it.stamp.max())[: (len(sources) + 1) // 2]
    if len(stars := alike(fainter)) < max(FEWEST_STARS, LEAST_SHARE * len(fainter)):
        return ()
    widths = np.median([star.fwhm for star in stars], axis=0)
    narrower = np.mean([np.mean(it.fwhm / widths) < 1 - 1.5 * ALIKE for it in sources])
    point = measured(central(np.pad(psf.kernel(), reach[0]), reach), [0, 0], fwhm)
    own = point.fwhm if point else np.array(psf.fwhm)
    wider = np.prod(widths / own) > ALLOWED**2
    if not wider or narrower > MOST_NARROWER or np.median(list(map(_softness, stars))) < SOFT:
        return ()
    return tuple(np.sqrt(np.maximum(widths**2 - own**2, 0)).tolist())


def _softness(star: Star) -> float:
    heights = star.stamp / star.stamp.max()
    low, high = (np.clip((heights - level) / 0.2 + 0.5, 0, 1).sum() for level in (0.25, 0.75))
    return float(low / high)
