"""A family of PSFs as a function of a few numbers, which the blind estimation varies."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_surelet.numerics.arrays import Floats, Shape
from napari_surelet.psf.model import PSF

# At this width a sampled PSF keeps 97 % of its light in one pixel: no blur to speak of.
NARROWEST = 0.75
# A PSF wider than this share of the field has too few frequencies in its passband to be fitted.
WIDEST_SHARE = 0.25
# The widest blur that is looked for, in pixels.
WIDEST = 64.0


@dataclass(frozen=True)
class Parametrization:
    """The PSFs of one family as a function of a few numbers, each of order one."""

    build: Callable[[Floats], PSF]
    """The PSF for given numbers."""
    transfer: Callable[[Floats], Callable[[Floats], Floats]]
    """For frequencies of shape (ndim, n) in rad/px, a function from the numbers to |OTF|**2."""
    start: Callable[[tuple[float, ...]], Floats]
    """The numbers of the member that is most like a Gaussian with the given FWHM on each axis."""
    bounds: Callable[[Shape], tuple[Floats, Floats]]
    """The lowest and highest numbers, for a field of the given shape."""
    sizes: int = 1
    """How many of the first numbers are log widths, which blur-SURE fits. The rest are shape."""
    guesses: Callable[[Floats], list[Floats]] | None = None
    """Starting points for an OTF with zeros, which a fit cannot cross, from the image's cepstrum.
    Evenly spaced zeros make a dip in it, as far from its middle as the PSF is long."""


@dataclass(frozen=True)
class UnknownPSF:
    """A PSF still to be estimated."""

    name: str
    """That of its family, or "auto"."""
    optics: tuple[PSF, ...] = ()
    """The microscopes that it may be. With a `name`, the one whose aperture is to be refined."""
    widefield: bool | None = None
    """Whether the file's microscope lets all out-of-focus light pass, if it says."""
    shape: tuple[tuple[str, float], ...] = ()
    """The arguments of its model that were given, such as a pinhole."""


def log_width_range(size: int) -> tuple[float, float]:
    """Bounds on the logarithm of a FWHM, along an axis of `size` pixels."""
    return float(np.log(NARROWEST)), float(np.log(np.clip(WIDEST_SHARE * size, 4, WIDEST)))


def aliases(frequencies: Floats) -> Floats:
    """The nearest frequencies that sampling folds onto each one, with shape (ndim, 2**ndim, n).

    The OTF of a sampled PSF is the sum of the continuous OTF over these.
    """
    folds = np.array(list(itertools.product((0.0, 2 * np.pi), repeat=len(frequencies)))).T
    side = np.where(frequencies < 0, -1.0, 1.0)
    return np.asarray(frequencies[:, None] - side[:, None] * folds[..., None])
